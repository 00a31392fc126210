"""Regressors that pass through a response function: haemodynamic, respiratory or cardiac."""

from __future__ import annotations

from collections.abc import Callable
from math import gamma

import numpy as np

from bids_isc.errors import BadData
from bids_isc.inputs.custom import Recording
from bids_isc.inputs.timing import Clock

_WINDOW_VOLUMES = 3  # as in Simony et al. (2016)
_SHORTEST_WINDOW = 6.0  # seconds; a fast TR must not make the window shorter than a breath
_RESPONSE_SECONDS = 50
_FASTEST_PULSE = 180  # beats per minute


def haemodynamic(t: np.ndarray) -> np.ndarray:
    """Give the canonical double-gamma response of SPM."""
    return np.exp(-t) * (t**5 / gamma(6) - t**15 / gamma(16) / 6)


def respiratory(t: np.ndarray) -> np.ndarray:
    """Give the response to a change in respiration (Birn et al. 2008)."""
    return 0.6 * t**2.1 * np.exp(-t / 1.6) - 0.0023 * t**3.54 * np.exp(-t / 4.25)


def cardiac(t: np.ndarray) -> np.ndarray:
    """Give the response to a change in heart rate (Chang et al. 2009)."""
    return 0.6 * t**2.7 * np.exp(-t / 1.6) - 16 / np.sqrt(18 * np.pi) * np.exp(-((t - 12) ** 2) / 18)


def convolve(values: np.ndarray, tr: float, response: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Convolve one value per volume with a response. Before the run, the values are taken to be at their mean."""
    kernel = response(np.arange(0, _RESPONSE_SECONDS, tr)) * tr
    return np.convolve(values - values.mean(), kernel)[: len(values)]


def respiratory_variation(recording: Recording, clock: Clock) -> np.ndarray:
    """Give the belt signal's standard deviation around each volume, through the respiratory response."""
    windows = _windows(recording, clock)
    variation = np.array([recording.values[start:stop].std() for start, stop in windows])
    if not variation.any():
        raise BadData(f"{recording.sources[0]}: the respiratory channel is flat. Leave out the run, or --physio rv.")
    return convolve(variation, clock.tr, respiratory)


def heart_rate(recording: Recording, clock: Clock) -> np.ndarray:
    """Give beats per minute around each volume, from the mean interval between pulses, through the cardiac response."""
    from scipy.signal import find_peaks

    low, high = np.percentile(recording.values, [2, 99.5])
    distance = max(recording.rate * 60 / _FASTEST_PULSE, 1)
    beats, _ = find_peaks(recording.values, distance=distance, prominence=0.4 * (high - low))
    rates = []
    for time, window in zip(clock.times, _windows(recording, clock), strict=True):
        inside = beats[slice(*np.searchsorted(beats, window))]
        if len(inside) < 2:
            raise BadData(
                f"{recording.sources[0]}: no pulse is found around {time:.0f} s. Leave out the run, or --physio hr."
            )
        rates.append(60 * recording.rate / np.diff(inside).mean())
    return convolve(np.array(rates), clock.tr, cardiac)


def _windows(recording: Recording, clock: Clock) -> np.ndarray:
    """Give the first and the last-plus-one sample of the window centred on each volume, (volumes, 2)."""
    end = recording.start + len(recording.values) / recording.rate
    if recording.start > clock.times[0] + clock.tr or end < clock.times[-1] - clock.tr:
        raise BadData(
            f"{recording.sources[0]}: covers {recording.start:g} to {end:g} s, and the run lasts until "
            f"{clock.times[-1]:g} s. Check its StartTime and SamplingFrequency, or leave the run out."
        )
    half = max(_WINDOW_VOLUMES * clock.tr, _SHORTEST_WINDOW) / 2
    edges = (clock.times[:, np.newaxis] + [-half, half] - recording.start) * recording.rate
    return edges.round().astype(int).clip(0, len(recording.values))
