"""Analyses of the series at single locations."""
