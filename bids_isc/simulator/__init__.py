"""A simulated study with a known truth, for the demo, the tests and the benchmark."""

from bids_isc.simulator.simulated_files import simulate

__all__ = ["simulate"]
