"""Spatial ISC in searchlights (Kriegeskorte et al. 2006): many overlapping sets of points, which share their sums.

Centring a pattern takes its mean out of every product. Over the n points of a set,
``sum((x - mean(x)) * (y - mean(y))) = sum(x * y) - n * mean(x) * mean(y)``. So the products are formed once for each
point, and a set only adds them up. That holds at the points that all of the set's participants have.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_isc._kernels.lanes import tiles
from bids_isc._kernels.pattern_loops import sum_rows_of_sets
from bids_isc.measures.pattern_correlation import correlations, usable_series

_LEAST_SHARE = 1e-3
"""If centring leaves less than this share of a pattern's squared length, the subtraction loses too many digits."""


@dataclass(frozen=True, eq=False)
class Sets:
    """Sets of the points of one chunk, each divided into its complete points and the rest.

    A point is complete if exactly those participants have it who take part in the set.

    Attributes
    ----------
    complete, incomplete : list of (points,) int
    """

    complete: list[np.ndarray]
    incomplete: list[np.ndarray]

    @classmethod
    def of(cls, members: Sequence[np.ndarray], present: np.ndarray) -> "Sets":
        """Divide each set's members, given which series (participants, points) are not missing."""
        everyone_has = np.asarray(present.all(axis=0))
        complete = []
        incomplete = []
        for points in members:
            is_complete = everyone_has[points]
            if not is_complete.all():
                taking_part = usable_series(present[:, points]).any(axis=1, keepdims=True)
                is_complete = (present[:, points] == taking_part).all(axis=0)
            complete.append(points[is_complete])
            incomplete.append(points[~is_complete])
        return cls(complete, incomplete)

    @property
    def sizes(self) -> np.ndarray:
        """The number of each set's complete points."""
        return np.array([len(points) for points in self.complete], np.float32)

    @property
    def is_ragged(self) -> np.ndarray:
        """Whether each set has incomplete points."""
        return np.array([len(points) > 0 for points in self.incomplete])


def sums_over(members: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Add up the rows of `values` (points, ...) that belong to each set: (sets, ...)."""
    bounds = np.cumsum([0, *map(len, members)])
    points = np.concatenate(members)
    columns = values.reshape(1, len(values), -1)
    sums = np.empty((len(members), columns.shape[2]), np.float32)
    for part, tile in tiles(columns):
        sums[:, part] = sum_rows_of_sets(tile, points, bounds)[:, : part.stop - part.start]
    return sums.reshape(len(members), *values.shape[1:])


def leave_one_out(by_point: np.ndarray, sets: Sets) -> tuple[np.ndarray, np.ndarray]:
    """Correlate each participant's pattern with the others' mean, in every set and at every time point.

    Parameters
    ----------
    by_point : (points, participants, time)
        A chunk, with its axes in this order.
    sets : Sets

    Returns
    -------
    r : (sets, participants, time)
    is_valid : (sets,) bool
        False where a set is ragged or has a pattern that is nearly flat. Its `r` must then be computed from its
        centred patterns.
    """
    n_points = np.maximum(sets.sizes, 1)[:, np.newaxis]
    total = by_point.sum(axis=1)
    sum_t = sums_over(sets.complete, total)
    sum_tt = sums_over(sets.complete, total * total)
    r = np.empty((len(n_points), *by_point.shape[1:]), np.float32)
    is_valid = ~sets.is_ragged
    for participant in range(by_point.shape[1]):
        series = by_point[:, participant]
        terms = np.stack([series, series * series, series * total], axis=1)
        sum_x, sum_xx, sum_xt = sums_over(sets.complete, terms).swapaxes(0, 1)
        # The others' sum y is the total t less the participant's x.
        sum_y = sum_t - sum_x
        sum_xy = sum_xt - sum_xx
        sum_yy = sum_tt - sum_xt - sum_xy
        left = sum_xx - sum_x * sum_x / n_points
        right = sum_yy - sum_y * sum_y / n_points
        r[:, participant] = correlations(sum_xy - sum_x * sum_y / n_points, left, right)
        is_flat = (left < _LEAST_SHARE * sum_xx) | (right < _LEAST_SHARE * sum_yy)
        is_valid &= ~is_flat.any(axis=1)
    return r, is_valid
