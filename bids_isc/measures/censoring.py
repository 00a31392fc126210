"""Correlations and means under censoring (scrubbing), over the time points that were measured.

In a chunk, a censored time point is exactly zero and a measured one never is; see `bids_isc.measures.series`. The
functions here read that mark, so a chunk needs no mask beside it.
"""

import numpy as np

from bids_isc._kernels.chunk_loops import (
    FEWEST_SHARED_POINTS,
    SMALLEST_VARIANCE,
    average_others,
    correlate_measured,
)
from bids_isc.measures.series import measured_points, presence, standardize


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
    return average_others(np.ascontiguousarray(chunk), scales, presence(chunk).sum(axis=0))


def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compute Pearson's r between the matching series of two chunks, over the time points that both have.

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
    return correlate_measured(first, second, first_times, second_times)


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
    return offsets, 1 / np.sqrt(np.where(variances > SMALLEST_VARIANCE, variances, np.nan))


def overlap_marks(chunk: np.ndarray, *, over_time: bool | None = None) -> np.ndarray:
    """Make a chunk of weights, whose dot products say how far every two series overlap in time.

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
