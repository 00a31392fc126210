"""ISC of response patterns over the points of one region or searchlight (Nastase et al. 2019, figures 4 and 5).

*Patterns* are a chunk (participants, time, points); see `bids_isc.measures.series`. A participant who has fewer than
half of the points is missing. Correlations allow for any other points that they lack, and for censored time points.
"""

from dataclasses import dataclass

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc.measures.brief import brief
from bids_isc.measures.censoring import FEWEST_SHARED_POINTS
from bids_isc.measures.estimators import fisher_z, loo_values, summarize
from bids_isc.measures.series import presence

FEWEST_POINTS = 3
_FLAT = 1e-8  # of the usual squared length: below it, a pattern is rounding error


@dataclass(frozen=True)
class SpatialEstimate:
    """Pattern correlation at each time point or event.

    Attributes
    ----------
    r : (time,)
        The summary of `values`.
    values : (participants or pairs, time)
        NaN where a participant is missing or censored, or has a flat pattern.
    matrix : (time, time) or None
        The participants' patterns at the row's time against the others' at the column's. Its diagonal is the
        leave-one-out Fisher mean.
    """

    r: np.ndarray
    values: np.ndarray
    matrix: np.ndarray | None = None

    def __repr__(self) -> str:
        return brief(self)


def usable_series(present: np.ndarray) -> np.ndarray:
    """Tell which of the `present` series (participants, points) take part: those of whoever has half, and three."""
    count = present.sum(axis=1, keepdims=True)
    return present & (2 * count >= present.any(axis=0).sum()) & (count >= FEWEST_POINTS)


def centred(patterns: np.ndarray) -> np.ndarray:
    """Give each pattern less its mean over the participant's points. Censored and flat ones become exactly zero."""
    return _centred(_by_point(patterns), usable_series(presence(patterns))).transpose(1, 2, 0)


def _by_point(patterns: np.ndarray) -> np.ndarray:
    """Lay patterns out as (points, participants, time), in which sums over points take whole series at a time."""
    return np.ascontiguousarray(patterns.transpose(2, 0, 1), np.float32)


@compiled
def _centred(by_point: np.ndarray, present: np.ndarray) -> np.ndarray:
    n_points, n_participants, n_times = by_point.shape
    result = np.empty_like(by_point)
    for i in range(n_participants):
        mean = np.zeros(n_times, np.float32)
        before = np.zeros(n_times, np.float32)
        after = np.zeros(n_times, np.float32)
        for point in range(n_points):
            weight = np.float32(present[i, point])
            for t in range(n_times):
                mean[t] += by_point[point, i, t] * weight
                before[t] += by_point[point, i, t] * by_point[point, i, t]
        mean /= np.float32(max(present[i].sum(), 1))
        for point in range(n_points):
            weight = np.float32(present[i, point])
            for t in range(n_times):
                value = (by_point[point, i, t] - mean[t]) * weight
                result[point, i, t] = value
                after[t] += value * value
        for flat in np.flatnonzero((after > 0) & (after <= _FLAT * before.mean())):
            result[:, i, flat] = 0
    return result


def unit_length(vectors: np.ndarray) -> np.ndarray:
    """Give vectors along the last axis at length 1. Zeros stay."""
    length = np.sqrt(_squared_lengths(vectors))[..., np.newaxis]
    return vectors / np.where(length > 0, length, 1)


def _squared_lengths(vectors: np.ndarray) -> np.ndarray:
    """Sum the squares along the last axis, in the way that is fast for the array's layout."""
    if vectors.strides[-1] == vectors.itemsize:
        return np.vecdot(vectors, vectors)
    return np.einsum("...v,...v->...", vectors, vectors)


def from_products(products: np.ndarray, estimator: str) -> np.ndarray:
    """Give correlations (participants or pairs, ...) from the dot products (..., participants, participants).

    The vectors must be centred. One of length zero is missing, and gives NaN.
    """
    products = products.astype(float)
    squares = np.diagonal(products, axis1=-2, axis2=-1)
    if estimator == "pairwise":
        first, second = np.triu_indices(products.shape[-1], 1)
        shared = products[..., first, second]
        left = squares[..., first]
        right = squares[..., second]
    elif estimator == "loo":
        rows = products.sum(axis=-1)
        shared = rows - squares
        left = squares
        right = rows.sum(axis=-1, keepdims=True) - 2 * rows + squares
    else:
        raise ValueError(f"Patterns have no estimator {estimator!r}; choose loo or pairwise.")
    return np.moveaxis(correlations(shared, left, right), -1, 0)


def correlations(shared: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Divide products by the lengths of both vectors, given as their squares."""
    defined = (left > 0) & (right > 1e-6 * left)
    return np.clip(shared / np.sqrt(np.where(defined, left * right, np.nan)), -1, 1)


def values_over_time(patterns: np.ndarray, estimator: str) -> np.ndarray:
    """Correlate `centred` patterns at each time point: (participants or pairs, time)."""
    if estimator == "loo":
        sums, present = _against_others(_by_point(patterns))
        taking_part = present[present.any(axis=1)]
        if (taking_part == taking_part[:1]).all():
            return correlations(*sums.astype(float))
    return from_products(products_over_time(patterns), estimator)


@compiled
def _against_others(by_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each pattern's product with the others' sum and the squared lengths of both, and who has each point."""
    n_points, n_participants, n_times = by_point.shape
    shared = np.zeros((n_participants, n_times), np.float32)
    left = np.zeros_like(shared)
    right = np.zeros_like(shared)
    present = np.zeros((n_participants, n_points), np.bool_)
    for point in range(n_points):
        total = np.zeros(n_times, np.float32)
        for i in range(n_participants):
            for t in range(n_times):
                total[t] += by_point[point, i, t]
        for i in range(n_participants):
            for t in range(n_times):
                value = by_point[point, i, t]
                others = total[t] - value
                shared[i, t] += value * others
                left[i, t] += value * value
                right[i, t] += others * others
            for t in range(n_times):
                if by_point[point, i, t] != 0:
                    present[i, point] = True
                    break
    return np.stack((shared, left, right)), present


def products_over_time(patterns: np.ndarray) -> np.ndarray:
    """Multiply `centred` patterns at each time point: (time, participants, participants).

    Where two participants lack different points, their product is raised by the factor by which that lowered it.
    """
    by_time = np.ascontiguousarray(patterns.swapaxes(0, 1))
    products = by_time @ by_time.swapaxes(1, 2)
    present = presence(patterns).astype(np.float32)
    if not present.all():
        n_shared = present @ present.T
        n_points = n_shared.diagonal()
        products *= np.sqrt(np.outer(n_points, n_points)) / np.maximum(n_shared, 1)
    return products


def pattern_means(patterns: np.ndarray, members: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Average the `centred` patterns of each of `own`'s counterparts, over the points that `own` has.

    `members` (own participants, participants) says who counts. At each point and time, the mean is over the members
    who have data.
    """
    weights = members.astype(np.float32)
    means = np.tensordot(weights, patterns, 1)
    present = patterns.any(axis=1)
    own_points = np.asarray(own.any(axis=1))
    if present.all() and own_points.all():
        return means
    means /= np.maximum(np.tensordot(weights, (patterns != 0).astype(np.float32), 1), 1)
    return centred(means * own_points[:, np.newaxis])


def trajectories(patterns: np.ndarray) -> np.ndarray:
    """Give a chunk in which each participant who takes part has length 1 over all time points and points."""
    kept = patterns * usable_series(presence(patterns))[:, np.newaxis]
    return unit_length(kept.reshape(len(kept), -1)).reshape(kept.shape)


def vector_values(vectors: np.ndarray, estimator: str) -> np.ndarray:
    """Correlate centred arrays (participants, ...), each taken as one vector: (participants or pairs,).

    Entries that are zero, as those of a censored time point are, take no part.
    """
    flat = vectors.reshape(len(vectors), -1)
    measured = flat != 0
    taking_part = measured[measured.any(axis=1)]
    if (taking_part == taking_part[:1]).all():
        return from_products(flat @ flat.T, estimator)
    if estimator == "loo":
        return loo_values(unit_length(flat)[..., np.newaxis])[:, 0]
    weights = measured.astype(np.float32)
    n_shared = weights @ weights.T
    n_shared[n_shared < FEWEST_SHARED_POINTS] = np.nan
    sums = flat @ weights.T
    variances = np.square(flat) @ weights.T - np.square(sums) / n_shared
    variances[variances <= 0] = np.nan
    r = (flat @ flat.T - sums * sums.T / n_shared) / np.sqrt(variances * variances.T)
    return np.clip(r[np.triu_indices(len(flat), 1)], -1, 1)


def matched_values(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Correlate each `centred` pattern with its counterpart in `others`: (participants, time), NaN for zeros."""
    lengths = np.vecdot(own, own) * np.vecdot(others, others)
    return np.clip(np.vecdot(own, others) / np.sqrt(np.where(lengths > 0, lengths, np.nan)), -1, 1)


def time_by_time(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Correlate each one's `centred` patterns with those in `others` at all times: (time, time), Fisher mean."""
    total, count = np.zeros((2, own.shape[1], own.shape[1]), np.float32)
    for rows, columns in zip(own, others, strict=True):
        total += fisher_z(unit_length(rows) @ unit_length(columns).T)
        count += np.outer(rows.any(axis=1), columns.any(axis=1))
    return np.tanh(total / np.where(count > 0, count, np.nan))


def over_time(values: np.ndarray) -> np.ndarray:
    """Give the Fisher mean of (participants or pairs, time) over time, skipping NaN."""
    return summarize(values.T, "mean")
