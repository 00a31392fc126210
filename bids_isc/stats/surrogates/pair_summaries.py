"""Summarise the pairs of many draws, a few pairs at a time, so that a mean never needs all of them at once."""

from collections.abc import Iterable, Iterator

import numpy as np

from bids_isc.measures.isc import N_SPLITS, mean_z, splits_from_pairs, summarize

_BATCH = 48


def pair_batches(n_participants: int, length: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the first and second members of all pairs, in order; fewer at a time if each takes a great `length`."""
    first, second = np.triu_indices(n_participants, 1)
    size = min(_BATCH, max(2**16 // length, 4))
    for start in range(0, len(first), size):
        yield first[start : start + size].copy(), second[start : start + size].copy()


def numbers_held(n_participants: int, estimator: str, summary: str) -> int:
    """Tell how many numbers `summarize_pairs` holds for each draw and location."""
    if (estimator, summary) == ("pairwise", "mean"):
        return _BATCH
    return max(n_participants * (n_participants - 1), 2 * N_SPLITS)


def summarize_pairs(
    values: Iterable[np.ndarray], present: np.ndarray, summary: str, splits: np.ndarray | None = None
) -> np.ndarray:
    """Give the group's pairwise ISC in each draw, or its split-half ISC if `splits` are given.

    Parameters
    ----------
    values : iterable of (draws, pairs, at least as many columns as there are locations)
        Correlations for each of `pair_batches`; zero where a participant is missing.
    present : (participants, locations) bool
    summary : {"mean", "median"}
    splits : (splits, participants) bool, optional

    Returns
    -------
    (draws, locations), NaN where fewer than two participants have data.
    """
    n = present.sum(axis=0)
    width = present.shape[1]
    if splits is None and summary == "mean":
        total = sum(mean_z(batch)[:, :width] * np.float64(batch.shape[1]) for batch in values)
        return np.tanh(total / np.where(n > 1, n * (n - 1) / 2, np.nan))
    pairs = np.concatenate([batch[..., :width] for batch in values], axis=1)
    if splits is not None:
        return summarize(splits_from_pairs(pairs, present, splits), summary)
    first, second = np.triu_indices(len(present), 1)
    pairs[:, ~(present[first] & present[second])] = np.nan
    return summarize(pairs, summary)
