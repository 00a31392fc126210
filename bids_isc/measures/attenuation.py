"""How much censoring lowers the correlation of series that are filtered afterwards, and how that is undone.

A filter spreads what a participant lost at censored time points into the time points around them. So two participants
with one response correlate less, even over the time points that both have. The factor is measured on fixed random
series. One that came from the data would share their noise, and would bias the correlations that it divides.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from bids_isc.measures.isc import complete_pairs
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import measured_points, presence, standardize

Filter = Callable[[np.ndarray], np.ndarray]
"""Turns a chunk into a chunk with the same censoring. It is hashable, so that its factors are worked out once."""

_AUTOCORRELATIONS = (0, 0.3, 0.6, 0.9)
_PROBES_AT_ONCE = 16
_N_PROBES = 64
_STRONGEST_ATTENUATION = 0.25  # dividing by less would only blow noise up


def attenuation(chunk: np.ndarray, apply_filter: Filter, lag_one: np.ndarray) -> np.ndarray:
    """Give the factor (pairs, units) by which the chunk's censoring lowers each pair's correlation after a filter.

    It is the mean correlation of an AR(1) series with itself, after each of the two participants' censoring and the
    filter. `lag_one` (units,) is the autocorrelation of that series. Without censoring the factor is 1.
    """
    measured = measured_points(chunk)
    factors = _factors(apply_filter, measured.tobytes(), len(measured))
    weights = [np.interp(np.nan_to_num(lag_one), _AUTOCORRELATIONS, row) for row in np.eye(len(_AUTOCORRELATIONS))]
    return np.maximum(factors @ np.array(weights), _STRONGEST_ATTENUATION).astype(np.float32)


def measured_autocorrelation(chunk: np.ndarray) -> np.ndarray:
    """Give the mean autocorrelation at lag 1 (locations,), over the neighbouring time points that were measured."""
    measured = measured_points(chunk)
    shares = (measured[:, 1:] & measured[:, :-1]).sum(axis=1) / np.maximum(measured.sum(axis=1), 1)
    counts = shares @ presence(chunk)
    return np.einsum("itv,itv->v", chunk[:, 1:], chunk[:, :-1]) / np.where(counts > 0, counts, np.nan)


def disattenuate(pairs: Pairs, factors: np.ndarray) -> Pairs:
    """Undo an `attenuation` of the pairs.

    Dividing each correlation would push the noisy ones to 1, whose Fisher z has no bound. So z is divided instead,
    which leaves correlations above about 0.6 a little too low.
    """
    return Pairs(np.tanh(pairs.z / factors), pairs.present)


@lru_cache(maxsize=8)
def _factors(apply_filter: Filter, measured: bytes, n_participants: int) -> np.ndarray:
    """Measure the factors (pairs, autocorrelations), given the bytes of the measured time points."""
    censored = ~np.frombuffer(measured, bool).reshape(n_participants, -1)
    probes = _probes(censored.shape[1])
    factors = np.zeros((n_participants * (n_participants - 1) // 2, len(probes)))
    for column, series in enumerate(probes):
        for some in np.split(series, _N_PROBES // _PROBES_AT_ONCE, axis=1):
            copies = standardize([some] * n_participants, censored)
            factors[:, column] += np.nan_to_num(complete_pairs(apply_filter(copies)), nan=1).sum(axis=1)
    return factors / _N_PROBES


def _probes(n_times: int) -> np.ndarray:
    """Make the same AR(1) series in every call: (autocorrelations, time, probes)."""
    innovations = np.random.default_rng(0).standard_normal((n_times, _N_PROBES))
    coefficients = np.array(_AUTOCORRELATIONS)[:, np.newaxis]
    probes = np.empty((len(coefficients), n_times, _N_PROBES), np.float32)
    probes[:, 0] = innovations[0] / np.sqrt(1 - np.square(coefficients))
    for time in range(1, n_times):
        probes[:, time] = coefficients * probes[:, time - 1] + innovations[time]
    return probes
