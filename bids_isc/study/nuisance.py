"""What lowers ISC by itself: head motion, censoring, and the degrees of freedom that regressors take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_isc.cautions import Caution, Code
from bids_isc.outputs.records import Record
from bids_isc.timeline.conditions import Sample

_LEVEL = 0.05


def _mean_over_runs(sample: Sample, value: Callable[[Record], float | None]) -> np.ndarray:
    means = []
    for subject in sample.participants:
        values = [value(run.record) for run in sample.condition.runs(subject)]
        known = [number for number in values if number is not None]
        means.append(np.mean(known) if known else np.nan)
    return np.array(means)


def mean_displacement(sample: Sample) -> np.ndarray:
    """Give each participant's framewise displacement in mm, as the mean of their runs' means; NaN if unknown."""
    return _mean_over_runs(sample, lambda record: record.mean_framewise_displacement)


def censored_share(sample: Sample) -> np.ndarray:
    """Give the share of the condition's time points that each participant has censored."""
    return sample.censored.mean(axis=1)


def _spent_share(sample: Sample) -> np.ndarray:
    """Give the share of each participant's degrees of freedom that regressors and filters took."""

    def share(record: Record) -> float:
        # A regressor that fits a single volume counts among the censored volumes.
        n_spikes = (record.censoring_reasons or {}).get("FittedExactly", 0)
        spent = max(len(record.regressors) - n_spikes, 1)
        return spent / (spent + record.degrees_of_freedom)

    return _mean_over_runs(sample, share)


@dataclass(frozen=True)
class _Nuisance:
    """One such quantity. A difference below `smallest` changes ISC too little to warn of, however sure it is."""

    name: str
    of_sample: Callable[[Sample], np.ndarray]
    spelling: str
    smallest: float


_NUISANCES = (
    _Nuisance("head motion (mean framewise displacement)", mean_displacement, "{:.2f} mm", 0.03),
    _Nuisance("the share of censored volumes", censored_share, "{:.1%}", 0.03),
    _Nuisance("the share of the degrees of freedom that regressors took", _spent_share, "{:.1%}", 0.03),
)
_CONSEQUENCE = (
    "Correlations allow for censored volumes, but motion and regressors still lower ISC, so the result may come from "
    "that alone."
)


def differences(samples: Sequence[Sample], *, paired: bool) -> list[Caution]:
    """Warn, with the numbers, if the conditions or groups that are compared differ in any of these quantities."""
    phrases = []
    for nuisance in _NUISANCES:
        values = [nuisance.of_sample(sample) for sample in samples]
        if not all(np.isfinite(column).any() for column in values):
            continue
        means = [np.nanmean(column) for column in values]
        if np.ptp(means) >= nuisance.smallest and _differ(values, paired=paired):
            per_sample = [
                f"{nuisance.spelling.format(mean)} in {sample.name}"
                for mean, sample in zip(means, samples, strict=True)
            ]
            phrases.append(f"{nuisance.name}, {' against '.join(per_sample)}")
    if not phrases:
        return []
    subject = "conditions" if paired else "groups"
    return [Caution(Code.CONFOUNDED, f"The {subject} also differ in {'; and in '.join(phrases)}. {_CONSEQUENCE}")]


def _differ(values: Sequence[np.ndarray], *, paired: bool) -> bool:
    """Tell whether the means differ by more than participants do among themselves, in a t-test of any two."""
    columns = sorted(values, key=np.nanmean)
    if paired:
        differences = columns[-1] - columns[0]
        columns = [differences, np.zeros_like(differences)]
    known = [column[np.isfinite(column)] for column in (columns[0], columns[-1])]
    if min(map(len, known)) < 2:
        return False
    error = np.sqrt(sum(column.var(ddof=1) / len(column) for column in known))
    critical = special.stdtrit(min(map(len, known)) - 1, 1 - _LEVEL / 2)
    return bool(abs(known[0].mean() - known[1].mean()) > critical * error)


def correlations(sample: Sample, name: str, scores: np.ndarray) -> list[Caution]:
    """Warn, with the numbers, if a score of the sample's participants goes with any of these quantities."""
    from scipy import stats  # slow to import, and most analyses have no score

    phrases = []
    for nuisance in _NUISANCES:
        values = nuisance.of_sample(sample)
        known = np.isfinite(values) & np.isfinite(scores)
        if known.sum() < 4 or np.ptp(values[known]) < nuisance.smallest or not np.ptp(scores[known]):
            continue
        rho, p = stats.spearmanr(scores[known], values[known])
        if p <= _LEVEL and not np.allclose(scores[known], values[known], atol=1e-3):  # the score may be this very one
            low, high = (nuisance.spelling.format(value) for value in np.sort(values[known])[[0, -1]])
            phrases.append(f"{nuisance.name}, which runs from {low} to {high} (rank correlation {rho:.2f})")
    if not phrases:
        return []
    return [Caution(Code.CONFOUNDED, f"{name} also goes with {'; and with '.join(phrases)}. {_CONSEQUENCE}")]
