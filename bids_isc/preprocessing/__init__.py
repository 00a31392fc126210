"""Clean one run: plan it, smooth it, regress out confounds, cut it into segments, and save it."""
