"""Functional alignment: a shared response model (P.-H. Chen et al. 2015), or hyperalignment (Haxby et al. 2011).

Both look for one orthogonal map per participant that brings their patterns closest to a common series. The model
keeps a few components, and Procrustes as many as the data have.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bids_isc.measures.clock import Clock
from bids_isc.measures.pattern_correlation import trajectories, unit_length
from bids_isc.measures.series import measured_points

_ITERATIONS = 10
_GAP_SECONDS = 12
"""Between the folds, even at a join, since segments may adjoin in one run. Noise that reached from one fold into the
other would be aligned, and in a region of many points it would pass for a strong response."""


@dataclass(frozen=True, eq=False)
class Fold:
    """Consecutive time points of a chunk, their clock, and the drifts (time, columns) that are taken out of them."""

    points: slice
    clock: Clock
    drifts: np.ndarray

    def of(self, patterns: np.ndarray) -> np.ndarray:
        """Cut this fold out of (participants, time, points), and regress its drifts out.

        That removes what filtering the whole run spread into the fold. Censored time points stay zero.
        """
        part = patterns[:, self.points]
        residuals = part - self.drifts @ (self.drifts.T @ part)
        for row, measured in enumerate(measured_points(part)):
            if measured.any() and not measured.all():
                drifts = linalg.orth(self.drifts[measured])
                residuals[row] = 0
                residuals[row, measured] = part[row, measured] - drifts @ (drifts.T @ part[row, measured])
        return residuals


def folds(clock: Clock, cutoff: float, ceiling: float = np.inf) -> tuple[Fold, Fold]:
    """Split the time axis for cross-validation, into an earlier fold to fit on and a later one to measure on.

    The split is at the join of segments nearest the middle, or at the middle if no join lies in the central half.

    Drifts up to `cutoff` Hz and cosines above `ceiling` Hz are taken out of each. Both must lie inside the band that
    the runs' filters kept: near its edges, a filter spreads one fold's noise into the other.
    """
    n_times = len(clock.times)
    ends = np.cumsum(clock.segments)
    join = int(ends[np.argmin(np.abs(ends - n_times / 2))])
    gap = int(np.ceil(_GAP_SECONDS / clock.tr))
    stop = max(join - gap if n_times / 4 <= join <= 3 * n_times / 4 else (n_times - gap) // 2, 1)
    result = []
    for points in (slice(0, stop), slice(min(stop + gap, n_times - 1), n_times)):
        lengths = np.diff(np.r_[points.start, np.clip(ends, points.start, points.stop)])
        fold_clock = Clock(tuple(int(length) for length in lengths if length), clock.times[points], clock.tr)
        result.append(Fold(points, fold_clock, fold_clock.drifts(cutoff, ceiling)))
    return result[0], result[1]


def fit_maps(patterns: np.ndarray, n_components: int | None) -> np.ndarray:
    """Fit each participant's map from points to shared components: (participants, points, components).

    `patterns` are (participants, time, points), centred over time. There are at most as many components as points
    or time points, and with `n_components` None just as many. A missing participant's map is zero.
    """
    n_times, n_points = patterns.shape[1:]
    size = min(n_components or n_points, n_points, n_times)
    # Rotating a participant's points leaves this matrix as it is, so the start does not lean on anatomy.
    gram = sum((series @ series.T).astype(float) for series in patterns)
    strengths, directions = linalg.eigh(gram, subset_by_index=(n_times - size, n_times - 1))
    shared = (directions * np.sqrt(np.maximum(strengths, 0))).astype(np.float32)
    for _ in range(_ITERATIONS):
        maps = np.array([_nearest_orthogonal(series.T @ shared) for series in patterns])
        shared = (patterns @ maps).mean(axis=0)
    return maps


def _nearest_orthogonal(matrix: np.ndarray) -> np.ndarray:
    """Find the Procrustes solution, without the directions that the data leave open."""
    left, strengths, right = np.linalg.svd(matrix, full_matrices=False)
    return (left * (strengths > 1e-5 * strengths[0])) @ right


def aligned(patterns: np.ndarray, fit: Fold, measure: Fold, n_components: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the patterns of the fold `measure`, as they are and through maps fitted on the fold `fit`.

    Returns (participants, time, points) and (participants, time, components), each participant at length 1, or
    zero if missing.
    """
    before = trajectories(measure.of(patterns))
    after = before @ fit_maps(trajectories(fit.of(patterns)), n_components)
    return before, unit_length(after.reshape(len(after), -1)).reshape(after.shape)
