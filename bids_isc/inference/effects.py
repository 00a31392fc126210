"""Effect sizes with 95% confidence intervals over participants.

The intervals say how the effect would vary in other participants who got the same stimulus.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bids_isc.inference import jackknife
from bids_isc.inference.results import Effect
from bids_isc.inference.weights import bootstrap_counts, of_pairs, weighted_summaries
from bids_isc.measures.censoring import has_censoring, overlap_marks
from bids_isc.measures.isc import (
    Estimate,
    comparable_estimate,
    estimate,
    fill_pairs,
    fisher_z,
    pair_values,
    row_sums,
    summarize,
)
from bids_isc.measures.reliability import from_pairwise, to_pairwise
from bids_isc.measures.series import presence

_BOOTSTRAP_DRAWS = 1000


def isc_effect(
    block: np.ndarray, found: Estimate | None = None, *, estimator: str, summary: str, random_seed: int
) -> Effect:
    """ISC (`found`, if it is already estimated) and its interval, which is NaN with fewer than three participants.

    A mean's interval is the jackknife's, on Fisher z. The jackknife fails for a median, whose interval takes
    its width from a percentile bootstrap of the pairs, converted to the estimator's scale. That is too narrow for a
    high leave-one-out ISC, and a bootstrap of those values is too narrow for a low one, so it takes the wider.
    """
    found = found or estimate(block, estimator=estimator, summary=summary, random_seed=random_seed)
    z = fisher_z(found.r)
    if summary == "mean":
        margin = jackknife.margin(*jackknife.variance(_z_without(block, found.values, estimator)))
        return Effect(found.r, np.tanh(z - margin), np.tanh(z + margin))
    counts = bootstrap_counts(len(block), _BOOTSTRAP_DRAWS, random_seed)
    pairs = found.values if estimator == "pairwise" else pair_values(block)
    centre, *ends = fisher_z(from_pairwise(_percentiles(pairs, counts, of_pairs), estimator, found.n))
    low, high = ends + (z - centre)
    if estimator == "loo":
        _, own_low, own_high = fisher_z(_percentiles(found.values, counts, np.asarray))
        low, high = np.minimum(low, own_low), np.maximum(high, own_high)
    return Effect(found.r, *np.where(found.n > 2, np.tanh([low, high]), np.nan))


def _percentiles(values: np.ndarray, counts: np.ndarray, weigh: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The median of the values, and the 2.5th and 97.5th percentile of its bootstrap: (3, locations)."""
    medians = weighted_summaries(values, counts, weigh, "median")
    ordered, defined = np.sort(medians[1:], axis=0), np.count_nonzero(~np.isnan(medians[1:]), axis=0)
    places = (np.array([[0.025], [0.975]]) * defined).astype(int)
    return np.vstack([medians[0], np.take_along_axis(ordered, places, axis=0)])


def _z_without(block: np.ndarray, values: np.ndarray, estimator: str) -> np.ndarray:
    """The Fisher-mean ISC without each participant, as z, kept on the scale of the whole group's size."""
    present = presence(block)
    if estimator == "pairwise":
        return jackknife.pair_means_without(fisher_z(fill_pairs(values.copy(), present)), present)
    # Computing these estimators again without each participant would cost the square of their number. They are
    # close to a function of the mean pairwise r, which the row sums give without each participant at once.
    n = present.sum(axis=0)
    sums = row_sums(block) - present
    if has_censoring(block):
        sums *= (n - 1) / np.maximum(row_sums(overlap_marks(block)) - present, 1e-3)
    mean_r = jackknife.means_without(sums, present)
    z = fisher_z(from_pairwise(mean_r, estimator, n))
    if estimator == "loo":  # what averaging z instead of r adds
        r_without, z_without = ((np.nansum(x, axis=0) - x) / np.maximum(n - 1, 1) for x in (values, fisher_z(values)))
        z += z_without - fisher_z(r_without)
    return z


def condition_effect(a: np.ndarray, b: np.ndarray, *, estimator: str, random_seed: int) -> Effect:
    """ISC in `a` less ISC in `b`, over the participants that have both, and the jackknife's interval."""
    r, without = [], []
    for block in shared_participants(a, b):
        found = comparable_estimate(block, estimator=estimator, summary="mean", random_seed=random_seed)
        r.append(found.r)
        without.append(np.tanh(_z_without(block, found.values, estimator)))
    difference, margin = r[0] - r[1], jackknife.margin(*jackknife.variance(without[0] - without[1]))
    return Effect(difference, difference - margin, difference + margin)


def shared_participants(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two conditions' blocks, in which a series that is missing in either is missing in both."""
    in_a, in_b = presence(a), presence(b)
    if (in_a == in_b).all():
        return a, b
    return a * in_b[:, np.newaxis], b * in_a[:, np.newaxis]


def common_size(groups: Sequence[np.ndarray]) -> np.ndarray:
    """The size at which groups' leave-one-out ISC is compared: the smallest group's share of those with data."""
    sizes = [len(block) for block in groups]
    return np.maximum(sum(presence(block).sum(axis=0) for block in groups) * min(sizes) // sum(sizes), 2)


def at_size(r: np.ndarray, estimator: str, n: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Convert ISC in a group of `n` to what it would be in a group of `size`."""
    if estimator == "pairwise" or np.all(n == size):
        return r
    return from_pairwise(to_pairwise(r, estimator, np.maximum(n, 2)), estimator, size)


def group_effect(*groups: np.ndarray, estimator: str, summary: str) -> Effect:
    """ISC in the first group's block less ISC in the second's; among more groups, the highest less the lowest.

    Leave-one-out ISC grows with the group, so each is first converted to the `common_size`. The interval is the
    jackknife's on Welch's degrees of freedom, and there is none for a median or for more than two groups.
    """
    size = common_size(groups)
    found = [comparable_estimate(group, estimator=estimator, summary=summary) for group in groups]
    r = [at_size(one.r, estimator, one.n, size) for one in found]
    if len(r) > 2 or summary == "median":
        return Effect.alone(np.ptp(r, axis=0) if len(r) > 2 else r[0] - r[1])
    (first, first_df), (second, second_df) = (
        jackknife.variance(at_size(np.tanh(_z_without(group, one.values, estimator)), estimator, one.n, size))
        for group, one in zip(groups, found, strict=True)
    )
    df = np.maximum((first + second) ** 2 / (first**2 / first_df + second**2 / second_df + 1e-300), 1)
    margin = jackknife.margin(first + second, df)
    return Effect(r[0] - r[1], r[0] - r[1] - margin, r[0] - r[1] + margin)


def within_between_effect(*groups: np.ndarray, summary: str) -> Effect:
    """Pairwise ISC within groups, each group counting alike, less pairwise ISC between groups. No interval."""
    pairs = pair_values(np.concatenate(groups))
    labels = np.repeat(np.arange(len(groups)), [len(block) for block in groups])
    first, second = (labels[members] for members in np.triu_indices(len(labels), 1))
    within = [summarize(pairs[(first == group) & (second == group)], summary) for group in range(len(groups))]
    return Effect.alone(
        np.tanh(np.mean(fisher_z(np.array(within)), axis=0)) - summarize(pairs[first != second], summary)
    )
