"""Find the heartbeats in a pulse wave, an electrocardiogram (ECG) or a channel of triggers.

BIDS calls all three "cardiac", and does not say which way up they were recorded. So NeuroKit2's detectors for pulse
waves and for ECGs are each run on the signal and on its negative, and the reading with the most sound beats is kept.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

SLOWEST_PULSE = 30  # beats per minute
FASTEST_PULSE = 200

_WORKING_RATE = 250  # Hz
_BEAT_WINDOWS = (0.667, 1.333)
"""In seconds: the published one, and one for a slow heart, whose dicrotic wave would pass for a beat in the first."""
_FEWEST_BEATS = 5
_NEIGHBOURS = 21
"""An interval is compared with the median of this many around it."""
_LARGEST_RATIO = 1.45
"""A missed beat doubles an interval, and a false one leaves a half or less. Breathing changes it by less than this."""
_LARGEST_DRIFT = 1.8
"""Where the local median is this far from the recording's, every other beat is missed or every beat is found twice."""
_LARGEST_JITTER = 0.18
"""The median relative change from one interval to the next. Peaks that are found in noise change by more."""
_LEAST_LIKENESS = 0.6
"""The correlation of a beat's waveform with the median waveform."""
_SHAPE_BAND = (0.7, 15)  # Hz

_Detector = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Intervals:
    """The sound intervals between successive beats, in seconds from the first sample."""

    starts: np.ndarray
    stops: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    @property
    def score(self) -> float:
        """The seconds that the intervals cover, less their jitter, which is least where the peaks are sharpest."""
        return float(self.lengths.sum() - np.abs(np.diff(self.lengths)).sum())


def beat_intervals(values: np.ndarray, rate: float) -> Intervals:
    """Find the intervals between heartbeats in a waveform that is sampled at `rate` Hz and varies.

    NaN marks a missing sample. A peak of an unusual shape is no beat. An interval is left out if it is implausible,
    is far from those around it, or lacks more than a fifth of its samples.
    """
    from scipy.signal import butter, sosfiltfilt

    known = ~np.isnan(values)
    signal = _resampled(np.interp(np.arange(len(values)), np.flatnonzero(known), values[known]), rate)
    shapes = sosfiltfilt(butter(2, _SHAPE_BAND, "bandpass", fs=_WORKING_RATE, output="sos"), signal)
    detectors: list[_Detector] = [_r_waves, *(partial(_systolic_peaks, beat=seconds) for seconds in _BEAT_WINDOWS)]
    readings = []
    for detect in detectors:
        for sign in (1, -1):
            peaks = _peaks(detect, sign * signal)
            beats = peaks[_likeness(shapes, peaks) >= _LEAST_LIKENESS]
            readings.append(_without_gaps(_sound_intervals(beats / _WORKING_RATE), known, rate))
    return max(readings, key=lambda intervals: intervals.score)


def trigger_intervals(values: np.ndarray, rate: float) -> Intervals:
    """Find the intervals between heartbeats in a channel that marks each with a trigger."""
    return _sound_intervals(trigger_onsets(values) / rate)


def is_trigger_channel(values: np.ndarray) -> bool:
    """Tell whether a channel only switches between two levels."""
    return len(np.unique(values[~np.isnan(values)])) == 2


def trigger_onsets(values: np.ndarray) -> np.ndarray:
    """Return the samples at which a channel of triggers leaves the level that it rests at. NaN counts as rest."""
    middle = (np.nanmin(values) + np.nanmax(values)) / 2
    is_on = min(values > middle, values < middle, key=np.count_nonzero)
    return np.flatnonzero(np.diff(is_on.astype(int), prepend=0) == 1)


def _resampled(values: np.ndarray, rate: float) -> np.ndarray:
    """Standardise the signal and bring it to the working rate."""
    from scipy.interpolate import make_interp_spline
    from scipy.signal import butter, sosfiltfilt

    values = (values - values.mean()) / values.std()
    if rate > _WORKING_RATE:
        values = sosfiltfilt(butter(4, 0.4 * _WORKING_RATE, fs=rate, output="sos"), values)
    times = np.arange(len(values)) / rate
    return make_interp_spline(times, values)(np.arange(0, times[-1], 1 / _WORKING_RATE))


def _r_waves(signal: np.ndarray) -> np.ndarray:
    """Find the R waves of an ECG by their steep slopes, with NeuroKit2's own detector (Makowski et al. 2021)."""
    import neurokit2

    cleaned = neurokit2.ecg_clean(signal, _WORKING_RATE, method="neurokit")
    return neurokit2.ecg_findpeaks(cleaned, _WORKING_RATE, method="neurokit")["ECG_R_Peaks"]


def _systolic_peaks(signal: np.ndarray, beat: float) -> np.ndarray:
    """Find the peaks of a pulse wave with the detector of Elgendi et al. (2013), for beats of about `beat` s."""
    import neurokit2

    cleaned = neurokit2.ppg_clean(signal, _WORKING_RATE, method="elgendi")
    return neurokit2.ppg_findpeaks(cleaned, _WORKING_RATE, method="elgendi", beatwindow=beat)["PPG_Peaks"]


def _peaks(detect: _Detector, signal: np.ndarray) -> np.ndarray:
    """Run a detector. Where it finds no whole wave, NeuroKit2 raises IndexError or averages an empty array."""
    with suppress(IndexError), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(detect(signal), int)
    return np.zeros(0, int)


def _likeness(signal: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Correlate the waveform around each peak with the median waveform."""
    if len(peaks) < _FEWEST_BEATS:
        return np.zeros(len(peaks))
    half = int(np.median(np.diff(peaks)) / 2)
    waves = signal[(peaks[:, np.newaxis] + np.arange(-half, half + 1)).clip(0, len(signal) - 1)]
    waves -= waves.mean(axis=1, keepdims=True)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True) + 1e-12
    template = np.median(waves, axis=0)
    return waves @ template / (np.linalg.norm(template) + 1e-12)


def _sound_intervals(times: np.ndarray) -> Intervals:
    """Keep the plausible intervals between beats at these times."""
    from scipy.ndimage import median_filter

    if len(times) < _FEWEST_BEATS:
        return Intervals(times[:0], times[:0])
    lengths = np.diff(times)
    logs = np.log(lengths)
    usual = median_filter(logs, _NEIGHBOURS, mode="mirror")
    jitter = median_filter(np.abs(np.diff(logs, prepend=logs[1])), _NEIGHBOURS, mode="mirror")
    sound = (lengths >= 60 / FASTEST_PULSE) & (lengths <= 60 / SLOWEST_PULSE)
    sound &= np.abs(logs - usual) < np.log(_LARGEST_RATIO)
    sound &= np.abs(usual - np.median(logs)) < np.log(_LARGEST_DRIFT)
    sound &= jitter < _LARGEST_JITTER
    return Intervals(times[:-1][sound], times[1:][sound])


def _without_gaps(intervals: Intervals, known: np.ndarray, rate: float) -> Intervals:
    """Leave out the intervals in which a beat may be hidden by missing samples."""
    times = np.arange(len(known)) / rate
    lost_so_far = np.cumsum(~known) / rate
    lost = np.interp(intervals.stops, times, lost_so_far) - np.interp(intervals.starts, times, lost_so_far)
    whole = lost <= intervals.lengths / 5
    return Intervals(intervals.starts[whole], intervals.stops[whole])
