"""Correlations and means over the time points that were measured.

In a chunk, a censored time point is exactly zero and a measured one never is; see `bids_isc.measures.series`. The
functions here read that mark, so a chunk needs no mask beside it.
"""

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store
from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc.measures.series import MEASURED_ZERO, measured_points, presence, standardize

FEWEST_SHARED_POINTS = 3
_SMALLEST_VARIANCE = 1e-5  # below this sum of squares, a part of a unit series is rounding error


def has_censoring(chunk: np.ndarray) -> bool:
    """Tell whether any participant of a chunk has some time points, but not all."""
    measured = measured_points(chunk)
    return bool((measured.any(axis=1) & ~measured.all(axis=1)).any())


def restandardize(chunk: np.ndarray) -> np.ndarray:
    """Standardise a part of a chunk, or a sum of chunks, over the time points that are not censored."""
    return standardize(chunk, censored=~measured_points(chunk))


def z_scores(chunk: np.ndarray) -> np.ndarray:
    """Scale a chunk so that each series has unit variance over its measured time points."""
    n_measured = measured_points(chunk).sum(axis=1)
    return chunk * np.sqrt(n_measured, dtype=np.float32)[:, np.newaxis, np.newaxis]


def weighted_means(chunk: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Average the z-scores of sets of participants, at each time point over the members who have it.

    `members` is (sets, participants) and boolean. The result is a chunk (sets, time, locations), in which a time
    point that no member has is censored.
    """
    weights = members.astype(np.float32)
    totals = np.tensordot(weights, z_scores(chunk), 1)
    counts = np.tensordot(weights, (chunk != 0).astype(np.float32), 1)
    return standardize(totals / np.maximum(counts, 1), censored=counts.sum(axis=2) == 0)


def mean_of_others(chunk: np.ndarray) -> np.ndarray:
    """Average, for each participant, the z-scores of those others who have each time point.

    The result has the chunk's shape, and is zero where no other participant has data. It is not standardised, but
    has the size of a sum of unit series, so that one limit tells it from rounding error with or without censoring.
    """
    n_measured = measured_points(chunk).sum(axis=1)
    scales = np.sqrt(n_measured / chunk.shape[1], dtype=np.float32)
    return _mean_of_others(np.ascontiguousarray(chunk), scales, presence(chunk).sum(axis=0))


@compiled
def _mean_of_others(chunk: np.ndarray, scales: np.ndarray, n_present: np.ndarray) -> np.ndarray:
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


def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Correlate the series of two chunks one by one, over the time points that both have.

    The series need not be centred. Returns (participants, locations), NaN where they share too few time points or
    either is constant over those.
    """
    times = np.arange(first.shape[1])
    return correlate_at(first, second, times, times)


def correlate_at(
    first: np.ndarray, second: np.ndarray, first_times: np.ndarray, second_times: np.ndarray
) -> np.ndarray:
    """Correlate `first` at `first_times` with `second` at `second_times`, as `correlate` does."""
    first = np.ascontiguousarray(first, dtype=np.float32)
    second = np.ascontiguousarray(second, dtype=np.float32)
    return _correlate_at(first, second, first_times, second_times)


@compiled
def _correlate_at(
    first: np.ndarray, second: np.ndarray, first_times: np.ndarray, second_times: np.ndarray
) -> np.ndarray:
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
            if n[v] >= FEWEST_SHARED_POINTS and min(variance_x, variance_y) > _SMALLEST_VARIANCE:
                covariance = sum_xy[v] - sum_x[v] * sum_y[v] / n[v]
                r[i, v] = max(min(covariance / np.sqrt(variance_x * variance_y), 1), -1)
            else:
                r[i, v] = np.nan
    return r


def on_shared_points(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standardise two chunks again over the time points that each participant has in both."""
    in_first = measured_points(first)
    in_second = measured_points(second)
    if np.array_equal(in_first, in_second):
        return first, second
    shared = in_first & in_second
    shared[shared.sum(axis=1) < FEWEST_SHARED_POINTS] = False
    return standardize(first, censored=~shared), standardize(second, censored=~shared)


def count_shared(measured: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Count the time points that participants share with partners, each given as (participants, time) bool.

    The count is NaN below three time points or a tenth of all, since that pair's Fisher z would swamp every other's.
    """
    n_shared = measured.astype(np.float32) @ partners.T.astype(np.float32)
    n_shared[n_shared < max(FEWEST_SHARED_POINTS, measured.shape[1] / 10)] = np.nan
    return n_shared


@compiled
def over_shared_points(products: np.ndarray, tile: np.ndarray, measured: np.ndarray, n_shared: np.ndarray) -> None:
    """Turn the products (pairs, WIDTH) of a tile's series into correlations over shared time points, in place.

    This is the formula of `pair_moments` for the pairs of one chunk, without its tables.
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
                varies = (variance_i > _SMALLEST_VARIANCE) & (variance_j > _SMALLEST_VARIANCE)
                products[pair, v] = r if varies else np.float32(np.nan)
            pair += 1


def pair_moments(chunk: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Describe each series over the time points that it shares with each other participant.

    Pearson's r of series x and y over their shared time points is
    ``(x @ y - offsets_x * offsets_y) * scales_x * scales_y``.

    Parameters
    ----------
    chunk : (participants, time, locations)
    partners : (participants, time) bool
        The time points that each participant has at the other end of the correlation.

    Returns
    -------
    offsets, scales : (participants, partners, locations)
        The scale is NaN where `count_shared` is.
    """
    n_shared = count_shared(measured_points(chunk), partners)
    # A series sums to 0 and its squares to 1, so only the time points that a partner lacks have to be read.
    incomplete = ~partners[partners.any(axis=1)].all(axis=0)
    lacking = (~partners[:, incomplete]).astype(np.float32)
    values = chunk[:, incomplete]
    offsets = -(lacking @ values) / np.sqrt(n_shared)[..., np.newaxis]
    variances = 1 - lacking @ np.square(values) - np.square(offsets)
    return offsets, 1 / np.sqrt(np.where(variances > _SMALLEST_VARIANCE, variances, np.nan))


def overlap_marks(chunk: np.ndarray, *, over_time: bool | None = None) -> np.ndarray:
    """Make a chunk whose products say how much each product of the chunk's own series counts.

    The product of two participants' marks is 1 without censoring, and otherwise the factor by which zeros lower the
    product of their series. A sum of products over the same sum of marks is therefore a mean correlation. Without
    censoring, marks have one time point, unless `over_time` is set to match them with those of a censored chunk.
    """
    if over_time is None:
        over_time = has_censoring(chunk)
    if not over_time:
        return presence(chunk)[:, np.newaxis].astype(np.float32)
    n_measured = np.maximum(measured_points(chunk).sum(axis=1), 1)
    return (chunk != 0) / np.sqrt(n_measured, dtype=np.float32)[:, np.newaxis, np.newaxis]
