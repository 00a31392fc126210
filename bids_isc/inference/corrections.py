"""Corrections for testing many locations: the false discovery rate, the family-wise error rate, and clusters.

The data and every draw go through the same steps, so the test is as exact as its draws are.
"""

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from bids_isc.inference.estimates import Correction, Excursions

SMALLEST_P = 1e-300
"""A p that would round to 0 is given as this."""


def fdr(p: np.ndarray, *, any_dependence: bool = False) -> np.ndarray:
    """Adjust p-values for the false discovery rate (FDR).

    This agrees with `scipy.stats.false_discovery_control` up to rounding. It does not call it, since p-values from
    draws are fractions that often adjust to exactly the level, where the last digit decides what is significant.

    Parameters
    ----------
    p : (locations,)
        NaN does not count as a test.
    any_dependence : bool
        Control the rate under any dependence (Benjamini and Yekutieli 2001). By default it is controlled under
        independence or positive dependence (Benjamini and Hochberg 1995).

    Returns
    -------
    (locations,)
        Adjusted p-values (q-values), NaN where `p` is.
    """
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    ranks = np.arange(1, len(order) + 1)
    scaled = p[order] * len(order) / ranks * (np.sum(1 / ranks) if any_dependence else 1)
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1)
    return adjusted


def bonferroni(p: np.ndarray) -> np.ndarray:
    """Apply the Bonferroni correction to p-values (locations,), which bounds the family-wise error rate (FWER).

    It holds under any dependence. NaN stays NaN, and does not count as a test.
    """
    return np.minimum(p * np.count_nonzero(~np.isnan(p)), 1)


def adjusted(p: np.ndarray, correction: str) -> np.ndarray:
    """Adjust p-values (locations,) by "fdr", "fdr-by", "bonferroni" or "none". NaN stays, and does not count."""
    if correction in ("fdr", "fdr-by"):
        return fdr(p, any_dependence=correction == "fdr-by")
    return bonferroni(p) if correction == "bonferroni" else p


def strictest_level(correction: Correction, n_tested: int) -> float:
    """Give the uncorrected p that a location needs to be significant, if it is the only one with an effect."""
    factors = {"bonferroni": n_tested, "fdr": n_tested, "fdr-by": n_tested * np.sum(1 / np.arange(1, n_tested + 1))}
    return correction.alpha / float(factors.get(correction.deciding, 1))


def max_statistic(observed: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """Compute family-wise p-values by the maximum statistic (Nichols and Holmes 2002).

    `observed` is (locations,), and `maxima` (draws,) holds each draw's largest value over all locations. Ties count,
    the data count as one more draw, and a draw that was undefined everywhere (-inf) does not. Returns (locations,), NaN
    where `observed` is.
    """
    maxima = np.sort(maxima[maxima > -np.inf])
    reached = len(maxima) - np.searchsorted(maxima, tie_level(observed))
    return np.where(np.isnan(observed), np.nan, (reached + 1) / (len(maxima) + 1))


def tie_level(observed: np.ndarray) -> np.ndarray:
    """Find the lowest value that ties with `observed`, given that both were rounded to float32 on their way."""
    return observed * (1 - 1e-5 * np.sign(observed)) - 1e-6


def z_scores(p: np.ndarray, statistic: np.ndarray, sides: str) -> np.ndarray:
    """Convert p-values to z-scores, finite even at 0 and 1, and signed like a two-sided statistic. NaN stays NaN."""
    if sides == "two":
        return -special.ndtri(np.clip(p / 2, SMALLEST_P, 0.5)) * np.sign(statistic)
    return -special.ndtri(np.clip(p, SMALLEST_P, 1 - 1e-6))


def standardized(statistics: np.ndarray) -> np.ndarray:
    """Put each location of a (1 + draws, locations) table on the scale of its own null, with zero where undefined.

    The mean and the standard deviation are taken over the data and the draws alike.
    """
    valid = np.isfinite(statistics) & np.isfinite(statistics[0])
    count = np.maximum(valid.sum(axis=0), 1)
    heights = np.where(valid, statistics, 0)
    heights -= valid * (heights.sum(axis=0, dtype=float) / count).astype(heights.dtype)
    heights /= np.sqrt(np.maximum(np.square(heights).sum(axis=0, dtype=float) / count, 1e-12))
    return heights


def excursions(statistics: np.ndarray, threshold: float, sides: str) -> Excursions:
    """Keep the entries of a (1 + draws, locations) table that pass the cluster-forming threshold.

    `threshold` is a tail probability of the normal distribution, on the scale of `standardized`, where NaN counts as 0.
    """
    heights = standardized(statistics)
    if sides == "two":
        draw, location = np.nonzero(np.abs(heights) > -special.ndtri(threshold / 2))
    else:
        draw, location = np.nonzero(heights > -special.ndtri(threshold))
    return Excursions(draw.astype(np.int32), location.astype(np.int32), heights[draw, location].astype(np.float32))


def join(parts: list[Excursions], widths: list[int]) -> Excursions:
    """Join the excursions of consecutive chunks of the given widths."""
    starts = np.cumsum([0, *widths[:-1]], dtype=np.int32)
    moved = [part._replace(location=part.location + start) for part, start in zip(parts, starts, strict=True)]
    return Excursions(*(np.concatenate(field) for field in zip(*moved, strict=True)))


def label(locations: np.ndarray, signs: np.ndarray, adjacency: sparse.csr_array) -> np.ndarray:
    """Number the clusters among `locations`, from 0: neighbours belong together if their `signs` agree."""
    edges = adjacency[locations][:, locations].tocoo()
    edges.data = (edges.data != 0) & (signs[edges.row] == signs[edges.col])
    edges.eliminate_zeros()
    return connected_components(edges, directed=False)[1]


def cluster_p(found: Excursions, n_draws: int, adjacency: sparse.sparray, statistic: str) -> np.ndarray:
    """Compute family-wise p-values of cluster extent or cluster mass (Bullmore et al. 1999; Nichols and Holmes 2002).

    Returns (locations,): the p of the cluster around each location, and 1 outside clusters. It is never NaN.

    Parameters
    ----------
    found : Excursions
        Of all locations.
    n_draws : int
    adjacency : (locations, locations) sparse
        Non-zero between neighbours.
    statistic : {"cluster-extent", "cluster-mass"}
        A cluster's number of locations, or the sum of their heights.
    """
    adjacency = sparse.csr_array(adjacency)
    order = np.argsort(found.draw, kind="stable")
    per_draw = np.split(order, np.searchsorted(found.draw[order], np.arange(1, n_draws + 1)))

    def sizes(entries: np.ndarray) -> np.ndarray:
        if not len(entries):
            return np.zeros(0)
        heights = found.height[entries]
        labels = label(found.location[entries], heights > 0, adjacency)
        return np.bincount(labels, np.abs(heights) if statistic == "cluster-mass" else None)[labels].astype(float)

    largest = np.array([sizes(entries).max(initial=0) for entries in per_draw[1:]])
    p = np.ones(adjacency.shape[0])
    p[found.location[per_draw[0]]] = max_statistic(sizes(per_draw[0]), largest)
    return p
