"""Effects that are adjusted for exchangeability blocks or covariates, as their tests are.

A permutation test within sites compares like with like. If most patients were scanned where ISC is low, the plain
difference between the groups can even have the other sign. So the effect is estimated within the same strata, by least
squares with one mean for each stratum (an analysis of covariance).

*Items* are participants or pairs. Missing ones are NaN, and take no part at their unit.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from bids_isc.inference.comparisons import jackknife, mixed
from bids_isc.inference.estimates import Effect
from bids_isc.measures.estimators import fisher_z
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches

_WORKING_COPIES = 6


def within_strata(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Subtract from values (items, units) the mean of each item's stratum. `strata` (items,) counts from 0."""
    members = sparse.csr_array((np.ones(len(strata)), (strata, np.arange(len(strata)))))
    counts = members @ (~np.isnan(values)).astype(float)
    means = members @ np.nan_to_num(values) / np.maximum(counts, 1)
    return values - means[strata]


def _predictor_within_strata(predictor: np.ndarray, values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Centre a predictor (items,) within strata, among the items that have `values` at each unit; 0 for the others."""
    return np.nan_to_num(within_strata(np.where(np.isnan(values), np.nan, predictor[:, np.newaxis]), strata))


def partial_correlation(values: np.ndarray, predictor: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Correlate values (items, units) with a predictor (items,) within strata. NaN where either does not vary there."""
    x = _predictor_within_strata((predictor - predictor.mean()) / predictor.std(), values, strata)
    y = np.nan_to_num(within_strata(values, strata))
    return jackknife.t_ratio((x * y).sum(axis=0), np.square(x).sum(axis=0) * np.square(y).sum(axis=0))


def strata_effects(values: np.ndarray, predictors: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Estimate what each item's stratum adds to its value, beyond what the predictors explain.

    Parameters
    ----------
    values : (items, units)
    predictors : (items, predictors)
    strata : (items,) int

    Returns
    -------
    (items, units)
        Its mean over the items is zero at each unit. It is zero for missing items.
    """
    effects = np.empty(values.shape, np.float32)
    for units in batches(values.shape[1], len(values) * (_WORKING_COPIES + predictors.shape[1])):
        y = values[:, units].astype(float)
        x = np.stack([_predictor_within_strata(column, y, strata) for column in predictors.T.astype(float)])
        inverse = np.linalg.pinv(np.einsum("aiu,biu->uab", x, x), rcond=1e-9, hermitian=True)
        slopes = np.einsum("uab,bu->au", inverse, np.einsum("aiu,iu->au", x, np.nan_to_num(y)))
        remainder = y - predictors @ slopes
        means = remainder - within_strata(remainder, strata)
        effects[:, units] = np.nan_to_num(within_strata(means, np.zeros_like(strata)))
    return effects


def group_indicators(sizes: Sequence[int]) -> np.ndarray:
    """Mark the members of every group but the last: (participants, groups - 1)."""
    return np.repeat(np.eye(len(sizes))[:, :-1], sizes, axis=0)


def _minus_z(pairs: Pairs, z: np.ndarray) -> Pairs:
    """Subtract (pairs, units) from the pairs' Fisher z."""
    return Pairs(np.tanh(pairs.z - z).astype(np.float32), pairs.present)


def _levels(pairs: Pairs) -> np.ndarray:
    """Estimate each participant's level of Fisher z, such that a pair's value is about the mean of its two levels."""
    levels = jackknife.pseudo_values(pairs.z, pairs.present)
    return np.where(np.isnan(levels), fisher_z(pairs.of_participants(leave_one_out=False)), levels)


def groups_within_strata(*groups: Pairs, effect: Callable[..., Effect], strata: np.ndarray) -> Effect:
    """Estimate an `effect` among groups, after taking out of each pair what its members' strata add.

    `strata` is (participants,), for all groups in turn. The effect has the shape and the NaN that `effect` gives it.
    """
    sizes = [pairs.n_participants for pairs in groups]
    levels = np.concatenate([_levels(pairs) for pairs in groups])
    indicators = group_indicators(sizes)
    added = np.split(strata_effects(levels, indicators, strata), np.cumsum(sizes)[:-1])
    adjusted = []
    for pairs, of_members in zip(groups, added, strict=True):
        first, second = np.triu_indices(pairs.n_participants, 1)
        adjusted.append(_minus_z(pairs, (of_members[first] + of_members[second]) / 2))
    return _with_margin(effect(*adjusted), adjusted, _margin_within_strata(levels, indicators[:, 0], strata))


def _margin_within_strata(levels: np.ndarray, in_first: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Compute half the 95% interval of two groups' adjusted difference, by HC2 (MacKinnon and White 1985)."""
    x = _predictor_within_strata(in_first, levels, strata)
    y = np.nan_to_num(within_strata(levels, strata))
    squares = np.square(x).sum(axis=0)
    weights = x / np.where(squares > 1e-9, squares, np.nan)
    residuals = y - x * (weights * y).sum(axis=0)
    counts = np.zeros((strata.max() + 1, levels.shape[1]))
    np.add.at(counts, strata, ~np.isnan(levels))
    leverage = 1 / np.maximum(counts[strata], 1) + weights * x
    variance = (np.square(weights * residuals) / np.maximum(1 - leverage, 1e-9)).sum(axis=0)
    # Participants who are alone of their group in a stratum weigh most, which leaves fewer degrees of freedom.
    effective = np.square(np.square(weights).sum(axis=0)) / (weights**4).sum(axis=0)
    residual_share = 1 - (np.count_nonzero(counts, axis=0) + 1) / np.maximum(counts.sum(axis=0), 1)
    return jackknife.margin(variance, np.maximum(np.round(effective * residual_share), 1))


def _with_margin(effect: Effect, groups: Sequence[Pairs], margin_of_z: np.ndarray) -> Effect:
    """Correct the interval of an effect in adjusted pairs, which takes the adjustment to be known.

    It is widened by as much as `margin_of_z`, which allows for the adjustment, exceeds the plain margin in Fisher z.
    """
    if np.isnan(effect.low).all():
        return effect
    n, _, squares = np.stack([jackknife.moments(_levels(pairs)) for pairs in groups], axis=1)
    variances = squares / (n * (n - 1))
    df = np.square(variances.sum(axis=0)) / ((np.square(variances) / (n - 1)).sum(axis=0) + 1e-300)
    plain = jackknife.margin(variances.sum(axis=0), np.maximum(df, 1))
    margin = (effect.high - effect.value) * margin_of_z / np.where(plain > 0, plain, np.nan)
    return Effect(effect.value, effect.value - margin, effect.value + margin)


def pooled_within_strata(
    pooled: Pairs, *, effect: Callable[[Pairs], Effect], labels: np.ndarray, pair_strata: np.ndarray
) -> Effect:
    """Estimate an `effect` in the pairs of all groups, after taking out what each pair's stratum adds."""
    first, second = (labels[members] for members in np.triu_indices(len(labels), 1))
    within_group = np.column_stack([(first == group) & (second == group) for group in np.unique(labels)])
    return effect(_minus_z(pooled, strata_effects(pooled.z, within_group, pair_strata)))


def pooled_beyond_covariates(
    pooled: Pairs,
    *,
    effect: Callable[[Pairs], Effect],
    sizes: Sequence[int],
    design: np.ndarray,
    n_cells: int,
    contrast: np.ndarray,
) -> Effect:
    """Estimate an `effect` in the pairs of all groups, after taking out the mixed model's slopes on the covariates.

    `design` is that of `mixed.pair_design`, with `n_cells` columns before the covariates. `contrast` is what is tested.
    """
    model = mixed.fit(pooled.z, pooled.present, design)
    adjusted = _minus_z(pooled, design[:, n_cells:] @ np.nan_to_num(model.beta[:, n_cells:]).T)
    margin = jackknife.margin(contrast[0] @ model.covariance @ contrast[0], model.df)
    return _with_margin(effect(adjusted), adjusted.split(sizes), margin)
