"""How the values at some kind of units are written and shown: as maps, as matrices, or as one long table."""

from bids_isc.results.layouts.base import Layout, Shown, capitalized, numbers_table
from bids_isc.results.layouts.maps import Maps, SeedMaps
from bids_isc.results.layouts.tables import LongTable, Matrices

__all__ = ["Layout", "LongTable", "Maps", "Matrices", "SeedMaps", "Shown", "capitalized", "numbers_table"]
