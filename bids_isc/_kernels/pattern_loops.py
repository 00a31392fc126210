"""Loops over response patterns: centring them, spatial ISC, sums over searchlights, and dynamic time warping."""

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store
from bids_isc._kernels.plain_lanes import WIDTH

_FLAT = 1e-8  # of the usual squared length: below it, a pattern is rounding error


@compiled
def centre_patterns(by_point: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Centre (points, participants, time) over the points that are `present` (participants, points). The rest is 0."""
    n_points, n_participants, n_times = by_point.shape
    result = np.empty_like(by_point)
    for i in range(n_participants):
        mean = np.zeros(n_times, np.float32)
        before = np.zeros(n_times, np.float32)
        after = np.zeros(n_times, np.float32)
        for point in range(n_points):
            weight = np.float32(present[i, point])
            for t in range(n_times):
                mean[t] += by_point[point, i, t] * weight
                before[t] += by_point[point, i, t] * by_point[point, i, t]
        mean /= np.float32(max(present[i].sum(), 1))
        for point in range(n_points):
            weight = np.float32(present[i, point])
            for t in range(n_times):
                value = (by_point[point, i, t] - mean[t]) * weight
                result[point, i, t] = value
                after[t] += value * value
        for flat in np.flatnonzero((after > 0) & (after <= _FLAT * before.mean())):
            result[:, i, flat] = 0
    return result


@compiled
def products_with_others(by_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Multiply each pattern of (points, participants, time) with the sum of the other participants' patterns.

    Returns that product and the squared lengths of both as (3, participants, time), and who has each point.
    """
    n_points, n_participants, n_times = by_point.shape
    shared = np.zeros((n_participants, n_times), np.float32)
    left = np.zeros_like(shared)
    right = np.zeros_like(shared)
    present = np.zeros((n_participants, n_points), np.bool_)
    for point in range(n_points):
        total = np.zeros(n_times, np.float32)
        for i in range(n_participants):
            for t in range(n_times):
                total[t] += by_point[point, i, t]
        for i in range(n_participants):
            for t in range(n_times):
                value = by_point[point, i, t]
                others = total[t] - value
                shared[i, t] += value * others
                left[i, t] += value * value
                right[i, t] += others * others
            for t in range(n_times):
                if by_point[point, i, t] != 0:
                    present[i, point] = True
                    break
    return np.stack((shared, left, right)), present


@compiled
def sum_rows_of_sets(tile: np.ndarray, rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Sum the tile's rows ``rows[bounds[i] : bounds[i + 1]]`` for each set i: (sets, WIDTH)."""
    sums = np.empty((len(bounds) - 1, WIDTH), np.float32)
    for number in range(len(sums)):
        # The processor works on two separate sums at once.
        even = odd = spread(0.0)
        stop = bounds[number + 1]
        for place in range(bounds[number], stop - 1, 2):
            even += load(tile, rows[np.uintp(place)])
            odd += load(tile, rows[np.uintp(place + 1)])
        if (stop - bounds[number]) % 2:
            even += load(tile, rows[stop - 1])
        store(sums, number, even + odd)
    return sums


@compiled
def cheapest_path(costs: np.ndarray) -> np.ndarray:
    """Find the cheapest way down the rows of `costs` that moves by at most one column at a time."""
    n_times, width = costs.shape
    total = costs.copy()
    origin = np.zeros(costs.shape, np.intp)
    for t in range(1, n_times):
        for k in range(width):
            best = k
            for before in (max(k - 1, 0), min(k + 1, width - 1)):
                if total[t - 1, before] < total[t - 1, best]:
                    best = before
            origin[t, k] = best
            total[t, k] += total[t - 1, best]
    columns = np.empty(n_times, np.intp)
    columns[-1] = np.argmin(total[-1])
    for t in range(n_times - 1, 0, -1):
        columns[t - 1] = origin[t, columns[t]]
    return columns
