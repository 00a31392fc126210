"""Corrections for testing many locations. A location whose p is NaN stays NaN and is not counted."""

import numpy as np
from scipy import special

SMALLEST_P = 1e-300
"""A p that would round to 0 is given as this."""


def fdr(p: np.ndarray, *, any_dependence: bool = False) -> np.ndarray:
    """Adjust p-values of shape (locations,) for the false discovery rate.

    This holds under positive dependence (Benjamini and Hochberg 1995), or under any (Benjamini and Yekutieli 2001).
    """
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    ranks = np.arange(1, len(order) + 1)
    scaled = p[order] * len(order) / ranks * (np.sum(1 / ranks) if any_dependence else 1)
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1)
    return adjusted


def bonferroni(p: np.ndarray) -> np.ndarray:
    """Bound the family-wise error rate of p-values of shape (locations,), under any dependence."""
    return np.minimum(p * np.count_nonzero(~np.isnan(p)), 1)


def max_statistic(observed: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """Give family-wise p of each `observed` value, from each draw's largest (Nichols and Holmes 2002).

    Ties count, the data count as one more draw, and a draw that was undefined everywhere (-inf) does not.
    """
    maxima = np.sort(maxima[maxima > -np.inf])
    reached = len(maxima) - np.searchsorted(maxima, tie_level(observed))
    return np.where(np.isnan(observed), np.nan, (reached + 1) / (len(maxima) + 1))


def tie_level(observed: np.ndarray) -> np.ndarray:
    """Give the lowest value that ties with `observed`, given that both were rounded to float32 on their way."""
    return observed * (1 - 1e-5 * np.sign(observed)) - 1e-6


def z_scores(p: np.ndarray, statistic: np.ndarray, sides: str) -> np.ndarray:
    """Give normal deviates of p-values, finite even at 0 and 1, and signed like the statistic if two-sided."""
    if sides == "two":
        return -special.ndtri(np.clip(p / 2, SMALLEST_P, 0.5)) * np.sign(statistic)
    return -special.ndtri(np.clip(p, SMALLEST_P, 1 - 1e-6))
