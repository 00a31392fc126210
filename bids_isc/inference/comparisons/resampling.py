"""Subject-wise bootstraps and sign flips (G. Chen et al. 2016), which only reweight values already computed."""

from collections.abc import Callable

import numpy as np

from bids_isc._kernels.median_loops import weighted_medians
from bids_isc._kernels.pair_sums import quadratic_forms
from bids_isc.inference.comparisons.pair_medians import pair_medians
from bids_isc.measures.estimators import fisher_z
from bids_isc.measures.series import batches

_MANY_PARTICIPANTS = 48
"""From here on, a table of each pair's weight in each draw costs more than it saves."""


def bootstrap_counts(n_participants: int, n_draws: int, random_seed: int) -> np.ndarray:
    """Tell how often each participant is drawn: (1 + draws, participants), all ones in draw 0."""
    counts = np.random.default_rng(random_seed).multinomial(
        n_participants, [1 / n_participants] * n_participants, n_draws
    )
    return np.vstack([np.ones(n_participants), counts]).astype(np.uint8)


def random_signs(n_items: int, n_draws: int, random_seed: int, *, symmetric: bool = False) -> tuple[np.ndarray, int]:
    """Draw distinct signs (1 + draws, items), all positive in draw 0, and count all that there are.

    `symmetric` says that flipping every sign leaves the statistic as it is, which halves their number.
    """
    free = n_items - symmetric
    generator = np.random.default_rng(random_seed)
    flips: np.ndarray
    if free > 60:  # too many for a draw to come twice
        flips = generator.integers(2, size=(n_draws + 1, n_items), dtype=np.int8)
        flips[0] = 0
    else:
        codes = np.r_[0, 1 + generator.choice(2**free - 1, min(n_draws, 2**free - 1), replace=False)]
        flips = np.unpackbits(
            codes.astype("<u8")[:, np.newaxis].view(np.uint8), axis=1, count=n_items, bitorder="little"
        )
    return 1 - 2 * flips.astype(np.int8), 2**free


def of_pairs(draws: np.ndarray) -> np.ndarray:
    """Multiply each pair's two entries: (draws, participants) to (draws, pairs).

    A participant drawn twice makes no pair with itself, since only distinct participants are paired.
    """
    first, second = np.triu_indices(draws.shape[1], 1)
    columns = draws.T.astype(np.float32)
    return (columns[first] * columns[second]).T


def of_unlike_pairs(draws: np.ndarray) -> np.ndarray:
    """Tell whether each pair's two entries differ: (draws, participants) to (draws, pairs)."""
    first, second = np.triu_indices(draws.shape[1], 1)
    return draws[:, first] != draws[:, second]


def weighted_summaries(
    values: np.ndarray, draws: np.ndarray, weigh: Callable[[np.ndarray], np.ndarray], summary: str
) -> np.ndarray:
    """Summarise correlations once for each draw's weights.

    Parameters
    ----------
    values : (items, locations)
        Correlations; NaN is skipped.
    draws : (draws, ...)
    weigh : callable
        Turns some of `draws` into whole-number weights (draws, items).
    summary : {"mean", "median"}

    Returns
    -------
    (draws, locations), NaN where no value has weight.
    """
    if weigh is of_pairs and draws.shape[1] >= _MANY_PARTICIPANTS:
        if summary == "median":
            return pair_medians(values, draws, *np.triu_indices(draws.shape[1], 1))
        return _pair_means(values, draws, draws)
    if weigh is of_unlike_pairs and draws.shape[1] >= _MANY_PARTICIPANTS and summary == "median":
        return pair_medians(values, draws, *np.triu_indices(draws.shape[1], 1), unlike=True)
    out = np.empty((len(draws), values.shape[1]), np.float32)
    valid = ~np.isnan(values)
    if summary == "median":
        order = np.argsort(np.ascontiguousarray(values.T), axis=1)
    else:
        z = np.where(valid, fisher_z(values), 0)
        counted = (valid[:, :1] if valid.all() else valid).astype(np.float32)
    for part in batches(len(draws), len(values)):
        weights = weigh(draws[part])
        if summary == "median":
            out[part] = weighted_medians(values, order, valid.sum(axis=0), np.ascontiguousarray(weights.T, np.int32)).T
        else:
            weights = weights.astype(np.float32, copy=False)
            total = weights @ counted
            np.tanh(np.divide(weights @ z, np.where(total > 0, total, np.nan), out=out[part]), out=out[part])
    return out


def _pair_means(values: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Sum the pairs' Fisher z times both members' `weights`, over the same sum of `counts`, as a correlation."""
    z = fisher_z(values)
    missing = np.isnan(z)
    if missing.any():
        z[missing] = 0
        total = quadratic_forms(~missing, counts)
    else:
        counts = counts.astype(float)
        total = (np.square(counts.sum(axis=1, keepdims=True)) - np.square(counts).sum(axis=1, keepdims=True)) / 2
    return np.tanh(quadratic_forms(z, weights) / np.where(total > 0, total, np.nan), dtype=np.float32)


def bootstrap(values: np.ndarray, *, counts: np.ndarray, estimator: str, summary: str) -> np.ndarray:
    """Run the subject-wise bootstrap (G. Chen et al. 2016) on ISC (participants or pairs, locations), skipping NaN.

    Returns (1 + draws, locations): ISC, and then each resample's ISC minus the observed one (Hall and Wilson 1991). A
    resample without any value is NaN. `counts` comes from `bootstrap_counts`.
    """
    table = weighted_summaries(values, counts, of_pairs if estimator == "pairwise" else np.asarray, summary)
    table[1:] -= table[0]
    return table


def sign_flips(values: np.ndarray, *, signs: np.ndarray, estimator: str, summary: str) -> np.ndarray:
    """Compute ISC with each participant's value, or all of their pairs, times their sign (G. Chen et al. 2016).

    `values` is (participants or pairs, locations), and `signs` (1 + draws, participants). NaN is skipped. Returns (1 +
    draws, locations), NaN where all values are.
    """
    if (estimator, summary) == ("pairwise", "mean"):
        return _pair_means(values, signs, np.ones_like(signs[:1]))
    if estimator == "pairwise" and signs.shape[1] >= _MANY_PARTICIPANTS:
        return _flipped_pair_medians(values, signs)

    def choose(draws: np.ndarray) -> np.ndarray:
        positive = (of_pairs(draws) if estimator == "pairwise" else draws) > 0
        return np.hstack([positive, ~positive])

    return weighted_summaries(np.vstack([values, -values]), signs, choose, summary)


def _flipped_pair_medians(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """List each pair with either sign, and let every draw count one of the two.

    The negated value counts where the members' signs differ, and the value itself where the first member's sign
    differs from the opposite of the second's.
    """
    n_participants = signs.shape[1]
    first, second = np.triu_indices(n_participants, 1)
    positive_then_negative = np.hstack([signs > 0, signs < 0])
    opposite_of_second = n_participants + second
    return pair_medians(
        np.vstack([values, -values]),
        positive_then_negative,
        np.concatenate([first, first]),
        np.concatenate([opposite_of_second, second]),
        unlike=True,
    )
