"""Loops over the series of a chunk: standardising them, and correlating and averaging them under censoring.

A chunk is (participants, time, locations) float32, and zero marks a censored time point. `bids_isc.measures.series` and
`bids_isc.measures.censoring` say what is computed.
"""

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store
from bids_isc._kernels.plain_lanes import WIDTH

MEASURED_ZERO = 1e-12
"""Stands for a measured value that equals its series' mean, since zero marks a censored one."""
FEWEST_SHARED_POINTS = 3
SMALLEST_VARIANCE = 1e-5  # below this sum of squares, a part of a unit series is rounding error


@compiled
def standardize_series(series: np.ndarray, times: np.ndarray, out: np.ndarray) -> None:
    """Centre (time, locations) and scale it to unit length over the rows `times`, into the same rows of `out`."""
    n_locations = series.shape[1]
    origin = series[times[0]].astype(np.float64)  # measured from its first value, a constant series is exactly zero
    total = np.zeros(n_locations)
    squares = np.zeros(n_locations)
    for t in times:
        row = series[t]
        for v in range(n_locations):
            step = row[v] - origin[v]
            total[v] += step
            squares[v] += step * step
    scale = np.zeros(n_locations)
    for v in range(n_locations):
        origin[v] += total[v] / len(times)
        length = squares[v] - total[v] ** 2 / len(times)
        if 0 < length < np.inf:
            scale[v] = 1 / np.sqrt(length)
    for t in times:
        row = series[t]
        out_row = out[t]
        for v in range(n_locations):
            value = (row[v] - origin[v]) * scale[v]
            measured = value if value != 0 else MEASURED_ZERO
            out_row[v] = measured if scale[v] > 0 else 0.0


@compiled
def find_measured(chunk: np.ndarray) -> np.ndarray:
    """Tell which time points each participant of a chunk has, as booleans of shape (participants, time)."""
    n_participants, n_times, n_locations = chunk.shape
    measured = np.zeros((n_participants, n_times), np.bool_)
    for i in range(n_participants):
        likely = 0  # the last location that had data
        for t in range(n_times):
            for step in range(n_locations):
                v = likely + step - (n_locations if likely + step >= n_locations else 0)
                if chunk[i, t, v] != 0:
                    measured[i, t] = True
                    likely = v
                    break
    return measured


@compiled
def average_others(chunk: np.ndarray, scales: np.ndarray, n_present: np.ndarray) -> np.ndarray:
    """Average the other participants' measured values, each times their entry of `scales` (participants,)."""
    n_participants, n_times, n_locations = chunk.shape
    means = np.empty_like(chunk)
    total = np.empty(n_locations)
    count = np.empty(n_locations)
    for t in range(n_times):
        total[:] = 0
        count[:] = 0
        for i in range(n_participants):
            for v in range(n_locations):
                total[v] += chunk[i, t, v] * scales[i]
                count[v] += chunk[i, t, v] != 0
        for i in range(n_participants):
            for v in range(n_locations):
                n_others = count[v] - (chunk[i, t, v] != 0)
                mean = (total[v] - chunk[i, t, v] * scales[i]) * max(n_present[v] - 1, 1) / n_others
                measured_mean = mean if mean != 0 else MEASURED_ZERO
                means[i, t, v] = measured_mean if n_others > 0 else 0
    return means


@compiled
def correlate_measured(
    first: np.ndarray, second: np.ndarray, first_times: np.ndarray, second_times: np.ndarray
) -> np.ndarray:
    """Compute Pearson's r (participants, locations) over the paired time points at which neither chunk is zero."""
    n_participants, _, n_locations = first.shape
    r = np.empty((n_participants, n_locations), np.float32)
    sums = np.empty((6, n_locations))
    n = sums[0]
    sum_x = sums[1]
    sum_y = sums[2]
    sum_xx = sums[3]
    sum_yy = sums[4]
    sum_xy = sums[5]
    for i in range(n_participants):
        sums[:] = 0
        for k in range(len(first_times)):
            row_x = first[i, first_times[k]]
            row_y = second[i, second_times[k]]
            for v in range(n_locations):
                both = np.float64((row_x[v] != 0) & (row_y[v] != 0))
                x = row_x[v] * both
                y = row_y[v] * both
                n[v] += both
                sum_x[v] += x
                sum_y[v] += y
                sum_xx[v] += x * x
                sum_yy[v] += y * y
                sum_xy[v] += x * y
        for v in range(n_locations):
            variance_x = sum_xx[v] - sum_x[v] ** 2 / n[v]
            variance_y = sum_yy[v] - sum_y[v] ** 2 / n[v]
            if n[v] >= FEWEST_SHARED_POINTS and min(variance_x, variance_y) > SMALLEST_VARIANCE:
                covariance = sum_xy[v] - sum_x[v] * sum_y[v] / n[v]
                r[i, v] = max(min(covariance / np.sqrt(variance_x * variance_y), 1), -1)
            else:
                r[i, v] = np.nan
    return r


@compiled
def over_shared_points(products: np.ndarray, tile: np.ndarray, measured: np.ndarray, n_shared: np.ndarray) -> None:
    """Turn the products (pairs, WIDTH) of a tile's series into correlations over shared time points, in place.

    This is the formula of `bids_isc.measures.censoring.pair_moments`, without its tables. `measured` is (participants,
    time), and `n_shared` (participants, participants). NaN where `n_shared` is, or a series is constant there.
    """
    n_participants, n_times, _ = tile.shape
    lacking = np.flatnonzero(~measured) % n_times
    bounds = np.zeros(n_participants + 1, np.intp)
    bounds[1:] = np.cumsum((~measured).sum(axis=1))
    moments = np.empty((4, WIDTH), np.float32)
    pair = 0
    for i in range(n_participants):
        for j in range(i + 1, n_participants):
            for row, series, partner in ((0, i, j), (2, j, i)):
                total = squares = spread(0.0)
                for place in range(bounds[partner], bounds[partner + 1]):
                    value = load(tile, series * n_times + lacking[place])
                    total += value
                    squares += value * value
                store(moments, row, total)
                store(moments, row + 1, spread(1.0) - squares)
            share = np.float32(1) / n_shared[i, j]
            for v in range(tile.shape[2]):
                variance_i = moments[1, v] - moments[0, v] * moments[0, v] * share
                variance_j = moments[3, v] - moments[2, v] * moments[2, v] * share
                r = (products[pair, v] - moments[0, v] * moments[2, v] * share) / np.sqrt(variance_i * variance_j)
                varies = (variance_i > SMALLEST_VARIANCE) & (variance_j > SMALLEST_VARIANCE)
                products[pair, v] = r if varies else np.float32(np.nan)
            pair += 1


@compiled
def copy_columns(source: np.ndarray, taken: np.ndarray, target: np.ndarray, filled: np.ndarray) -> None:
    """Do ``target[..., filled] = source[..., taken]``, several times faster than NumPy."""
    for i in range(source.shape[0]):
        for t in range(source.shape[1]):
            for column in range(len(taken)):
                target[i, t, filled[column]] = source[i, t, taken[column]]
