"""Patterns of connectivity: how well they replicate, and what they tell of the stimulus (Simony et al. 2016).

A *pattern*, or fingerprint, is the list of a connectivity matrix's edges, without its diagonal.
"""

from collections.abc import Sequence

import numpy as np

from bids_isc.measures.censoring import weighted_means
from bids_isc.measures.isc import summarize
from bids_isc.measures.isfc import agreement, connectivity, edges, individual, products, symmetric

N_SPLITS = 100


def shuffles(n_participants: int, random_seed: int) -> np.ndarray:
    """Give `N_SPLITS` random orders of the participants: (splits, participants)."""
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
    """Tell one participant's classes apart by templates of the others (supplementary note 2).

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
    """Give the mean over true classes of the share of right choices in a `confusion` matrix, and its value by chance.

    The plain share would pass chance for a classifier that always chooses the largest class, as one does whose
    template is the least noisy. Classes without a trial do not count.
    """
    trials = counts.sum(axis=1)
    shares = counts.diagonal()[trials > 0] / trials[trials > 0]
    return (float(shares.mean()), 1 / len(shares)) if len(shares) else (np.nan, np.nan)
