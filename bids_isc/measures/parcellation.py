"""Networks as clusters of the rows of a connectivity matrix (Simony et al. 2016)."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_limits

N_COMPONENTS = 100
DICE_TOLERANCE = 0.02
"""Overlaps this close to the best count as tied."""
_POWER_STEPS = 3
_N_STARTS = 10


def leading_rows(multiply: Callable[[np.ndarray], np.ndarray], size: int, random_seed: int) -> np.ndarray:
    """Give a symmetric matrix's rows within the span of its leading `N_COMPONENTS` eigenvectors: (size, components).

    Distances between rows lose only what lies outside that span, and nothing in a matrix no larger than it. The
    span is found by subspace iteration, so the matrix is known only through `multiply`, which
    takes (size, components) and returns the product.
    """
    rows = np.random.default_rng(random_seed).standard_normal((size, min(size, N_COMPONENTS)), np.float32)
    for _ in range(_POWER_STEPS + 1):
        rows = multiply(linalg.qr(rows, mode="economic")[0])
    return rows


def k_means(rows: np.ndarray, k: int, random_seed: int) -> np.ndarray:
    """Give each row's cluster by Euclidean k-means, the best of ten starts.

    Clusters count from 0, the largest first.
    """
    from sklearn.cluster import KMeans

    with threadpool_limits(1, "openmp"):  # sums over several threads round differently from run to run
        labels = KMeans(k, n_init=_N_STARTS, random_state=random_seed % 2**32).fit_predict(rows)
    return np.argsort(np.argsort(-np.bincount(labels, minlength=k), kind="stable"))[labels]


def dice(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the Dice overlap of each cluster of one labelling with its partner in another, matched one to one."""
    k = max(first.max(), second.max()) + 1
    shared = np.bincount(first * k + second, minlength=k * k).reshape(k, k)
    overlap = 2 * shared / np.maximum(np.add.outer(shared.sum(axis=1), shared.sum(axis=0)), 1)
    return overlap[optimize.linear_sum_assignment(overlap, maximize=True)]


def best_count(counts: np.ndarray, overlaps: np.ndarray) -> int:
    """Give the number of clusters with the best mean overlap.

    Merged networks replicate too, so a tie goes to the larger.
    """
    return int(counts[overlaps >= overlaps.max() - DICE_TOLERANCE].max())


def contiguous(
    labels: np.ndarray, adjacency: sparse.csr_array, extents: np.ndarray, smallest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split clusters into connected regions whose `extents` (locations,) add up to at least `smallest`.

    Returns
    -------
    regions : (locations,)
        From 1, by cluster and then by falling size; 0 in pieces that are too small.
    clusters : (regions,)
        The cluster of each region.
    """
    links = adjacency.tocoo()
    links.data = labels[links.row] == labels[links.col]
    links.eliminate_zeros()
    pieces = connected_components(links, directed=False)[1]
    first = np.unique(pieces, return_index=True)[1]
    sizes = np.bincount(pieces, extents)
    order = np.lexsort((-sizes, labels[first]))
    order = order[sizes[order] >= smallest * (1 - 1e-6)]
    numbers = np.zeros(len(sizes), int)
    numbers[order] = np.arange(1, len(order) + 1)
    return numbers[pieces], labels[first[order]]
