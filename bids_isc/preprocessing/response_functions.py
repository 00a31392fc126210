"""Regressors that pass through a response function: haemodynamic, respiratory or cardiac."""

from __future__ import annotations

from collections.abc import Callable
from math import gamma

import numpy as np

from bids_isc.cautions import Caution
from bids_isc.io.runs.custom_confounds import Recording
from bids_isc.io.runs.timing import RunClock
from bids_isc.preprocessing import physiology

_RESPONSE_SECONDS = 50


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


def respiratory_variation(recording: Recording, clock: RunClock, cautions: list[Caution]) -> np.ndarray:
    """Give the belt signal's standard deviation around each volume, through the respiratory response."""
    variation = physiology.belt_variation(recording, clock, cautions)
    return convolve(variation, clock.tr, respiratory)


def heart_rate(recording: Recording, clock: RunClock, cautions: list[Caution]) -> np.ndarray:
    """Give beats per minute around each volume, through the cardiac response."""
    rates = physiology.beats_per_minute(recording, clock, cautions)
    return convolve(rates, clock.tr, cardiac)
