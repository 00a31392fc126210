"""Chunks: the form in which series enter every measure and test.

A *chunk* is a float32 array of shape (participants, time, locations). Each series is centred and has unit
length over its measured time points. A censored time point is exactly zero, a measured one never is, and a missing
series is all zeros. Without censoring, a dot product is a correlation; `bids_isc.measures.censoring` has the rest.

Work is divided in three ways. A chunk holds the locations of one task. A *batch* is as many of its locations, pairs or
draws as one array operation should take, given the memory or the processor's cache. A *tile* is the sixteen locations
that a compiled loop takes at once.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bids_isc._kernels.chunk_loops import find_measured, standardize_series
from bids_isc._kernels.plain_lanes import WIDTH

_USUAL_BATCH = 2**20
_LARGEST_BATCH = 2**25  # a tile of the pairs of 1,024 participants


def standardize(data: np.ndarray | Sequence[np.ndarray], censored: np.ndarray | None = None) -> np.ndarray:
    """Centre each series and scale it to unit length, over the time points that are not censored.

    Parameters
    ----------
    data : (participants, time, locations) array, or one (time, locations) array per participant
        Any real type. Sums are taken in float64, so a large baseline costs no precision.
    censored : (participants, time) bool, optional
        These time points become zero, whatever they held.

    Returns
    -------
    chunk : (participants, time, locations) float32
        A series that is constant, or holds a NaN or an infinity, becomes all zeros.
    """
    chunk = np.empty((len(data), *data[0].shape), np.float32)
    if censored is None:
        censored = np.zeros(chunk.shape[:2], bool)
    for series, blank, out in zip(data, censored, chunk, strict=True):
        out[blank] = 0
        if not blank.all():
            kind = np.float32 if np.can_cast(series.dtype, np.float32) else np.float64
            standardize_series(np.ascontiguousarray(series, dtype=kind), np.flatnonzero(~blank), out)
    return chunk


def measured_points(chunk: np.ndarray) -> np.ndarray:
    """Tell which time points each participant of a chunk has, as booleans of shape (participants, time)."""
    return find_measured(chunk)


def presence(chunk: np.ndarray) -> np.ndarray:
    """Tell which series of a chunk are not missing, as booleans of shape (participants, locations)."""
    present = chunk[:, 0] != 0
    for i in np.flatnonzero(~present.all(axis=1)):
        present[i] = chunk[i].any(axis=0)
    return present


def autocorrelation(chunk: np.ndarray) -> np.ndarray:
    """Average a chunk's autocorrelation at lag 1 over participants: (locations,), NaN where all are missing."""
    n = presence(chunk).sum(axis=0)
    return np.einsum("itv,itv->v", chunk[:, 1:], chunk[:, :-1]) / np.where(n > 0, n, np.nan)


def segment_slices(segments: Sequence[int]) -> list[slice]:
    """Turn the lengths of consecutive segments into slices of the time axis."""
    ends = np.cumsum(segments)
    return [slice(int(end - length), int(end)) for length, end in zip(segments, ends, strict=True)]


def batches(count: int, cost: int, budget: int = _USUAL_BATCH) -> Iterator[slice]:
    """Cut ``range(count)`` into batches that hold about `budget` numbers, at `cost` numbers per item."""
    size = max(1, budget // max(1, cost))
    if size > WIDTH:
        size -= size % WIDTH
    for first in range(0, count, size):
        yield slice(first, min(first + size, count))


def unit_batches(count: int, cost: int) -> Iterator[slice]:
    """Cut units into batches of `batch_numbers`, at `cost` numbers per unit."""
    return batches(count, cost, batch_numbers(cost))


def batch_numbers(cost: int) -> int:
    """Choose how many numbers a batch of units holds, at `cost` numbers per unit.

    Up to a limit, it is enough for a whole tile, since a part of one takes just as long.
    """
    return min(max(WIDTH * cost, _USUAL_BATCH), _LARGEST_BATCH)
