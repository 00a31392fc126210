"""How the estimators relate, how reliability grows with the group, and the noise ceiling that repeats give.

All of it follows from one model: each series is a shared response plus noise of its own, with the same
ratio of variances (the signal-to-noise ratio) in everyone. See Nastase et al. (2019), figure 2.

Conversions work element by element on arguments that broadcast, and NaN stays NaN.
"""

import numpy as np
from numpy.typing import ArrayLike

from bids_isc.measures.censoring import correlate
from bids_isc.measures.estimators import pair_values, summarize

SCALES = ("loo", "pairwise", "splithalf", "snr")


def to_pairwise(value: ArrayLike, scale: str, n: ArrayLike) -> np.ndarray:
    """Find the pairwise ISC that gives `value` on one of `SCALES` in a group of `n`. NaN stays NaN."""
    value = np.asarray(value)
    n = np.asarray(n)
    with np.errstate(divide="ignore", invalid="ignore"):
        if scale == "snr":
            return 1 - 1 / (1 + value)
        if scale == "pairwise":
            return value
        # Solve from_pairwise, a quadratic equation, in the form that does not cancel.
        a, b = _sizes(scale, n)
        linear = value * (a + b - 2) / 2
        return value / (np.sqrt(linear**2 + a * b - value**2 * (a - 1) * (b - 1)) - linear)


def from_pairwise(r: ArrayLike, scale: str, n: ArrayLike) -> np.ndarray:
    """Tell what a pairwise ISC of `r` amounts to on one of `SCALES` in a group of `n`. The reverse of `to_pairwise`.

    A negative `r` that no group of this size could have gives -1.
    """
    r = np.asarray(r)
    n = np.asarray(n)
    with np.errstate(divide="ignore", invalid="ignore"):
        if scale == "snr":
            return r / (1 - r)
        if scale == "pairwise":
            return r
        a, b = _sizes(scale, n)
        variances = np.maximum(1 + (a - 1) * r, 0) * np.maximum(1 + (b - 1) * r, 0)
        return np.clip(r * np.sqrt(a * b / variances), -1, 1)


def _sizes(scale: str, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes of the two groups whose means an estimator correlates."""
    if scale not in SCALES:
        raise ValueError(f"Unknown scale {scale!r}; choose from {', '.join(SCALES)}.")
    smaller = np.ones_like(n) if scale == "loo" else n // 2
    return smaller, n - smaller


def mean_reliability(r: ArrayLike, n: ArrayLike) -> np.ndarray:
    """Predict the correlation between the mean responses of two groups of `n` each, at a pairwise ISC of `r`.

    This is the Spearman-Brown formula (Spearman 1910; Brown 1910), and also the share of a group mean's variance that
    is the shared response.
    """
    return from_pairwise(r, "splithalf", 2 * np.asarray(n))


def size_for_reliability(r: ArrayLike, reliability: float) -> np.ndarray:
    """Find the smallest group whose `mean_reliability` reaches `reliability`; infinite unless `r` is positive."""
    r = np.asarray(r, dtype=float)
    with np.errstate(divide="ignore"):
        needed = np.ceil(reliability * (1 - r) / ((1 - reliability) * r) - 1e-9)
    return np.where(r <= 0, np.inf, np.maximum(needed, 1))


def between_groups(chunk: np.ndarray, in_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute ISC between two groups, as measured and as corrected for attenuation (Spearman 1904).

    The second divides the first by the geometric mean of the ISC within each group, and so estimates the
    correlation of the two groups' shared responses. Noise cancels only if all three terms correlate means of
    equally many participants. Means of one (pairs) meet that for any group sizes and need no random halves.

    Parameters
    ----------
    chunk : (participants, time, locations)
    in_first : (participants,) bool
        Members of the first group; the others form the second.

    Returns
    -------
    measured, corrected : (locations,)
        `corrected` is NaN unless both groups' ISC is positive. It is a ratio of estimates: it can pass 1, and it
        is unsteady where either group's ISC is near zero.
    """
    pairs = pair_values(chunk)
    first, second = np.triu_indices(len(chunk), 1)
    members = in_first[first].astype(int) + in_first[second]
    second_group, between, first_group = (summarize(pairs[members == count], "mean") for count in range(3))
    defined = (first_group > 0) & (second_group > 0)
    return between, between / np.sqrt(np.where(defined, first_group * second_group, np.nan))


def within_and_between(first: np.ndarray, second: np.ndarray, summary: str) -> tuple[np.ndarray, np.ndarray]:
    """Correlate two presentations to the same participants (Golland et al. 2007).

    Returns
    -------
    within : (participants, locations)
        Each one's first with their own second. NaN where either is missing.
    between : (participants, locations)
        The summary of each one's first with every other participant's second. These are single series too, so the
        two are on one scale.
    """
    others = ~np.eye(len(first), dtype=bool)
    between = [
        summarize(correlate(np.broadcast_to(series, second.shape), second)[rest], summary)
        for series, rest in zip(first, others, strict=True)
    ]
    within = correlate(first, second)
    return within, np.where(np.isnan(within), np.nan, between)


def noise_ceiling(reliability: np.ndarray) -> np.ndarray:
    """Compute the noise ceiling: a perfect model's correlation with one series, given that between two such series.

    It is 0 where `reliability` is negative, and NaN where that is.
    """
    return np.sqrt(np.maximum(reliability, 0))
