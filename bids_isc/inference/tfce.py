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

from bids_isc._kernels.compiling import compiled
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.execution.scratch import Store
from bids_isc.inference.corrections import max_statistic
from bids_isc.measures.series import batches

EXTENT_POWER = 0.5
HEIGHT_POWER = 2

_NUMBERS_PER_TASK = 2**22
_BYTES_PER_LOCATION = 160  # one map's order, clusters and scores, and the lists of neighbours
_MOST_BYTES_IN_MEMORY = 2**27


def neighbours_of(adjacency: sparse.sparray) -> sparse.csr_array:
    """Turn a matrix that is non-zero between neighbours, in either direction, into the form that `enhance` takes."""
    linked = sparse.csr_array(adjacency) != 0
    return sparse.csr_array(linked + linked.T)


def enhance(heights: np.ndarray, neighbours: sparse.csr_array, sides: str) -> np.ndarray:
    """Compute the score of each location of a map. Scores are never negative.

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
    return _scores(np.ascontiguousarray(heights, np.float32), descending, neighbours.indptr, neighbours.indices)


@compiled
def _scores(heights: np.ndarray, descending: np.ndarray, starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    # Locations enter from the highest down. Each becomes the parent of the clusters that it touches, which are named
    # by the location that entered them last. A cluster keeps its extent from that location's height to its parent's.
    n_locations = len(heights)
    cluster = np.full(n_locations, -1, np.int32)
    parent = np.full(n_locations, -1, np.int32)
    extent = np.ones(n_locations, np.int32)
    for location in descending:
        cluster[location] = location
        for other in neighbours[starts[location] : starts[location + 1]]:
            if cluster[other] < 0 or (heights[other] > 0) != (heights[location] > 0):
                continue
            root = other
            while cluster[root] != root:
                cluster[root] = cluster[cluster[root]]
                root = cluster[root]
            if root != location:
                cluster[root] = location
                parent[root] = location
                extent[location] += extent[root]
    scores = np.zeros(n_locations)
    for location in descending[::-1]:
        integral = _height_integral(heights[location])
        if parent[location] >= 0:
            integral -= _height_integral(heights[parent[location]])
            scores[location] = scores[parent[location]]
        scores[location] += extent[location] ** EXTENT_POWER * integral
    return scores


@compiled
def _height_integral(height: np.float32) -> float:
    return abs(np.float64(height)) ** (HEIGHT_POWER + 1) / (HEIGHT_POWER + 1)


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
    """Bound the memory of one task of `tfce_p_values`."""
    return FLOAT_BYTES * max(_NUMBERS_PER_TASK, n_units) + _BYTES_PER_LOCATION * n_units


def tfce_p_values(heights: Store, adjacency: sparse.sparray, sides: str, executor: Executor, label: str) -> np.ndarray:
    """Give each unit's family-wise p, from its score and the highest score of each draw.

    The store holds (1 + draws, units), with the data in its first row.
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
