"""Spatial ISC: of response patterns over one region or searchlight (Nastase et al. 2019, figures 4 and 5).

*Patterns* are a chunk (participants, time, points); see `bids_isc.measures.series`. A participant who has fewer than
half of the points is missing. Correlations allow for any other points that they lack, and for censored time points.
"""

from dataclasses import dataclass

import numpy as np

from bids_isc._kernels.chunk_loops import FEWEST_SHARED_POINTS
from bids_isc._kernels.pattern_loops import centre_patterns, products_with_others
from bids_isc.measures.estimators import brief, fisher_z, loo_values, summarize
from bids_isc.measures.series import presence

FEWEST_POINTS = 3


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
    """Keep those `present` series (participants, points) whose participant has at least half the points, and three."""
    count = present.sum(axis=1, keepdims=True)
    return present & (2 * count >= present.any(axis=0).sum()) & (count >= FEWEST_POINTS)


def centred(patterns: np.ndarray) -> np.ndarray:
    """Subtract from each pattern its mean over the participant's points. Censored and flat ones become exactly zero."""
    return centre_patterns(_by_point(patterns), usable_series(presence(patterns))).transpose(1, 2, 0)


def _by_point(patterns: np.ndarray) -> np.ndarray:
    """Lay patterns out as (points, participants, time), in which sums over points take whole series at a time."""
    return np.ascontiguousarray(patterns.transpose(2, 0, 1), np.float32)


def unit_length(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors along the last axis to length 1. Zeros stay."""
    length = np.sqrt(_squared_lengths(vectors))[..., np.newaxis]
    return vectors / np.where(length > 0, length, 1)


def _squared_lengths(vectors: np.ndarray) -> np.ndarray:
    """Sum the squares along the last axis, in the way that is fast for the array's layout."""
    if vectors.strides[-1] == vectors.itemsize:
        return np.vecdot(vectors, vectors)
    return np.einsum("...v,...v->...", vectors, vectors)


def from_products(products: np.ndarray, estimator: str) -> np.ndarray:
    """Compute correlations (participants or pairs, ...) from the dot products (..., participants, participants).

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
    """Divide dot products by the lengths of both vectors, given as their squares. NaN where either is about zero."""
    defined = (left > 0) & (right > 1e-6 * left)
    return np.clip(shared / np.sqrt(np.where(defined, left * right, np.nan)), -1, 1)


def values_over_time(patterns: np.ndarray, estimator: str) -> np.ndarray:
    """Compute spatial ISC (Nastase et al. 2019) of `centred` patterns at each time point.

    Returns (participants or pairs, time), NaN where a participant is missing or censored, or has a flat pattern.
    """
    if estimator == "loo":
        sums, present = products_with_others(_by_point(patterns))
        taking_part = present[present.any(axis=1)]
        if (taking_part == taking_part[:1]).all():
            return correlations(*sums.astype(float))
    return from_products(products_over_time(patterns), estimator)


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
    """Average, for each participant of `own`, the `centred` patterns of those whom they are compared with.

    `members` (own participants, participants) says who those are. At each point and time, the mean is over the members
    who have data. The result has the shape of `own`, and is zero at the points that a participant of `own` lacks.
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
    """Scale each participant's patterns to length 1 over all time points and points. Missing ones become zero."""
    kept = patterns * usable_series(presence(patterns))[:, np.newaxis]
    return unit_length(kept.reshape(len(kept), -1)).reshape(kept.shape)


def vector_values(vectors: np.ndarray, estimator: str) -> np.ndarray:
    """Correlate centred arrays (participants, ...), each flattened into one vector, as in spatiotemporal ISC.

    Entries that are zero, as those of a censored time point are, take no part. Returns (participants or pairs,), NaN
    for a participant who is all zeros.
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
    """Correlate each participant's `centred` patterns with their row of `others`, at every two time points.

    Returns the Fisher mean over participants (time, time), NaN where nobody has both time points.
    """
    total, count = np.zeros((2, own.shape[1], own.shape[1]), np.float32)
    for rows, columns in zip(own, others, strict=True):
        total += fisher_z(unit_length(rows) @ unit_length(columns).T)
        count += np.outer(rows.any(axis=1), columns.any(axis=1))
    return np.tanh(total / np.where(count > 0, count, np.nan))


def over_time(values: np.ndarray) -> np.ndarray:
    """Average correlations (participants or pairs, time) over time as Fisher z, skipping NaN."""
    return summarize(values.T, "mean")
