"""Spatial ISC."""

from bids_isc.analyses.spatial.spatial_jobs import plan

__all__ = ["plan"]
