"""Loops behind p-values: counting the draws that reach the data, and threshold-free cluster enhancement (TFCE)."""

import numpy as np

from bids_isc._kernels.compiling import compiled

EXTENT_POWER = 0.5
HEIGHT_POWER = 2


@compiled
def count_exceedances(
    draws: np.ndarray, level: np.ndarray, two_sided: bool, reached: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """Add to `reached` the draws (draws, locations) that reach `level`, and to `valid` those that are not NaN.

    Returns the draws as they were compared, with -inf where they or the level are NaN.
    """
    extremes = np.empty_like(draws)
    for draw in range(len(draws)):
        for v in range(len(level)):
            value = abs(draws[draw, v]) if two_sided else draws[draw, v]
            defined = (value == value) & (level[v] == level[v])
            reached[v] += value >= level[v]
            valid[v] += defined
            extremes[draw, v] = value if defined else np.float32(-np.inf)
    return extremes


@compiled
def tfce_scores(heights: np.ndarray, descending: np.ndarray, starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Compute the TFCE scores (locations,) of one map by union-find. See `bids_isc.inference.tfce`.

    `descending` lists the locations that take part, the highest first. `starts` and `neighbours` are the ``indptr`` and
    ``indices`` of their adjacency.
    """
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
