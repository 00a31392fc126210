"""Nulls that alter each series in time, so that participants no longer line up."""
