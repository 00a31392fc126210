"""ISC and ISFC in sliding windows."""

from bids_isc.analyses.dynamic.courses import plan

__all__ = ["plan"]
