"""The jackknife over participants (Tukey 1958), which leaves each out in turn; and Student's t, on which it is read."""

import numpy as np
from scipy import special

from bids_isc._kernels.pair_sums import member_sums
from bids_isc.measures.estimators import fisher_z


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Count, mean and sum of squared deviations of (items, locations), skipping NaN. NaN with fewer than two items."""
    valid = ~np.isnan(values)
    n = valid.sum(axis=0)
    n = np.where(n > 1, n, np.nan)
    mean = np.nansum(values, axis=0, dtype=float) / n
    return n, mean, np.square(np.where(valid, values - mean, 0)).sum(axis=0)


def two_sided_p(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Compute the two-sided p of Student's t."""
    return 2 * special.stdtr(df, -np.abs(t))


def t_ratio(effect: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Divide an effect by the square root of its variance; NaN where that is NaN or only rounding error."""
    return effect / np.sqrt(np.where(variance > 1e-14, variance, np.nan))


def t_test(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the one-sample t of (items, locations) against zero, skipping NaN, and its degrees of freedom.

    Both are (locations,), and NaN with fewer than two items.
    """
    n, mean, squares = moments(values)
    return t_ratio(mean, squares / (n * (n - 1))), n - 1


def loo_t_test(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run the one-sample t-test on the Fisher z of leave-one-out ISC (participants, locations), skipping NaN.

    It treats them as independent, which they are not (G. Chen et al. 2016). Returns t and its right-sided p, each
    (locations,), and NaN with fewer than two participants.
    """
    t, df = t_test(fisher_z(values))
    return t, special.stdtr(df, -t)


def pair_means_without(pairs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Compute the mean of (pairs, locations) without each participant in turn: (participants, locations).

    NaN for a missing participant, and where fewer than three have data.
    """
    return means_without(member_sums(pairs, len(present)), present)


def means_without(sums: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Do what `pair_means_without` does, given only the sum over each participant's pairs."""
    n = present.sum(axis=0)
    return (sums.sum(axis=0) - 2 * sums) / np.where(present & (n > 2), (n - 1) * (n - 2), np.nan)


def pseudo_values(pairs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Compute jackknife pseudo-values (Tukey 1958) of the mean of (pairs, locations): (participants, locations).

    Their mean is the mean over pairs, and their standard error is the jackknife's.

    They are NaN for a missing participant, and where fewer than three have data.
    """
    without = pair_means_without(pairs, present)
    n, mean, _ = moments(without)
    return n * mean - (n - 1) * without


def variance(without: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the jackknife variance from the estimates (participants, locations) without each participant.

    Returns it and its degrees of freedom, each (locations,). NaN is skipped, and fewer than two estimates give NaN.
    """
    n, _, squares = moments(without)
    return squares * (n - 1) / n, n - 1


def margin(variance: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Compute half the width of a 95% confidence interval."""
    distinct, index = np.unique(df, return_inverse=True)  # the quantile is slow, and few df occur
    return np.sqrt(variance) * special.stdtrit(distinct, 0.975)[index]
