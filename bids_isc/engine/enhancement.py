"""Run threshold-free cluster enhancement over all draws, whose whole maps wait in scratch space."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.execution.store import Store
from bids_isc.measures.series import batches
from bids_isc.stats import tfce
from bids_isc.stats.corrections import max_statistic

_NUMBERS_PER_TASK = 2**22
_BYTES_PER_LOCATION = 160  # one map's order, clusters and scores, and the lists of neighbours
_MOST_BYTES_IN_MEMORY = 2**27


@contextmanager
def store_of_heights(n_draws: int, n_units: int, width: int, executor: Executor, label: str) -> Iterator[Store]:
    """Make room for the maps of the data and of all draws. Without scratch space, large ones get a temporary folder."""
    purpose = f"the TFCE maps of {label}"
    if executor.scratch is None and FLOAT_BYTES * (1 + n_draws) * n_units > _MOST_BYTES_IN_MEMORY:
        with tempfile.TemporaryDirectory() as folder:
            yield replace(executor, scratch=Path(folder)).new_store(1 + n_draws, n_units, width, purpose)
        return
    store = executor.new_store(1 + n_draws, n_units, width, purpose)
    try:
        yield store
    finally:
        store.discard()


def enhancement_bytes(n_units: int) -> int:
    """Bound the memory of one task of `enhanced_p`."""
    return FLOAT_BYTES * max(_NUMBERS_PER_TASK, n_units) + _BYTES_PER_LOCATION * n_units


def enhanced_p(heights: Store, adjacency: sparse.sparray, sides: str, executor: Executor, label: str) -> np.ndarray:
    """Give each unit's family-wise p, from its score and the highest score of each draw.

    The store holds (1 + draws, units), with the data in its first row.
    """
    neighbours = tfce.neighbours_of(adjacency)
    task = partial(_highest_scores, heights=heights, neighbours=neighbours, sides=sides)
    rows = list(batches(heights.rows, heights.columns, _NUMBERS_PER_TASK))
    results = executor.map(task, rows, label=f"TFCE of {label}", task_bytes=enhancement_bytes(heights.columns))
    highest = np.concatenate(list(results))
    observed = tfce.enhance(heights.read(slice(0, 1))[0], neighbours, sides)
    return max_statistic(observed, highest[1:])


def _highest_scores(rows: slice, *, heights: Store, neighbours: sparse.csr_array, sides: str) -> np.ndarray:
    return np.array([tfce.enhance(one_map, neighbours, sides).max() for one_map in heights.read(rows)])
