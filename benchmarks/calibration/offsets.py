"""The calibration of the test of ISC after the suggested offsets were applied to the same data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bids_isc.inference import calibration
from bids_isc.inference.designs import OneSample
from bids_isc.inference.estimates import Inference
from bids_isc.inference.temporal_measure import TemporalISC
from bids_isc.measures.censoring import restandardize
from bids_isc.measures.estimators import group_isc
from bids_isc.measures.screening import RunPoints, fit_lags, moved
from bids_isc.measures.series import segment_slices
from bids_isc.workflows.quality_metrics import n_reliable
from calibration.running import infer
from calibration.simulation import N_LOCATIONS, Row, Setting, Suite, gains, noise, prepare, response

N_DRAWS = 199
MAX_LAG = 14
"""The volumes that the check tries at a TR of 1.5 s."""
N_RESPONSIVE = 8
LATE = 4
"""Where there is a response, a quarter of the participants are late by this many volumes."""


class Sample(NamedTuple):
    """A chunk, its segments, each of which is a run, and how many of its first locations respond strongly."""

    chunk: np.ndarray
    segments: tuple[int, ...]
    n_responsive: int = 0
    max_lag: int = MAX_LAG


def with_suggested_offsets(chunk: np.ndarray, segments: tuple[int, ...], max_lag: int) -> np.ndarray:
    """Fit each run's lag as the alignment check does, and take it out as --offsets does."""
    reliable = np.argsort(-group_isc(chunk))[: n_reliable(chunk.shape[2])]
    times = np.arange(chunk.shape[1])
    runs = [
        RunPoints(row, (part.start <= times) & (times < part.stop))
        for row in range(len(chunk))
        for part in segment_slices(segments)
    ]
    lags = fit_lags(np.ascontiguousarray(chunk[..., reliable]), runs, segments, max_lag)
    shifted = chunk.copy()
    for run, lag in zip(runs, lags, strict=True):
        shifted[run.row, run.points] = moved(chunk[run.row], lag, segments)[run.points]
    return restandardize(shifted) if lags.any() else chunk


def _simulate(setting: Setting, generator: np.random.Generator, effect: bool) -> Sample:
    """Make noise. If only some locations are judged, the others have a strong response for the lags to be fitted to."""
    n = setting.sizes[0]
    signal = effect * gains(replace(setting, gain=0.15), generator, n) * response(setting, generator)
    n_responsive = N_RESPONSIVE if setting.n_judged or effect else 0
    strong = gains(replace(setting, gain=1), generator, n) * response(setting, generator)
    signal[..., :n_responsive] = strong[..., :n_responsive]
    signal[: n // 4] = np.roll(signal[: n // 4], LATE, axis=1)
    return Sample(*prepare(noise(setting, generator, n) + signal, setting, generator), n_responsive)


def as_they_are(sample: Sample, seed: int) -> Inference:
    """Test ISC at the locations without the strong response."""
    design = OneSample((len(sample.chunk),), sample.segments)
    tested = sample.chunk[..., sample.n_responsive :]
    return infer(TemporalISC(), design, tested, test="timeshift", n_draws=N_DRAWS, random_seed=seed)


def shifted(sample: Sample, seed: int) -> Inference:
    """Do the same after applying the suggested offsets."""
    chunk = with_suggested_offsets(sample.chunk, sample.segments, sample.max_lag)
    return as_they_are(sample._replace(chunk=chunk), seed)


SUITES = (
    Suite(
        "offsets",
        "ISC against zero after fitted offsets",
        _simulate,
        lambda setting: calibration.circumstances(setting.sizes[:1]),
        (
            Setting("baseline"),
            Setting("5 participants", sizes=(5, 5)),
            Setting("strong autocorrelation", autocorrelation=(0.9, 0.9), effort=0.5),
            Setting("smooth maps", smoothness=2, effort=0.5),
            Setting("4 runs of 50 volumes", segments=(50,) * 4, effort=0.5),
            Setting("own censoring", own_censoring=0.2, effort=0.5),
            Setting("a late response elsewhere", n_judged=N_LOCATIONS - N_RESPONSIVE, effort=0.5),
        ),
        (Row("timeshift", "unshifted", as_they_are, 300), Row("timeshift", "shifted", shifted, 300)),
    ),
)
