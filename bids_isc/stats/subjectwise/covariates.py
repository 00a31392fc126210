"""ISC against a score of each participant, tested by handing the scores to other participants.

The draws are rows of rearranged scores, the first as observed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bids_isc.measures.isc import fisher_z
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches
from bids_isc.stats.results import Effect
from bids_isc.stats.subjectwise import jackknife
from bids_isc.stats.subjectwise.permutation import centred


def loo_correlations(pairs: Pairs, *, scores: np.ndarray, centre: bool = False) -> np.ndarray:
    """Pearson's correlation of leave-one-out z with each row of `scores`: (rows, locations)."""
    z = fisher_z(pairs.estimate("loo", "mean").values)
    table = _correlations(z, scores, np.asarray)
    return centred(table) if centre else table


def similarity_correlations(pairs: Pairs, *, scores: np.ndarray, model: str, centre: bool = False) -> np.ndarray:
    """Spearman's correlation of pairwise ISC with the similarity of the pairs' scores (Finn et al. 2020).

    Parameters
    ----------
    pairs : Pairs
    scores : (rows, participants)
    model : {"nearest", "annakarenina"}
        Two participants are alike if their scores' ranks are close, or if the mean of their ranks is high.
    centre : bool
        See `permutation.centred`.

    Returns
    -------
    (rows, locations). Where participants are missing, their pairs are dropped from the model's ranks.
    """
    from scipy.stats import rankdata  # slow to import, and needed by this test alone

    ranks = np.where(np.isnan(pairs.values), np.nan, rankdata(np.nan_to_num(pairs.values, nan=2), axis=0))
    first, second = np.triu_indices(pairs.n_participants, 1)
    score_ranks = rankdata(scores[0])
    i, j = score_ranks[first], score_ranks[second]
    similarity = rankdata(i + j if model == "annakarenina" else -np.abs(i - j))
    # Participants with equal scores are interchangeable, so a pair's two scores decide its rank in every draw.
    levels, level = np.unique(scores[0], return_inverse=True)
    by_level = np.zeros((len(levels), len(levels)))
    by_level[level[first], level[second]] = by_level[level[second], level[first]] = similarity

    def predict(rows: np.ndarray) -> np.ndarray:
        index = np.searchsorted(levels, rows)
        return by_level[index[:, first], index[:, second]]

    table = _correlations(ranks, scores, predict)
    return centred(table) if centre else table


def observed(pairs: Pairs, *, correlations: partial) -> Effect:
    """The correlation in the data as they are, given one of the functions above bound to its draws."""
    return Effect.alone(correlations(pairs, scores=correlations.keywords["scores"][:1], centre=False)[0])


def _correlations(values: np.ndarray, draws: np.ndarray, predict: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Correlate each draw's predictor (items,) with `values` (items, locations), over the items that are not NaN."""
    n, mean, squares = jackknife.moments(values)
    valid, deviations = ~np.isnan(values), np.nan_to_num(values - mean)
    counted = (valid[:, :1] if valid.all() else valid).astype(float)
    out = np.empty((len(draws), values.shape[1]), np.float32)
    for part in batches(len(draws), 2 * max(values.shape)):
        x = predict(draws[part]).astype(float)
        x -= x.mean(axis=1, keepdims=True)
        x /= np.maximum(x.std(axis=1, keepdims=True), 1e-300)
        spread = np.square(x) @ counted - np.square(x @ counted) / n
        out[part] = jackknife.t_ratio(x @ deviations, np.where((n > 2) & (spread > 1e-9), spread * squares, np.nan))
    return out
