"""The null of spatial ISC in searchlights, which shifts each point's series once for all searchlights that hold it.

The statistic is the sum, over pairs of participants and time points, of the products of their centred and whitened
patterns. Unlike the statistic of regions, it does not scale each pattern to unit length, so it is a sum over points;
see `bids_isc.measures.searchlights`.
"""

from collections.abc import Sequence

import numpy as np

from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.nulls.timeshift import shifted_products
from bids_isc.inference.nulls.whitened import whiten
from bids_isc.measures.pattern_correlation import centred
from bids_isc.measures.searchlights import Sets, sums_over
from bids_isc.measures.series import batches

_WHITENING_STEPS = np.array([0, 0.3, 0.6, 0.9], np.float32)
"""A searchlight is whitened by the one of these that is nearest its autocorrelation, so that neighbours agree."""
_CACHED_NUMBERS = 2**18  # of the series that are whitened and shifted together
_TABLE_NUMBERS = 2**22  # of the points' products under a batch of draws, and of a tile's for each participant
TABLE_BYTES = 2 * np.float32().itemsize * _TABLE_NUMBERS


def searchlight_table(by_point: np.ndarray, sets: Sets, shifts: TimeShifts) -> np.ndarray:
    """Compute each searchlight's statistic in the data and under time shifts: (1 + draws, sets).

    `by_point` is a chunk with the axes (points, participants, time). Missing series add nothing, so no entry is NaN.
    The statistic is this project's own.
    """
    segments = shifts.segments
    starts = shifts.shifts(slice(0, shifts.n_draws + 1))
    sizes = sets.sizes
    means = sums_over(sets.complete, by_point)
    means /= np.maximum(sizes, 1)[:, np.newaxis, np.newaxis]
    moments = sums_over(sets.complete, _moments(by_point)) - sizes[:, np.newaxis] * _moments(means)
    table = np.zeros((len(sizes), len(starts)), np.float32)
    for number in np.flatnonzero(sets.is_ragged):
        remainder = _remainder(by_point, sets.complete[number], sets.incomplete[number])
        moments[number] += _moments(remainder).sum(axis=0)
        table[number] = _products(remainder, _nearest_step(moments[number]), segments, starts).sum(axis=0)
    steps = _nearest_step(moments)
    for step in np.unique(steps[sizes > 0]):
        chosen = np.flatnonzero((steps == step) & (sizes > 0))
        table[chosen] += _sums_of_products(by_point, [sets.complete[at] for at in chosen], step, segments, starts)
        table[chosen] -= sizes[chosen, np.newaxis] * _products(means[chosen], step, segments, starts)
    return table.T


def _remainder(by_point: np.ndarray, complete: np.ndarray, incomplete: np.ndarray) -> np.ndarray:
    """Build the series whose products a ragged set has beyond those of its complete points, centred among themselves.

    They are the centred series of the incomplete points, and one for the mean that is left in the complete ones.
    """
    patterns = centred(by_point[np.concatenate([incomplete, complete])].transpose(1, 2, 0)).transpose(2, 0, 1)
    mean_left = patterns[len(incomplete) :].sum(axis=0, keepdims=True) / np.float32(np.sqrt(max(len(complete), 1)))
    return np.concatenate([patterns[: len(incomplete)], mean_left])


def _moments(by_point: np.ndarray) -> np.ndarray:
    """Compute each point's sum of squares, and of products at lag 1, over participants and time: (points, 2)."""
    squares = np.vecdot(by_point, by_point).sum(axis=1)
    lagged = np.vecdot(by_point[..., 1:], by_point[..., :-1]).sum(axis=1)
    return np.column_stack([squares, lagged])


def _nearest_step(moments: np.ndarray) -> np.ndarray:
    lag_one = moments[..., 1] / np.maximum(moments[..., 0], 1e-9)
    return _WHITENING_STEPS[np.abs(lag_one[..., np.newaxis] - _WHITENING_STEPS).argmin(axis=-1)]


def _products(by_point: np.ndarray, lag_one: np.ndarray, segments: tuple[int, ...], starts: np.ndarray) -> np.ndarray:
    """Whiten each point's series, and sum the products of all pairs under each row of shifts: (points, rows)."""
    table = np.empty((len(by_point), len(starts)), np.float32)
    for points in batches(len(by_point), by_point[0].size, _CACHED_NUMBERS):
        white = whiten(by_point[points].transpose(1, 2, 0), lag_one, segments)
        for rows in batches(len(starts), WIDTH * len(white), _TABLE_NUMBERS):
            table[points, rows] = shifted_products(white, segments, starts[rows]).T
    return table


def _sums_of_products(
    by_point: np.ndarray,
    members: Sequence[np.ndarray],
    lag_one: np.ndarray,
    segments: tuple[int, ...],
    starts: np.ndarray,
) -> np.ndarray:
    """Add up the `_products` of each set's points: (sets, rows)."""
    points = np.unique(np.concatenate(members))
    places = [np.searchsorted(points, of_set) for of_set in members]
    series = by_point[points]
    rows = batches(len(starts), len(points), _TABLE_NUMBERS)
    return np.hstack([sums_over(places, _products(series, lag_one, segments, starts[part])) for part in rows])
