"""Cleaning one run: plan it, regress, smooth, cut it into segments, and save it."""
