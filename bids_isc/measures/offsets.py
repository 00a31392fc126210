"""Fit the lag by which each run is out of step with the other participants. Lags are in volumes, positive when late."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bids_isc.measures.censoring import restandardize
from bids_isc.measures.screening import LagProfiles, lag_profile_against
from bids_isc.measures.series import segment_slices

_SURE_PEAK = 5.0
"""Standard deviations of chance. It is more than a flag needs, since moving noise to its best lag would make ISC."""
_SURE_BY_USUAL_CHANCE = 4.25
"""The same for the chance that is usual among the runs, which strong responses make too high for a weak one."""
_MOST_ROUNDS = 5
_SEGMENT_LENGTHS_PER_LAG = 3  # no lag is longer than a third of a segment


class RunPoints(NamedTuple):
    """A participant's row in a chunk, and the time points (time,) bool that one of their runs fills."""

    row: int
    points: np.ndarray


def fit_lags(chunk: np.ndarray, runs: Sequence[RunPoints], segments: Sequence[int], max_lag: int) -> np.ndarray:
    """Give each run's lag, which is 0 unless another fits the other participants clearly better.

    One lag is first fitted to all of a participant's runs, since each alone may be too short to show it. A run then
    gets a lag of its own if it clearly departs from that.

    Parameters
    ----------
    chunk : (participants, time, locations)
        Locations with a shared response; see `bids_isc.measures.series`.
    runs : sequence of RunPoints
    segments : sequence of int
    max_lag : int
    """
    everywhere = np.ones(chunk.shape[1], bool)
    participants = [RunPoints(row, everywhere) for row in range(len(chunk))]
    participant_lags, aligned = _align(chunk, participants, segments, max_lag)
    rows = np.array([run.row for run in runs], int)
    lags = participant_lags[rows]
    n_runs = np.bincount(rows)
    moved_runs = [RunPoints(run.row, moved(run.points, lag, segments)) for run, lag in zip(runs, lags, strict=True)]
    among_several = [index for index, run in enumerate(moved_runs) if n_runs[run.row] > 1 and run.points.any()]
    lags[among_several] += _align(aligned, [moved_runs[index] for index in among_several], segments, max_lag)[0]
    return lags


def moved(series: np.ndarray, lag: int, segments: Sequence[int]) -> np.ndarray:
    """Move series (time, ...) earlier by `lag` within each segment. Time points that nothing reaches become zero."""
    result = np.zeros_like(series)
    for segment in segment_slices(segments):
        times = np.arange(segment.start + max(-lag, 0), segment.stop - max(lag, 0))
        result[times] = series[times + lag]
    return result


def _align(
    chunk: np.ndarray, runs: Sequence[RunPoints], segments: Sequence[int], max_lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the runs' lags, and the chunk after they were taken out.

    Runs are moved one at a time, the one that gains most first. If all moved at once, two who are out of step with
    each other would swap places. Each move sharpens the others' mean, so all are judged again until none changes.
    """
    aligned = chunk.copy()
    total = chunk.sum(axis=0)
    lags = np.zeros(len(runs), int)
    profiles = [_profile(chunk, run, total - chunk[run.row], segments, max_lag) for run in runs]
    if not any(profile.shifted[0] for profile in profiles):
        return lags, aligned
    chance = _usual_chance(runs, profiles)
    gains = np.array([profile.peak_r[0] - profile.at_zero[0] for profile in profiles])
    for _ in range(_MOST_ROUNDS):
        before = lags.copy()
        for index in np.argsort(-gains, kind="stable"):
            row = runs[index].row
            others = total - aligned[row]
            lags[index] = _sure_lag(_profile(chunk, runs[index], others, segments, max_lag), chance[index])
            if lags[index] != before[index]:
                aligned[row] = chunk[row]
                for run, lag in zip(runs, lags, strict=True):
                    if run.row == row and lag:
                        series = chunk[row] * run.points[:, np.newaxis]
                        aligned[row] += moved(series, lag, segments) - series
                total = others + aligned[row]
        if np.array_equal(lags, before):
            break
    return lags, aligned


def _profile(
    chunk: np.ndarray, run: RunPoints, others: np.ndarray, segments: Sequence[int], max_lag: int
) -> LagProfiles:
    """Correlate a run at each lag with the sum of the others' series, in the segments that it has a part of."""
    in_use = np.array([run.points[segment].any() for segment in segment_slices(segments)])
    lengths = np.compress(in_use, segments).tolist()
    times = np.repeat(in_use, segments)
    series = restandardize((chunk[run.row] * run.points[:, np.newaxis])[np.newaxis, times])[0]
    max_lag = min(max_lag, max(lengths) // _SEGMENT_LENGTHS_PER_LAG)
    return lag_profile_against(series, others[times], lengths, max_lag)


def _usual_chance(runs: Sequence[RunPoints], profiles: Sequence[LagProfiles]) -> np.ndarray:
    """Give the spread of chance that is usual for a run of each one's length. A short run's own estimate is rough."""
    roots = np.sqrt([np.count_nonzero(run.points) for run in runs])
    return np.median(roots * [profile.chance[0] for profile in profiles]) / roots


def _sure_lag(profile: LagProfiles, usual_chance: float) -> int:
    """Give the lag of a run's peak if it is surely not 0, and otherwise 0."""
    if not profile.shifted[0] or profile.peak_size[0] < _SURE_PEAK:
        return 0
    peak = profile.peak_size[0] * profile.chance[0]
    return int(profile.peak_lag[0]) if peak >= _SURE_BY_USUAL_CHANCE * usual_chance else 0
