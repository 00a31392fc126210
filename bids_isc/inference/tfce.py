"""Threshold-free cluster enhancement (Smith and Nichols 2009), of the data and of every draw.

A location's score is the integral, from zero to its own height, of extent ** 0.5 * height ** 2, where the extent is
the number of locations in its cluster at that height. A cluster's extent changes only at the heights of the
locations, so the integral is computed exactly, without steps.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from bids_isc._kernels.p_value_loops import tfce_scores
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.execution.scratch import Store
from bids_isc.inference.corrections import max_statistic
from bids_isc.measures.series import batches

_NUMBERS_PER_TASK = 2**22
_BYTES_PER_LOCATION = 160  # one map's order, clusters and scores, and the lists of neighbours
_MOST_BYTES_IN_MEMORY = 2**27


def neighbours_of(adjacency: sparse.sparray) -> sparse.csr_array:
    """Turn a matrix that is non-zero between neighbours, in either direction, into the form that `enhance` takes."""
    linked = sparse.csr_array(adjacency) != 0
    return sparse.csr_array(linked + linked.T)


def enhance(heights: np.ndarray, neighbours: sparse.csr_array, sides: str) -> np.ndarray:
    """Compute the TFCE score of each location of a map (Smith and Nichols 2009).

    Returns (locations,), never negative. A height that is NaN scores zero, and joins no cluster.

    Parameters
    ----------
    heights : (locations,)
    neighbours : (locations, locations) sparse
        From `neighbours_of`.
    sides : {"right", "two"}
        With two sides, negative heights form clusters of their own. Otherwise they score zero.
    """
    levels = np.abs(heights) if sides == "two" else heights
    raised = np.flatnonzero(levels > 0)
    descending = raised[np.argsort(-levels[raised])]
    return tfce_scores(np.ascontiguousarray(heights, np.float32), descending, neighbours.indptr, neighbours.indices)


@contextmanager
def store_of_heights(n_draws: int, n_units: int, width: int, executor: Executor, label: str) -> Iterator[Store]:
    """Open a store for the maps of the data and all draws. Without scratch space, a large one is a temporary file."""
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
    """Bound the memory of one task of `tfce_p_values`."""
    return FLOAT_BYTES * max(_NUMBERS_PER_TASK, n_units) + _BYTES_PER_LOCATION * n_units


def tfce_p_values(heights: Store, adjacency: sparse.sparray, sides: str, executor: Executor, label: str) -> np.ndarray:
    """Compute family-wise p-values of TFCE scores (Smith and Nichols 2009), by the maximum score of each draw.

    `heights` holds (1 + draws, units), with the data in its first row, and `adjacency` (units, units) is non-zero
    between neighbours. Returns (units,). It is never NaN: a unit whose height is zero or NaN scores zero, and gets 1.
    """
    neighbours = neighbours_of(adjacency)
    task = partial(_highest_scores, heights=heights, neighbours=neighbours, sides=sides)
    rows = list(batches(heights.rows, heights.columns, _NUMBERS_PER_TASK))
    results = executor.map(task, rows, label=f"TFCE of {label}", task_bytes=enhancement_bytes(heights.columns))
    highest = np.concatenate(list(results))
    observed = enhance(heights.read(slice(0, 1))[0], neighbours, sides)
    return max_statistic(observed, highest[1:])


def _highest_scores(rows: slice, *, heights: Store, neighbours: sparse.csr_array, sides: str) -> np.ndarray:
    return np.array([enhance(one_map, neighbours, sides).max() for one_map in heights.read(rows)])
