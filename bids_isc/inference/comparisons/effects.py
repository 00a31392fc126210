"""Effect sizes with 95% confidence intervals over participants.

The intervals say how the effect would vary in other participants who got the same stimulus.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bids_isc._kernels.pair_sums import member_sums
from bids_isc.inference.comparisons import jackknife
from bids_isc.inference.comparisons.resampling import bootstrap_counts, of_pairs, weighted_summaries
from bids_isc.inference.estimates import Effect
from bids_isc.measures.censoring import has_censoring, overlap_marks
from bids_isc.measures.estimators import Estimate, fill_pairs, fisher_z, pair_values, row_sums, summarize
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import presence
from bids_isc.measures.signal_to_noise import from_pairwise, to_pairwise

_BOOTSTRAP_DRAWS = 1000


def isc_effect(chunk: np.ndarray, estimate: Estimate, *, estimator: str, summary: str, random_seed: int) -> Effect:
    """Add the 95% confidence interval (locations,) to a chunk's ISC. It is NaN with fewer than three participants.

    A mean's interval is the jackknife's, on Fisher z. The jackknife fails for a median, whose interval takes
    its width from a percentile bootstrap of the pairs, converted to the estimator's scale. That is too narrow for a
    high leave-one-out ISC, and a bootstrap of those values is too narrow for a low one, so it takes the wider.
    """
    z = fisher_z(estimate.r)
    if summary == "mean":
        margin = jackknife.margin(*jackknife.variance(_z_without(chunk, estimate.values, estimator)))
        return Effect(estimate.r, np.tanh(z - margin), np.tanh(z + margin))
    counts = bootstrap_counts(len(chunk), _BOOTSTRAP_DRAWS, random_seed)
    pairs = estimate.values if estimator == "pairwise" else pair_values(chunk)
    centre, *ends = fisher_z(from_pairwise(_percentiles(pairs, counts, of_pairs), estimator, estimate.n))
    low, high = ends + (z - centre)
    if estimator == "loo":
        _, own_low, own_high = fisher_z(_percentiles(estimate.values, counts, np.asarray))
        low = np.minimum(low, own_low)
        high = np.maximum(high, own_high)
    return Effect(estimate.r, *np.where(estimate.n > 2, np.tanh([low, high]), np.nan))


def _percentiles(values: np.ndarray, counts: np.ndarray, weigh: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Compute the median of the values, and the 2.5th and 97.5th percentile of its bootstrap: (3, locations)."""
    medians = weighted_summaries(values, counts, weigh, "median")
    ordered = np.sort(medians[1:], axis=0)
    defined = np.count_nonzero(~np.isnan(medians[1:]), axis=0)
    places = (np.array([[0.025], [0.975]]) * defined).astype(int)
    return np.vstack([medians[0], np.take_along_axis(ordered, places, axis=0)])


def _z_without(chunk: np.ndarray, values: np.ndarray, estimator: str) -> np.ndarray:
    """Estimate the Fisher-mean ISC without each participant, as z, on the scale of the whole group's size."""
    present = presence(chunk)
    if estimator == "pairwise":
        return jackknife.pair_means_without(fisher_z(fill_pairs(values.copy(), present)), present)
    sums = row_sums(chunk) - present
    if has_censoring(chunk):
        sums *= (present.sum(axis=0) - 1) / np.maximum(row_sums(overlap_marks(chunk)) - present, 1e-3)
    return _z_without_from_sums(sums, present, values, estimator)


def _z_without_from_pairs(pairs: Pairs, values: np.ndarray, estimator: str) -> np.ndarray:
    """Do what `_z_without` does, from the pairs."""
    if estimator == "pairwise":
        return jackknife.pair_means_without(pairs.z, pairs.present)
    sums = member_sums(pairs.values, pairs.n_participants)
    return _z_without_from_sums(sums, pairs.present, values, estimator)


def _z_without_from_sums(sums: np.ndarray, present: np.ndarray, values: np.ndarray, estimator: str) -> np.ndarray:
    # Computing these estimators again without each participant would cost the square of their number. They are
    # close to a function of the mean pairwise r, which each participant's sum over pairs gives for all at once.
    n = present.sum(axis=0)
    z = fisher_z(from_pairwise(jackknife.means_without(sums, present), estimator, n))
    if estimator == "loo":  # what averaging z instead of r adds
        r_without, z_without = ((np.nansum(x, axis=0) - x) / np.maximum(n - 1, 1) for x in (values, fisher_z(values)))
        z += z_without - fisher_z(r_without)
    return z


def condition_effect(a: Pairs, b: Pairs, *, estimator: str, random_seed: int) -> Effect:
    """Estimate the measure in `a` minus that in `b`, with the jackknife's 95% interval (Tukey 1958).

    All are (units,). The difference is NaN with fewer than two participants, and its interval with fewer than three.
    """
    r = []
    without = []
    for pairs in (a, b):
        estimate = pairs.estimate(estimator, "mean", random_seed)
        r.append(estimate.r)
        without.append(np.tanh(_z_without_from_pairs(pairs, estimate.values, estimator)))
    difference = r[0] - r[1]
    margin = jackknife.margin(*jackknife.variance(without[0] - without[1]))
    return Effect(difference, difference - margin, difference + margin)


def common_size(n_present: np.ndarray, sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    """Find the size at which groups' leave-one-out ISC is compared: the smallest one's share of those with data."""
    return np.maximum(n_present * min(sizes) // sum(sizes), 2)


def at_size(r: np.ndarray, estimator: str, n: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Convert ISC in a group of `n` to what it would be in a group of `size`."""
    if estimator == "pairwise" or np.all(n == size):
        return r
    return from_pairwise(to_pairwise(r, estimator, np.maximum(n, 2)), estimator, size)


def group_effect(*groups: Pairs, estimator: str, summary: str) -> Effect:
    """Estimate the measure in the first group minus the second; among more groups, the highest minus the lowest.

    Leave-one-out ISC grows with the group, so each is first converted to the `common_size`. The interval is the
    jackknife's on Welch's degrees of freedom, and there is none for a median or for more than two groups.

    All are (units,), and NaN where a group has fewer than two participants with data.
    """
    estimates = [pairs.estimate(estimator, summary) for pairs in groups]
    n_present = np.sum([estimate.n for estimate in estimates], axis=0)
    size = common_size(n_present, [pairs.n_participants for pairs in groups])
    r = [at_size(estimate.r, estimator, estimate.n, size) for estimate in estimates]
    if len(r) > 2:
        return Effect.without_interval(np.ptp(r, axis=0))
    difference = r[0] - r[1]
    if summary == "median":
        return Effect.without_interval(difference)
    variances = []
    for pairs, estimate in zip(groups, estimates, strict=True):
        without = np.tanh(_z_without_from_pairs(pairs, estimate.values, estimator))
        variances.append(jackknife.variance(at_size(without, estimator, estimate.n, size)))
    (first, first_df), (second, second_df) = variances
    df = np.maximum((first + second) ** 2 / (first**2 / first_df + second**2 / second_df + 1e-300), 1)
    margin = jackknife.margin(first + second, df)
    return Effect(difference, difference - margin, difference + margin)


def within_between_effect(pooled: Pairs, *, labels: np.ndarray, summary: str) -> Effect:
    """Estimate the measure within groups, each group counting alike, minus that between groups. No interval.

    It is (units,), and NaN where a group has no pair with data.
    """
    first, second = (labels[members] for members in np.triu_indices(len(labels), 1))
    within = [summarize(pooled.values[(first == group) & (second == group)], summary) for group in np.unique(labels)]
    mean_within = np.tanh(np.mean(fisher_z(np.array(within)), axis=0))
    return Effect.without_interval(mean_within - summarize(pooled.values[first != second], summary))
