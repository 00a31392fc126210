"""Groups of participants, as the `Pairs` of each group or of all together.

Labels number the groups from 0, for the participants of all groups in turn. The draws are rows of permuted labels.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special

from bids_isc._kernels.correlation_loops import loo_of_members
from bids_isc.inference.comparisons import jackknife, mixed
from bids_isc.inference.comparisons.effects import at_size, common_size
from bids_isc.inference.comparisons.permutation import centred
from bids_isc.inference.comparisons.resampling import of_pairs, of_unlike_pairs, weighted_summaries
from bids_isc.measures.estimators import fisher_z, square, summarize
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches


def permuted_difference(pooled: Pairs, *, labels: np.ndarray, estimator: str, summary: str, centre: bool) -> np.ndarray:
    """Compute the groups' difference in ISC for each row of `labels`: subject-wise permutation (G. Chen et al. 2016).

    Returns (1 + draws, locations): the z of group 0 minus that of group 1, or among more groups the spread of their
    z, weighted by size. NaN where a group has fewer than two participants with data. Where some are missing, the
    groups' sizes change from draw to draw, and with them the noise; the statistic is scaled to make up for that.
    """
    present = pooled.present
    sizes = np.bincount(labels[0])
    z = []
    n = []
    for group, size in enumerate(sizes):
        inside = labels == group
        if estimator == "pairwise":
            r = weighted_summaries(pooled.values, inside, of_pairs, summary)
        else:
            r = _loo_within(square(pooled.values, present), inside, common_size(present.sum(axis=0), sizes), summary)
        z.append(centred(fisher_z(r)) if centre else fisher_z(r))
        n.append(np.float32(size) if present.all() else np.maximum(inside.astype(np.float32) @ present, 1))
    if len(sizes) == 2:
        return (z[0] - z[1]) * np.sqrt(np.float32(np.sum(1 / sizes)) / (1 / n[0] + 1 / n[1]))
    mean = sum(count * one for count, one in zip(n, z, strict=True)) / sum(n)
    return np.sqrt(sum(count * (one - mean) ** 2 for count, one in zip(n, z, strict=True)) / len(present))


def _loo_within(matrix: np.ndarray, inside: np.ndarray, size: np.ndarray, summary: str) -> np.ndarray:
    """Compute leave-one-out ISC among each row's members, converted to a group of `size`."""
    members = np.nonzero(inside)[1].reshape(len(inside), -1)
    present = np.diagonal(matrix).T.copy()
    out = np.empty((len(inside), matrix.shape[2]), np.float32)
    for locations in batches(matrix.shape[2], len(matrix) ** 2, max(2**16, 16 * len(matrix) ** 2)):
        narrow = np.ascontiguousarray(matrix[..., locations])
        for draws in batches(len(inside), members.shape[1] * narrow.shape[2], 2**18):
            r = summarize(loo_of_members(narrow, members[draws].copy()), summary)
            n = inside[draws].astype(np.float32) @ present[:, locations]
            out[draws, locations] = at_size(r, "loo", n, size[locations].astype(np.float32))
    return out


def permuted_within_between(pooled: Pairs, *, labels: np.ndarray, summary: str, centre: bool) -> np.ndarray:
    """Compute ISC within groups minus ISC between groups, for each row of `labels` (G. Chen et al. 2016).

    Both are in Fisher z, and each group counts alike. Returns (1 + draws, locations), NaN where a group has no pair
    with data.
    """
    summaries = partial(weighted_summaries, pooled.values, summary=summary)
    n_groups = labels.max() + 1
    within = sum(fisher_z(summaries(labels == group, of_pairs)) for group in range(n_groups)) / int(n_groups)
    table = within - fisher_z(summaries(labels, of_unlike_pairs))
    return centred(table) if centre else table


def t_test(*groups: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Run the two-sample t-test on leave-one-out z (Nastase et al. 2019), or a one-way ANOVA of more groups.

    Returns t or F and its p, each (units,), and NaN where a group has fewer than two participants with data.
    """
    values = (pairs.estimate("loo", "mean").values for pairs in groups)
    n, mean, squares = np.stack([jackknife.moments(fisher_z(one)) for one in values], axis=1)
    df = n.sum(axis=0) - len(n)
    variance = squares.sum(axis=0) / df
    if len(n) == 2:
        return _with_p(jackknife.t_ratio(mean[0] - mean[1], variance * (1 / n).sum(axis=0)), df, 2)
    among = (n * (mean - (n * mean).sum(axis=0) / n.sum(axis=0)) ** 2).sum(axis=0) / (len(n) - 1)
    return _with_p(jackknife.t_ratio(np.sqrt(among), variance) ** 2, df, len(n))


def separate_mixed_test(*groups: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Fit one mixed model per group (G. Chen et al. 2017), and compare their intercepts by Welch's test.

    Returns t or F and its p, each (units,), and NaN where a group has fewer than four participants with data.
    """
    fits = [mixed.fit(pairs.z, pairs.present, np.ones((len(pairs.values), 1))) for pairs in groups]
    mean, variance, df = np.stack([[fit.beta[:, 0], fit.covariance[:, 0, 0], fit.df] for fit in fits], axis=1)
    return _with_p(*welch(mean, variance, df), len(groups))


def welch_test(*levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run Welch's test (Welch 1947, 1951) on each group's jackknife pseudo-values (participants, units), skipping NaN.

    Returns t or F and its p, each (units,), and NaN where a group has fewer than two values, or they do not vary.
    """
    n, mean, squares = np.stack([jackknife.moments(of_group) for of_group in levels], axis=1)
    return _with_p(*welch(mean, squares / (n * (n - 1)), n - 1), len(levels))


def permuted_welch(*levels: np.ndarray, labels: np.ndarray, centre: bool) -> Iterator[np.ndarray]:
    """Yield the statistic of `welch_test` with the pseudo-values regrouped, for some rows of `labels` at a time."""
    values = np.concatenate(levels)
    statistic = partial(regrouped, values, n_groups=len(levels))
    return over_labels(statistic, labels, values.shape[1], centre and len(levels) == 2)


def over_labels(
    statistic: Callable[[np.ndarray], np.ndarray], labels: np.ndarray, cost: int, centre: bool
) -> Iterator[np.ndarray]:
    """Yield a statistic of all rows of `labels`, for as many at a time as fit at `cost` numbers each.

    To centre it as `permutation.centred` does takes a second pass, unless all rows fit at once.
    """
    parts = list(batches(len(labels), cost, max(2**21, 4 * cost)))
    if centre and len(parts) == 1:
        yield centred(statistic(labels))
        return
    total = count = np.zeros(1)
    for table in (statistic(labels[rows]) for rows in parts) if centre else ():
        total = total + np.nansum(table, axis=0, dtype=float)
        count = count + (~np.isnan(table)).sum(axis=0)
    for rows in parts:
        yield statistic(labels[rows]) - (total / np.maximum(count, 1)).astype(np.float32)


def regrouped(values: np.ndarray, labels: np.ndarray, n_groups: int) -> np.ndarray:
    """Compute the statistic of `welch_test` of values (participants, locations) under each row of labels.

    Returns (rows, locations), NaN where a group has fewer than two values.
    """
    powers = np.stack([~np.isnan(values), np.nan_to_num(values), np.nan_to_num(values) ** 2])
    table = np.empty((len(labels), values.shape[1]), np.float32)
    for draws in batches(len(labels), 16 * n_groups * values.shape[1]):
        members = [(labels[draws] == group).astype(float) for group in range(n_groups)]
        n, total, squares = np.stack([inside @ powers for inside in members], axis=1)
        n[n < 2] = np.nan
        table[draws] = welch(total / n, (squares - total**2 / n) / (n * (n - 1)), n - 1)[0]
    return table


def welch(mean: np.ndarray, variance: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compare estimates (groups, ...) of unequal variance by Welch's t (1947) for two groups, or F (1951) for more.

    Returns the statistic and the error's degrees of freedom, each (...,), and NaN where a variance is NaN or zero.
    """
    k = len(mean)
    weight = 1 / np.where(variance > 1e-14, variance, np.nan)
    share = weight / weight.sum(axis=0)
    imbalance = ((1 - share) ** 2 / df).sum(axis=0)
    if k == 2:
        return (mean[0] - mean[1]) * np.sqrt(weight[0] * share[1]), 1 / imbalance
    among = (weight * (mean - (share * mean).sum(axis=0)) ** 2).sum(axis=0) / (k - 1)
    return among / (1 + 2 * (k - 2) * imbalance / (k**2 - 1)), (k**2 - 1) / (3 * imbalance)


def _with_p(statistic: np.ndarray, df: np.ndarray, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    if n_groups == 2:
        return statistic, jackknife.two_sided_p(statistic, df)
    return statistic, special.fdtrc(n_groups - 1, df, statistic)
