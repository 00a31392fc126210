"""Checks on the data behind a result. They flag, and never exclude."""
