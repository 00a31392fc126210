"""Patterns of connectivity: their split-half reliability, classification and networks (Simony et al. 2016).

A *pattern*, or fingerprint, is the list of a connectivity matrix's edges, without its diagonal.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_limits

from bids_isc.measures.censoring import weighted_means
from bids_isc.measures.connectivity import agreement, connectivity, edges, individual, products, symmetric
from bids_isc.measures.estimators import summarize

N_SPLITS = 100

N_COMPONENTS = 100
DICE_TOLERANCE = 0.02
"""Overlaps this close to the best count as tied."""
_POWER_STEPS = 3
_N_STARTS = 10


def shuffles(n_participants: int, random_seed: int) -> np.ndarray:
    """Draw `N_SPLITS` random orders of the participants: (splits, participants)."""
    return np.random.default_rng(random_seed).permuted(np.tile(np.arange(n_participants), (N_SPLITS, 1)), axis=1)


def replication(chunk: np.ndarray, orders: np.ndarray, size: int, *, estimator: str, summary: str) -> np.ndarray:
    """Correlate the patterns of two separate groups: the first `size` participants of each order, and the next.

    Returns (2, splits): for ISFC, then for FC. NaN where the groups share fewer than three edges.
    """
    within = edges(individual(chunk, kind="fc"))
    agreements = np.empty((2, len(orders)))
    for split, order in enumerate(orders):
        halves = order[:size], order[size : 2 * size]
        agreements[0, split] = agreement(
            *(edges(connectivity(chunk[half], kind=estimator, summary=summary)) for half in halves)
        )
        agreements[1, split] = agreement(*(summarize(within[half], summary) for half in halves))
    return agreements


def classify(held_out: int, classes: Sequence[np.ndarray], *, summary: str) -> np.ndarray:
    """Classify one participant's data by templates of the others (Simony et al. 2016, supplementary note 2).

    For ISFC, the participant's series are correlated with the others' mean series in each candidate class, and the
    pattern is compared with the others' ISFC in that class. For FC, their own pattern is compared with the others'.
    A class that the participant lacks gives up someone else, so that no template's size betrays the true class.

    Parameters
    ----------
    held_out : int
        The participant, who is in no template and in no mean series.
    classes : sequence of (participants, time, regions)
        Chunks of one shape, such as conditions or intervals. Whoever lacks a class is all zeros in it.
    summary : {"mean", "median"}

    Returns
    -------
    (2, classes) int
        By ISFC and by FC, the class chosen for each true one; -1 where the participant or all templates lack the data.
    """
    held_out_series = np.array([chunk[held_out] for chunk in classes])
    own_fc = edges(individual(held_out_series, kind="fc"))
    likeness = np.full((2, len(classes), len(classes)), np.nan)
    for candidate, chunk in enumerate(classes):
        having = np.flatnonzero(chunk.any(axis=(1, 2)))
        rest = chunk[np.setdiff1d(having, held_out if held_out in having else np.roll(having, -held_out)[:1])]
        if not len(rest):
            continue
        mean = weighted_means(rest, np.ones((1, len(rest)), bool))[0]
        crossed = edges(symmetric(products(held_out_series, np.broadcast_to(mean, held_out_series.shape))))
        likeness[0, :, candidate] = agreement(crossed, edges(connectivity(rest, kind="loo", summary=summary)))
        likeness[1, :, candidate] = agreement(own_fc, edges(connectivity(rest, kind="fc", summary=summary)))
    return np.where(np.isnan(likeness).all(axis=2), -1, np.nan_to_num(likeness, nan=-np.inf).argmax(axis=2))


def confusion(chosen: np.ndarray) -> np.ndarray:
    """Count choices (participants, classes) as (true class, chosen class), skipping -1."""
    return (chosen[..., np.newaxis] == np.arange(chosen.shape[1])).sum(axis=0)


def balanced_accuracy(counts: np.ndarray) -> tuple[float, float]:
    """Compute the balanced accuracy of a `confusion` matrix (classes, classes), and its chance level.

    The plain share would pass chance for a classifier that always chooses the largest class, as one does whose
    template is the least noisy. Classes without a trial do not count.

    Balanced accuracy is the mean over true classes of the share of right choices. Both are NaN without any trial.
    """
    trials = counts.sum(axis=1)
    shares = counts.diagonal()[trials > 0] / trials[trials > 0]
    return (float(shares.mean()), 1 / len(shares)) if len(shares) else (np.nan, np.nan)


def leading_rows(multiply: Callable[[np.ndarray], np.ndarray], size: int, random_seed: int) -> np.ndarray:
    """Project a symmetric matrix's rows onto its leading `N_COMPONENTS` eigenvectors: (size, components).

    Distances between rows lose only what lies outside that span, and nothing in a matrix no larger than it. The
    span is found by subspace iteration, so the matrix is known only through `multiply`, which
    takes (size, components) and returns the product.
    """
    rows = np.random.default_rng(random_seed).standard_normal((size, min(size, N_COMPONENTS)), np.float32)
    for _ in range(_POWER_STEPS + 1):
        rows = multiply(linalg.qr(rows, mode="economic")[0])
    return rows


def k_means(rows: np.ndarray, k: int, random_seed: int) -> np.ndarray:
    """Cluster rows (locations, features) without NaN by Euclidean k-means, the best of ten starts.

    Returns (locations,). Clusters count from 0, the largest first.
    """
    from sklearn.cluster import KMeans

    with threadpool_limits(1, "openmp"):  # sums over several threads round differently from run to run
        labels = KMeans(k, n_init=_N_STARTS, random_state=random_seed % 2**32).fit_predict(rows)
    return np.argsort(np.argsort(-np.bincount(labels, minlength=k), kind="stable"))[labels]


def dice(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compute the Dice coefficient (Dice 1945) of each cluster of one labelling with its partner in another.

    Labels are (locations,) and count from 0. Clusters are matched one to one, for the highest total. Returns
    (clusters,).
    """
    k = max(first.max(), second.max()) + 1
    shared = np.bincount(first * k + second, minlength=k * k).reshape(k, k)
    overlap = 2 * shared / np.maximum(np.add.outer(shared.sum(axis=1), shared.sum(axis=0)), 1)
    return overlap[optimize.linear_sum_assignment(overlap, maximize=True)]


def best_count(counts: np.ndarray, overlaps: np.ndarray) -> int:
    """Choose the number of clusters with the best mean overlap.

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
