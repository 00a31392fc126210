"""Null distributions from surrogates, which alter each participant's series in time."""
