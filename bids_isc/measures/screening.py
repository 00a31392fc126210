"""Quality control: outlying and duplicated participants, and the lags of runs that are out of step.

These are this project's own rules of thumb, not published tests. *Chance* is the standard deviation of a participant's
correlation with the others over all circular shifts, nearly all of which are out of step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bids_isc.measures.censoring import has_censoring, restandardize
from bids_isc.measures.estimators import fisher_z, pair_values, summarize
from bids_isc.measures.lagged import LaggedEstimate, lagged_estimate
from bids_isc.measures.series import batches, measured_points, presence, segment_slices

_CLEAR_PEAK = 3.5  # standard deviations of chance, above no correlation
_USUAL_SAMPLE = 70  # participants, up to whom that limit holds
_CLEAR_GAIN = 2.0  # the same, above the correlation at lag 0
_LEAST_CHANCE = 1e-9  # stands in for the spread of series without data
_LOSS_AT_ZERO = 0.1  # share of the peak that lag 0 must lose; haemodynamics alone move a peak a little
_OUTLYING = 3.0  # robust standard deviations below the median
_OUTLYING_SHARE = 2 / 3  # of the median, so that a very even group has no outliers
FEWEST_FOR_OUTLIERS = 5
_DUPLICATE_RANGE = (0.7, 0.95)
_MANY_LOCATIONS = 20
_FEWEST_PAIRS = 6  # with fewer, the typical pair may itself be a duplicate
_IDENTICAL = 0.999
_SMALL_SAMPLE = 6  # participants; in a larger one, nobody carries much of the others' mean

_SURE_PEAK = 5.0
"""Standard deviations of chance. It is more than a flag needs, since moving noise to its best lag would make ISC."""
_SURE_BY_USUAL_CHANCE = 4.25
"""The same for the chance that is usual among the runs, which strong responses make too high for a weak one."""
_MOST_ROUNDS = 5
_SEGMENT_LENGTHS_PER_LAG = 3  # no lag is longer than a third of a segment


@dataclass(frozen=True)
class LagProfiles:
    """Each participant's ISC against lag, averaged over locations. Lags are in volumes, and positive when late."""

    lags: np.ndarray  # (lags,)
    r: np.ndarray  # (participants, lags)
    peak_lag: np.ndarray  # (participants,); NaN where no peak stands out from chance
    peak_r: np.ndarray  # (participants,)
    shifted: np.ndarray  # (participants,), bool
    chance: np.ndarray  # (participants,); the standard deviation of r between series that share nothing
    peak_size: np.ndarray  # (participants,); the peak in standard deviations of chance

    @property
    def at_zero(self) -> np.ndarray:
        return self.r[:, len(self.lags) // 2]

    def with_rows(self, rows: np.ndarray, other: "LagProfiles") -> "LagProfiles":
        """Make a copy in which these participants have the profiles of `other`, which holds them alone."""
        changed = {}
        for name in ("r", "peak_lag", "peak_r", "shifted", "chance", "peak_size"):
            changed[name] = getattr(self, name).copy()
            changed[name][rows] = getattr(other, name)
        return replace(self, **changed)


def lag_profiles(chunk: np.ndarray, segments: Sequence[int], max_lag: int) -> LagProfiles:
    """Find the participants of a chunk whose leave-one-out ISC is clearly higher at a lag other than 0.

    In a small sample, one who is shifted makes the others look shifted too. They are then judged again without the
    participant who gains most by a shift.
    """
    profiles = _against_the_others(chunk, segments, max_lag)
    if profiles.shifted.sum() < 2 or not 2 < len(chunk) <= _SMALL_SAMPLE:
        return profiles
    worst = np.argmax(np.where(profiles.shifted, profiles.peak_r - profiles.at_zero, -np.inf))
    rest = np.delete(np.arange(len(chunk)), worst)
    return profiles.with_rows(rest, lag_profiles(chunk[rest], segments, max_lag))


def lag_profile_against(series: np.ndarray, others: np.ndarray, segments: Sequence[int], max_lag: int) -> LagProfiles:
    """Judge one participant's series (time, locations) against the sum of the others' series."""
    chunk = series[np.newaxis]
    lagged = lagged_estimate(chunk, max_lag=max_lag, segments=segments, counterparts=others[np.newaxis])
    return _judged(lagged, _over_all_shifts(chunk, series + others), segments)


def _against_the_others(chunk: np.ndarray, segments: Sequence[int], max_lag: int) -> LagProfiles:
    lagged = lagged_estimate(chunk, max_lag=max_lag, segments=segments)
    return _judged(lagged, _over_all_shifts(chunk, chunk.sum(axis=0)), segments)


def _judged(lagged: LaggedEstimate, chance: np.ndarray, segments: Sequence[int]) -> LagProfiles:
    """Tell whose peak stands out from `chance`, their correlation at every circular shift."""
    r = summarize(lagged.values.transpose(1, 2, 0), "mean").T
    best = np.nan_to_num(r, nan=-np.inf).argmax(axis=1)
    peak = r[np.arange(len(r)), best]
    lags = lagged.lags[best]
    at_zero = r[:, len(lagged.lags) // 2]
    # Where segments are short, a long lag pairs few points, and chance grows with it.
    weight = np.sqrt(np.maximum(np.subtract.outer(segments, np.abs(lags)), 0).sum(axis=0) / sum(segments))
    spread = np.array([_robust_sd(curve) for curve in chance])
    step = np.array([_robust_sd(curve - np.roll(curve, lag)) for curve, lag in zip(chance, lags, strict=True)])
    peak_size = weight * fisher_z(peak) / np.maximum(spread, max(np.median(spread), _LEAST_CHANCE))
    # Among more people, a higher peak is as rare by chance.
    clear = peak_size > np.sqrt(_CLEAR_PEAK**2 + 2 * np.log(max(len(r) / _USUAL_SAMPLE, 1)))
    gain = weight * (fisher_z(peak) - fisher_z(at_zero)) > _CLEAR_GAIN * step
    shifted = clear & gain & (at_zero < (1 - _LOSS_AT_ZERO) * peak)
    return LagProfiles(lagged.lags, r, np.where(clear, lags, np.nan), peak, shifted, spread, peak_size)


def _over_all_shifts(chunk: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Correlate each participant with the rest of the `total` at every circular shift, which is nearly all chance."""
    curves = np.empty(chunk.shape[:2])
    for series, curve in zip(chunk, curves, strict=True):
        others = total - series
        norms = np.linalg.norm(others, axis=0)
        used = series.any(axis=0) & (norms > 1e-3)
        cross = np.fft.rfft(series[:, used], axis=0) * np.fft.rfft(others[:, used] / norms[used], axis=0).conj()
        curve[:] = np.fft.irfft(cross.sum(axis=1), len(series)) / max(used.sum(), 1)
    # Censored points add nothing to the products, though they count in the length of the others' series.
    measured_share = measured_points(np.ascontiguousarray(chunk)).mean(axis=1, keepdims=True)
    return curves / np.sqrt(np.where(measured_share > 0, measured_share, 1))


def _robust_sd(values: np.ndarray) -> float:
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def low_outliers(r: np.ndarray, chance: np.ndarray | float = 0.0) -> np.ndarray:
    """Flag the correlations (participants,) that lie far below the rest, by the sample's spread and by `chance`.

    NaN is never flagged, and nobody is among fewer than `FEWEST_FOR_OUTLIERS`.
    """
    z = fisher_z(r)
    known = z[np.isfinite(z)]
    if len(known) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(r), bool)
    typical = np.median(known)
    spread = np.maximum(_robust_sd(known), chance)
    return (z < typical - _OUTLYING * spread) & (r < _OUTLYING_SHARE * np.tanh(typical))


def low_outliers_given_groups(r: np.ndarray, chance: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """Flag `low_outliers`, but judge the members of a group that is lower as a whole among themselves."""
    outlying = low_outliers(r, chance)
    for rows in groups if outlying.any() else ():
        known = r[rows][np.isfinite(r[rows])]
        if len(known) > 1 and np.quantile(known, 0.5, method="higher") < _OUTLYING_SHARE * np.nanmedian(r):
            outlying[rows] &= low_outliers(r[rows], chance[rows])
    return outlying


def mean_pairwise(chunk: np.ndarray) -> np.ndarray:
    """Average every two participants' r over the locations that both have.

    Returns (participants, participants), NaN on the diagonal and for pairs that share no location.
    """
    if has_censoring(chunk):
        return _mean_over_shared_points(chunk)
    flat = chunk.reshape(len(chunk), -1)
    present = presence(chunk).astype(np.float32)
    shared = present @ present.T
    np.fill_diagonal(shared, 0)
    return np.clip(flat @ flat.T / np.where(shared > 0, shared, np.nan), -1, 1)


def _mean_over_shared_points(chunk: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(len(chunk), 1)
    total = np.zeros(len(first))
    count = np.zeros(len(first))
    for part in batches(chunk.shape[2], len(first)):
        values = pair_values(np.ascontiguousarray(chunk[..., part]))
        total += np.nansum(values, axis=1)
        count += np.isfinite(values).sum(axis=1)
    means = np.full((len(chunk), len(chunk)), np.nan)
    means[first, second] = means[second, first] = total / np.where(count > 0, count, np.nan)
    return means


def duplicates(pairwise: np.ndarray, n_locations: int) -> np.ndarray:
    """List the pairs, (pairs, 2), that are nearer to identical than to the typical pair.

    Two people share a response in places, and two copies share their noise everywhere. So `pairwise` should come
    from locations that were not chosen for their ISC. In a few locations two people can be much alike, so there only
    the highest limit will do. Where everyone is more alike than that, the typical pair sets the limit.
    """
    known = pairwise[np.isfinite(pairwise)]
    if not known.size:
        return np.zeros((0, 2), int)
    n_pairs = known.size // 2
    lowest = _DUPLICATE_RANGE[0] if n_locations >= _MANY_LOCATIONS else _DUPLICATE_RANGE[1]
    highest = _IDENTICAL if n_pairs >= _FEWEST_PAIRS else _DUPLICATE_RANGE[1]
    limit = np.clip((1 + np.median(known)) / 2, lowest, highest)
    return np.argwhere(np.triu(pairwise > limit))


class RunPoints(NamedTuple):
    """A participant's row in a chunk, and the time points (time,) bool that one of their runs fills."""

    row: int
    points: np.ndarray


def fit_lags(chunk: np.ndarray, runs: Sequence[RunPoints], segments: Sequence[int], max_lag: int) -> np.ndarray:
    """Estimate each run's lag, which is 0 unless another fits the other participants clearly better.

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
    """Return the runs' lags, and the chunk after they were taken out.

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
    """Estimate the spread of chance that is usual for a run of each one's length. A short run's own is rough."""
    roots = np.sqrt([np.count_nonzero(run.points) for run in runs])
    return np.median(roots * [profile.chance[0] for profile in profiles]) / roots


def _sure_lag(profile: LagProfiles, usual_chance: float) -> int:
    """Return the lag of a run's peak if it is surely not 0, and otherwise 0."""
    if not profile.shifted[0] or profile.peak_size[0] < _SURE_PEAK:
        return 0
    peak = profile.peak_size[0] * profile.chance[0]
    return int(profile.peak_lag[0]) if peak >= _SURE_BY_USUAL_CHANCE * usual_chance else 0
