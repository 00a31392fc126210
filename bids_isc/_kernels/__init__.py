"""Compiled loops. Only speed is decided here; what they compute is defined by the functions that call them."""
