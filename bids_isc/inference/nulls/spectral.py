"""One-sample tests that need no draws: the null's spread follows from each participant's power spectrum.

Both test the plain mean of the pairwise correlations. Without ISC these are uncorrelated but not
independent: their mean is skewed to the right, and a normal tail would be far too light.
"""

import numpy as np
from scipy import special

from bids_isc.inference.nulls.phase import unit_spectra
from bids_isc.measures.estimators import row_sums
from bids_isc.measures.series import presence


def analytic(chunk: np.ndarray, *, segments: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Match the first three moments that phase randomisation would give with a Pearson III distribution.

    This approximation is this project's own, not a published method. Returns the standardised mean
    correlation and its right-sided p, each (locations,) and NaN with fewer than two participants.
    """
    total, variance, third, _ = _moments(chunk, segments)
    score = total / np.sqrt(variance)
    skew = np.maximum(third / variance**1.5, 1e-3)  # two participants give no skew, where the gamma form fails
    shape = 4 / skew**2
    return score, special.gammaincc(shape, np.maximum(shape + score * np.sqrt(shape), 0))


def effective_df(chunk: np.ndarray, *, segments: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Run the F test of consistency among participants, on the degrees of freedom that autocorrelation leaves.

    A pair's correlation has variance 1 / df, where df follows from the two autocorrelation functions (Bartlett
    1946). The variance of the group's mean series is then set against that of everyone's deviations from it,
    on df and (n - 1) df degrees of freedom, which allows for the dependence among pairs.

    Returns F and its p, each (locations,) and NaN with fewer than two participants.
    """
    total, variance, _, n = _moments(chunk, segments)
    ordered_pairs = np.maximum(n * (n - 1), 1)
    r = np.minimum(total / ordered_pairs, 1 - 1e-7)
    df = 2 * ordered_pairs / variance
    ratio = np.where(np.isnan(df), np.nan, np.maximum(1 + (n - 1) * r, 0) / (1 - r))
    return ratio, special.fdtrc(df, (n - 1) * df, ratio)


def _moments(chunk: np.ndarray, segments: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Compute the sum of all correlations off the diagonal, its variance and third cumulant under the null, and n."""
    spectra, real = unit_spectra(chunk, segments)
    p1, p2, p3 = np.zeros((3, *spectra.shape[1:]))
    for spectrum in spectra:
        power = np.square(spectrum.real, dtype=float) + np.square(spectrum.imag, dtype=float)
        p1 += power
        p2 += power * power
        p3 += power * power * power
    n = presence(chunk).sum(axis=0)
    variance = np.where(real, 2.0, 1.0) @ (p1 * p1 - p2)  # a random sign spreads more than a random phase
    third = np.where(real, 8.0, 2.0) @ (p1 * (p1 * p1 - 3 * p2) + 2 * p3)
    return row_sums(chunk).sum(axis=0) - n, np.where((n > 1) & (variance > 1e-12), variance, np.nan), third, n
