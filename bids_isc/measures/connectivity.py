"""Inter-subject functional correlation (ISFC), and functional connectivity (FC) beside it (Simony et al. 2016).

A *kind* of connectivity says whose targets a participant's seeds are correlated with: the mean of the others
("loo"), each other participant in turn ("pairwise"), or the participant's own ("fc").
"""

import math

import numpy as np

from bids_isc.measures.censoring import has_censoring, mean_of_others, on_shared_points, pair_moments
from bids_isc.measures.estimators import fisher_z, summarize
from bids_isc.measures.series import batches, measured_points, presence, standardize

KINDS = ("loo", "pairwise", "fc")
BATCH_NUMBERS = 2**22
"""The most correlations that are held at a time."""

_SMALLEST_NORM = 1e-5  # below this squared length, a sum of unit series is rounding error


def others(chunk: np.ndarray) -> np.ndarray:
    """Average all other participants' series for each participant, as a chunk. Zero where they lack data or cancel."""
    if has_censoring(chunk):
        means = mean_of_others(chunk)
        return standardize(means, censored=~measured_points(means))
    rest = chunk.sum(axis=0) - chunk
    squares = np.einsum("itv,itv->iv", rest, rest)
    rest *= 1 / np.sqrt(np.where(squares > _SMALLEST_NORM, squares, np.inf))[:, np.newaxis]
    return rest


def products(seeds: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Correlate the series of two chunks, row by row: (participants, seeds, targets), NaN where either is missing."""
    if has_censoring(seeds) or has_censoring(targets):
        seeds, targets = on_shared_points(seeds, targets)
    values = seeds.transpose(0, 2, 1) @ targets
    values[~presence(seeds)] = np.nan
    values.transpose(0, 2, 1)[~presence(targets)] = np.nan
    return values


def ordered_pairs(seeds: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Correlate everyone's seeds with everyone else's targets: (participants, participants, seeds, targets).

    NaN on the participants' diagonal, where either series is missing, and where two share too few time points.
    """
    values = np.tensordot(seeds, targets, (1, 1))
    values[~presence(seeds)] = np.nan
    values[:, :, ~presence(targets)] = np.nan
    values = np.ascontiguousarray(values.transpose(0, 2, 1, 3))
    if has_censoring(seeds) or has_censoring(targets):
        seed_offsets, seed_scales = pair_moments(seeds, measured_points(targets))
        target_offsets, target_scales = pair_moments(targets, measured_points(seeds))
        values -= seed_offsets[..., np.newaxis] * target_offsets.swapaxes(0, 1)[:, :, np.newaxis]
        values *= seed_scales[..., np.newaxis] * target_scales.swapaxes(0, 1)[:, :, np.newaxis]
    values[np.diag_indices(len(seeds))] = np.nan
    return values


def connectivity(
    seeds: np.ndarray, targets: np.ndarray | None = None, *, kind: str, summary: str = "mean"
) -> np.ndarray:
    """Compute the group's matrix of ISFC (Simony et al. 2016) or of functional connectivity.

    Parameters
    ----------
    seeds : (participants, time, seeds)
        A chunk; see `bids_isc.measures.series`.
    targets : (participants, time, targets), optional
        Without them, the seeds are their own targets and the matrix is averaged with its transpose, as the last step.
        The diagonal of ISFC is then ISC.
    kind : {"loo", "pairwise", "fc"}
        Pairs count in both directions, so the order of the participants does not matter.
    summary : {"mean", "median"}
        Over participants or pairs. The mean is taken over Fisher z.

    Returns
    -------
    (seeds, targets) float32
        Missing series are skipped. NaN where none is left.
    """
    if targets is None:
        return symmetric(connectivity(seeds, seeds, kind=kind, summary=summary))
    if kind not in KINDS:
        raise ValueError(f"Unknown kind {kind!r}; choose from {', '.join(KINDS)}.")
    correlate, items = (ordered_pairs, len(seeds) ** 2) if kind == "pairwise" else (products, len(seeds))
    matrix = np.empty((seeds.shape[2], targets.shape[2]), np.float32)
    for columns in batches(targets.shape[2], math.isqrt(items * BATCH_NUMBERS), BATCH_NUMBERS):
        partners = others(targets[..., columns]) if kind == "loo" else targets[..., columns]
        for rows in batches(len(matrix), items * partners.shape[2], BATCH_NUMBERS):
            values = correlate(seeds[..., rows], partners)
            matrix[rows, columns] = summarize(values.reshape(items, -1), summary).reshape(values.shape[-2:])
    return np.clip(matrix, -1, 1, out=matrix)


def individual(seeds: np.ndarray, targets: np.ndarray | None = None, *, kind: str) -> np.ndarray:
    """Compute each participant's or pair's matrix: (participants or pairs, seeds, targets), NaN where missing.

    The arguments are those of `connectivity`. Pairs are ordered as `numpy.triu_indices` orders them, and each is the
    mean of its two directions.
    """
    if targets is None:
        return symmetric(individual(seeds, seeds, kind=kind))
    if kind != "pairwise":
        return products(seeds, others(targets) if kind == "loo" else targets).clip(-1, 1)
    pairs = np.column_stack(np.triu_indices(len(seeds), 1))
    return np.array([products(seeds[pair], targets[pair[::-1]]).mean(axis=0) for pair in pairs]).clip(-1, 1)


def symmetric(matrices: np.ndarray) -> np.ndarray:
    """Average square matrices (..., locations, locations) with their transposes. NaN in either entry gives NaN."""
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def edges(matrices: np.ndarray) -> np.ndarray:
    """Take the entries above the diagonal, row by row: (..., locations, locations) as (..., edges)."""
    size = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], -1).compress(~np.tri(size, dtype=bool).ravel(), axis=-1)


def from_edges(values: np.ndarray, size: int) -> np.ndarray:
    """Build the symmetric matrix of (edges,), with NaN on its diagonal."""
    matrix = np.full((size, size), np.nan)
    first, second = np.triu_indices(size, 1)
    matrix[first, second] = matrix[second, first] = values
    return matrix


def network_means(matrix: np.ndarray, networks: np.ndarray, *, fisher: bool = True) -> np.ndarray:
    """Average a symmetric matrix's edges within and between networks, skipping NaN, over Fisher z if `fisher`.

    `networks` (locations,) numbers them from 0. Returns (networks, networks), NaN where there is no edge.
    """
    known = ~np.isnan(matrix) & ~np.eye(len(matrix), dtype=bool)
    members = np.eye(networks.max() + 1)[networks]
    total = members.T @ np.where(known, fisher_z(matrix) if fisher else matrix, 0) @ members
    count = members.T @ known @ members
    means = total / np.where(count > 0, count, np.nan)
    return np.tanh(means) if fisher else means


def agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compute Pearson's r of patterns (..., edges), which broadcast, over the edges that are NaN in neither.

    Returns (...,), NaN with fewer than three such edges or a constant pattern.
    """
    both = ~(np.isnan(first) | np.isnan(second))
    n = both.sum(axis=-1)
    a = np.where(both, first, 0)
    b = np.where(both, second, 0)
    for values in (a, b):
        values -= (values.sum(axis=-1) / np.maximum(n, 1)).astype(values.dtype)[..., np.newaxis] * both
    spread = np.vecdot(a, a) * np.vecdot(b, b)
    return np.vecdot(a, b) / np.sqrt(np.where((n > 2) & (spread > 1e-20), spread, np.nan))
