"""Analyses of the patterns over the points of a region or searchlight."""
