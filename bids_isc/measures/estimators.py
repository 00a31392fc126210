"""Inter-subject correlation (ISC): leave-one-out, pairwise and split-half (Hasson et al. 2004; Nastase et al. 2019)."""

import itertools
import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bids_isc._kernels.chunk_loops import over_shared_points
from bids_isc._kernels.correlation_loops import (
    LARGEST_R,
    SMALLEST_NORM,
    fill_square,
    loo_of_draws,
    mean_z,
    pair_products,
    products_with_total,
)
from bids_isc._kernels.lanes import tiles
from bids_isc._kernels.pair_sums import member_sums
from bids_isc.measures.censoring import correlate, count_shared, has_censoring, mean_of_others
from bids_isc.measures.series import batches, measured_points, presence

ESTIMATORS = ("loo", "pairwise", "splithalf")
SUMMARIES = ("mean", "median")
N_SPLITS = 100


def brief(result: Any) -> str:
    """Describe a dataclass by the shapes of its arrays, for printing."""
    arrays = {field.name: getattr(result, field.name) for field in fields(result)}
    shapes = [f"{name}: {values.shape}" for name, values in arrays.items() if isinstance(values, np.ndarray)]
    return f"{type(result).__name__}({', '.join(shapes)})"


@dataclass(frozen=True)
class Estimate:
    """ISC at each location.

    Attributes
    ----------
    r : (locations,)
        The summary of `values`. NaN where fewer than two participants have data.
    values : (participants, pairs or splits, locations)
        Correlations, NaN where a participant is missing. Pairs are ordered as `numpy.triu_indices` orders them.
    n : (locations,)
        The number of participants with data.
    """

    r: np.ndarray
    values: np.ndarray
    n: np.ndarray

    def __repr__(self) -> str:
        return brief(self)


def estimate(chunk: np.ndarray, *, estimator: str, summary: str, random_seed: int = 0) -> Estimate:
    """Estimate ISC at each location of a chunk (Nastase et al. 2019).

    Missing series and censored time points are skipped. `Estimate` states the shapes, and where they are NaN.

    Parameters
    ----------
    chunk : (participants, time, locations)
        See `bids_isc.measures.series`.
    estimator : {"loo", "pairwise", "splithalf"}
        Correlate each participant with the mean of the others, every two participants, or the means of two halves.
    summary : {"mean", "median"}
        The mean is taken over Fisher z.
    random_seed : int
        Chooses the halves, where there are more than `N_SPLITS` ways to split the group.
    """
    present = presence(chunk)
    if estimator == "loo":
        values = loo_values(chunk)
    elif estimator == "pairwise":
        values = pair_values(chunk)
    elif estimator == "splithalf":
        values = _split_values(chunk, halves(len(chunk), random_seed))
    else:
        raise ValueError(f"Unknown estimator {estimator!r}; choose from {', '.join(ESTIMATORS)}.")
    return Estimate(summarize(values, summary), values, present.sum(axis=0))


def group_isc(chunk: np.ndarray, *, estimator: str = "loo", summary: str = "mean") -> np.ndarray:
    """Compute only the group's ISC of a chunk: (locations,), NaN where fewer than two participants have data."""
    return estimate(chunk, estimator=estimator, summary=summary).r


def loo_values(chunk: np.ndarray) -> np.ndarray:
    """Compute leave-one-out ISC: each participant's correlation with the mean of the others (Nastase et al. 2019).

    At each time point, the mean is over the others who have it. Returns (participants, locations), NaN for a missing
    participant, and where the others are missing or cancel out.
    """
    if has_censoring(chunk):
        return correlate(chunk, mean_of_others(chunk))
    return loo_from_sums(row_sums(np.ascontiguousarray(chunk))[np.newaxis], presence(chunk))[0]


def loo_from_pairs(pairs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Work out leave-one-out correlations (participants, locations) from those of `complete_pairs`."""
    return loo_from_sums((member_sums(pairs, len(present)) + present)[np.newaxis], present)[0]


def fisher_z(r: np.ndarray) -> np.ndarray:
    """Apply Fisher's z-transformation (arctanh) to correlations. It is finite at -1 and 1, and NaN stays NaN."""
    r = np.clip(r, -LARGEST_R, LARGEST_R)
    z = np.log((1 + r) / (1 - r))  # several times faster than arctanh
    z /= 2
    return z


def summarize(values: np.ndarray, summary: str) -> np.ndarray:
    """Reduce correlations of shape (..., items, locations) to (..., locations), skipping NaN.

    The result is a correlation: the median, or the mean of Fisher z transformed back. NaN where all items are.
    """
    if summary == "mean":
        stack = np.ascontiguousarray(values, dtype=np.float32).reshape(-1, *values.shape[-2:])
        return np.tanh(mean_z(stack)).reshape(*values.shape[:-2], values.shape[-1])
    if summary != "median":
        raise ValueError(f"Unknown summary {summary!r}; choose from {', '.join(SUMMARIES)}.")
    ordered = np.sort(values, axis=-2)  # NaN goes last
    count = (~np.isnan(ordered)).sum(axis=-2, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-2)
    return np.take_along_axis(ordered, middle, axis=-2).mean(axis=-2)


def row_sums(chunk: np.ndarray) -> np.ndarray:
    """Sum the rows of a chunk's correlation matrices, diagonal included: (participants, locations).

    A row's sum is that series' dot product with the sum of all series. It is zero for a missing series.
    """
    return products_with_total(chunk)


def loo_from_sums(sums: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Compute leave-one-out correlations from each series' dot product with the sum of all series.

    Parameters
    ----------
    sums : (draws, participants, at least as many columns as there are locations)
        These dot products, which are also the row sums of the correlation matrix. Zero for a missing series.
    present : (participants, locations) bool

    Returns
    -------
    (draws, participants, locations) float32
        NaN for a missing participant, and where the others are missing or cancel out.
    """
    return loo_of_draws(sums, present)


def pair_values(chunk: np.ndarray) -> np.ndarray:
    """Compute pairwise ISC (Hasson et al. 2004): every two participants' r over the time points that both have.

    Returns (pairs, locations) float32, NaN where either is missing or the two share too few time points.
    """
    values = np.empty((math.comb(len(chunk), 2), chunk.shape[2]), np.float32)
    measured = measured_points(chunk)
    n_shared = count_shared(measured, measured) if has_censoring(chunk) else None
    for locations, tile in tiles(chunk):
        products = pair_products(tile)
        if n_shared is not None:
            over_shared_points(products, tile, measured, n_shared)
        values[:, locations] = products[:, : locations.stop - locations.start]
    present = presence(chunk)
    if not present.all():
        first, second = np.triu_indices(len(chunk), 1)
        values[~(present[first] & present[second])] = np.nan
    return np.clip(values, -1, 1, out=values)


def complete_pairs(chunk: np.ndarray) -> np.ndarray:
    """Correlate every two participants as `pair_values` does, and fill in those that share too few time points."""
    return fill_pairs(pair_values(chunk), presence(chunk))


def fill_pairs(pairs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Impute, in place, the pairs (pairs, locations) that are NaN although both members are `present`.

    Formulas over all pairs of a group need a value for each. Such a pair gets the Fisher mean of its two members' other
    pairs, and stays NaN if they have none.
    """
    undefined = np.isnan(pairs)
    if not undefined.any():
        return pairs
    first, second = np.triu_indices(len(present), 1)
    undefined &= present[first] & present[second]
    if undefined.any():
        totals = member_sums(fisher_z(pairs), len(present))
        counts = member_sums(np.isfinite(pairs).astype(np.float32), len(present))
        pair, location = np.nonzero(undefined)
        n_known = counts[first[pair], location] + counts[second[pair], location]
        total = totals[first[pair], location] + totals[second[pair], location]
        pairs[pair, location] = np.tanh(total / np.where(n_known > 0, n_known, np.nan))
    return pairs


def square(pairs: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Lay (pairs, locations) and a diagonal (participants, locations) out as symmetric matrices, locations last.

    NaN becomes zero.
    """
    matrix = np.empty((len(diagonal), *diagonal.shape), pairs.dtype)
    fill_square(np.ascontiguousarray(pairs), matrix)
    matrix[np.diag_indices(len(diagonal))] = diagonal
    return matrix


def halves(n_participants: int, random_seed: int) -> np.ndarray:
    """Split a group in two: (splits, participants) bool, every way if there are at most `N_SPLITS`."""
    size = n_participants // 2
    even = n_participants % 2 == 0
    if math.comb(n_participants, size) // (1 + even) > N_SPLITS:
        order = np.tile(np.arange(n_participants), (N_SPLITS, 1))
        return np.random.default_rng(random_seed).permuted(order, axis=1) < size
    chosen = [half for half in itertools.combinations(range(n_participants), size) if not even or half[0] == 0]
    return np.array([np.isin(np.arange(n_participants), half) for half in chosen])


def _split_values(chunk: np.ndarray, splits: np.ndarray) -> np.ndarray:
    values = np.empty((len(splits), chunk.shape[2]), np.float32)
    for part in batches(chunk.shape[2], len(chunk) ** 2):
        values[:, part] = splits_from_pairs(complete_pairs(chunk[..., part]), presence(chunk[..., part]), splits)
    return values


def splits_from_pairs(pairs: np.ndarray, present: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """Compute split-half ISC, the correlation of two halves' means, from pairwise ISC (..., pairs, locations).

    Returns (..., splits, locations), NaN where all of a half is missing.
    """
    first, second = np.triu_indices(len(present), 1)
    pairs = np.nan_to_num(pairs)
    across = (splits[:, first] != splits[:, second]).astype(np.float32) @ pairs
    for half in (splits, ~splits):
        within = (half[:, first] & half[:, second]).astype(np.float32) @ pairs
        norm = half.astype(np.float32) @ present + 2 * within
        across /= np.sqrt(np.where(norm > SMALLEST_NORM, norm, np.nan))
    return np.clip(across, -1, 1)
