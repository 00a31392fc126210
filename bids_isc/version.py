"""The version of the package and of what it stores."""

__version__ = "0.2.0"

FORMAT_VERSION = 1
"""Stamped on stored results and settings. Raise it only together with a tested migration."""
