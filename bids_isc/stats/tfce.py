"""Threshold-free cluster enhancement (Smith and Nichols 2009).

A location's score is the integral, from zero to its own height, of extent ** 0.5 * height ** 2, where the extent is
the number of locations in its cluster at that height. A cluster's extent changes only at the heights of the
locations, so the integral is computed exactly, without steps.
"""

import numpy as np
from scipy import sparse

from bids_isc.measures.compiling import compiled

EXTENT_POWER = 0.5
HEIGHT_POWER = 2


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
