"""Build the test that compares a measure between conditions or groups, or relates it to a score.

These work on `Pairs`, so they serve every measure that has a value per pair of participants.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from bids_isc.inference import calibration, catalogue
from bids_isc.inference.builder import Builder, TestOptions
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.comparisons import (
    adjustment,
    against_scores,
    between_conditions,
    between_groups,
    effects,
    mixed,
    studentized,
)
from bids_isc.inference.comparisons.permutation import permute, strata_of_pairs
from bids_isc.inference.comparisons.resampling import random_signs
from bids_isc.inference.designs import Conditions, Covariate, Design, Groups, ModelTerm, Stimuli, WithinBetween
from bids_isc.inference.estimates import Effect
from bids_isc.inference.model.term_tests import build_term_test
from bids_isc.inference.procedures import Test
from bids_isc.measures.pairs import Pairs, shared_participants


class PairSource(Protocol):
    """What a comparison needs of a measure."""

    @property
    def name(self) -> str:
        """What is measured, in words."""

    @property
    def has_leave_one_out(self) -> bool:
        """Whether leave-one-out values follow from the pairs."""

    def pair_batches(self, chunks: Sequence[Any], cost: int) -> Iterator[list[Pairs]]:
        """Yield each sample's pairs, for as many units at a time as fit at `cost` numbers each."""

    def pool(self, chunks: Sequence[Any]) -> Any:
        """Join the chunks of several groups into the chunk of all their participants."""


def build_comparison(measure: PairSource, design: Design, options: TestOptions) -> Test:
    """Build the test of a design that compares.

    Raises
    ------
    DesignError
        If the options, the design and the test do not go together. The message names those that would.
    """
    if isinstance(design, Conditions):
        return _between_conditions(measure, design, options)
    if isinstance(design, Groups):
        return _between_groups(measure, design, options)
    if isinstance(design, Covariate):
        return _against_score(measure, design, options)
    if isinstance(design, ModelTerm):
        return build_term_test(measure.pair_batches, measure.name, design, options)
    raise DesignError(f"There is no test of {measure.name} for the design {design.name}.")


def paired_batches(chunks: Sequence[Any], cost: int, *, measure: PairSource) -> Iterator[list[Pairs]]:
    """Yield the pairs of each condition, among the participants who have all conditions."""
    return map(shared_participants, measure.pair_batches(chunks, cost))


def pooled_batches(chunks: Sequence[Any], cost: int, *, measure: PairSource) -> Iterator[list[Pairs]]:
    """Yield the pairs of all groups' participants together, those between groups included."""
    return measure.pair_batches([measure.pool(chunks)], cost)


def _between_conditions(measure: PairSource, design: Conditions, options: TestOptions) -> Test:
    n_participants = design.sizes[0]
    builder = Builder(design.name, [n_participants], options, measure.name)
    builder.prepare = partial(paired_batches, measure=measure)
    builder.effect = partial(effects.condition_effect, estimator=options.estimator, random_seed=options.random_seed)
    builder.describe(effect=f"difference in {builder.estimate}")
    builder.warn_of_rate()
    builder.warn(*calibration.unequal_lengths(design.lengths))
    if builder.test == "lme":
        return builder.parametric(mixed.test_intercept, sides="two")
    if builder.test == "jackknife":
        return builder.parametric(between_conditions.jackknife_test)
    if builder.test == "ttest":
        return builder.parametric(between_conditions.paired_t_test)
    if builder.test == "zpf":
        return _pearson_filon(builder, measure, design)
    signs, exact = random_signs(n_participants, options.n_draws, options.random_seed, symmetric=True)
    return builder.resampled(between_conditions.flipped_jackknife, len(signs) - 1, exact, signs=signs)


def _pearson_filon(builder: Builder, measure: PairSource, design: Conditions) -> Test:
    """Build the ZPF test, which also needs the correlations across the two conditions."""
    first, second = design.lengths
    if first != second or first < 4:
        raise DesignError(
            "The test zpf correlates one condition with the other, so they need the same length of at least 4, "
            f"not {first} and {second} volumes. Choose jackknife, signflip or lme."
        )
    options = builder.options
    builder.prepare = partial(pooled_batches, measure=measure)
    builder.effect = partial(_paired_effect_of_pooled, effect=builder.effect, sizes=design.sizes)
    builder.cost *= 4
    n_pairs = math.comb(design.sizes[0], 2)
    signs, exact = random_signs(n_pairs, options.n_draws, options.random_seed, symmetric=True)
    return builder.resampled(between_conditions.flipped_zpf, len(signs) - 1, exact, signs=signs, n_times=first)


def _paired_effect_of_pooled(pooled: Pairs, *, effect: Callable[..., Effect], sizes: Sequence[int]) -> Effect:
    return effect(*shared_participants(pooled.split(sizes)))


def _effect_of_pooled(pooled: Pairs, *, effect: Callable[..., Effect], sizes: Sequence[int]) -> Effect:
    return effect(*pooled.split(sizes))


def _between_groups(measure: PairSource, design: Groups, options: TestOptions) -> Test:
    if options.test is None and design.name == Groups.name and not _can_studentize(design, options):
        options = replace(options, test="permutation")
    builder = Builder(design.name, design.sizes, options, measure.name)
    same_stimulus = not isinstance(design, Stimuli)
    _describe_groups(builder, design)
    builder.warn_of_rate()
    builder.warn(*calibration.unequal_lengths(design.lengths))
    builder.check_exchangeability(design.exchangeability_blocks)
    if design.covariates is not None and not (builder.test == "lme" and same_stimulus):
        raise DesignError("Only the test lme, in groups with the same stimulus, adjusts groups for covariates.")
    if design.strata is not None:
        _adjust_for_strata(builder, design, design.strata)
    builder.prepare = measure.pair_batches
    if same_stimulus and builder.test in ("studentized", "permutation", "lme"):
        builder.prepare = partial(pooled_batches, measure=measure)
        if not isinstance(design, WithinBetween):
            builder.effect = partial(_effect_of_pooled, effect=builder.effect, sizes=design.sizes)
    if builder.test in ("studentized", "permutation"):
        return _permutation_of_groups(builder, design)
    if builder.test == "lme" and same_stimulus:
        fixed, cells = _checked_pair_design(design.labels, design.covariates)
        contrast = _group_contrast(fixed, cells, within_between=isinstance(design, WithinBetween))
        if design.covariates is not None:
            model: dict[str, Any] = {"design": fixed, "n_cells": len(cells), "contrast": contrast}
            adjusted = partial(adjustment.pooled_beyond_covariates, effect=builder.effect, sizes=design.sizes, **model)
            builder.adjust_effect(adjusted, "the covariates")
        return builder.parametric(mixed.test_contrast, design=fixed, contrast=contrast, sides="two")
    tests = {
        "jackknife": between_groups.jackknife_test,
        "lme": between_groups.separate_mixed_test,
        "ttest": between_groups.t_test,
    }
    return builder.parametric(tests[builder.test])


def _adjust_for_strata(builder: Builder, design: Groups, strata: np.ndarray) -> None:
    if isinstance(design, WithinBetween):
        adjusted = partial(adjustment.pooled_within_strata, labels=design.labels, pair_strata=strata)
    else:
        adjusted = partial(adjustment.groups_within_strata, strata=strata)
    builder.adjust_effect(partial(adjusted, effect=builder.effect))


def _can_studentize(design: Groups, options: TestOptions) -> bool:
    """Tell whether the groups have a jackknife variance, which medians and groups of two lack."""
    entry = catalogue.TESTS[design.name]["studentized"]
    return options.summary in entry.summaries and min(design.sizes) >= entry.fewest


def _permutation_of_groups(builder: Builder, design: Groups) -> Test:
    options = builder.options
    blocks = design.exchangeability_blocks
    permutations = permute(design.labels, options.n_draws, options.random_seed, blocks, unnamed=True)
    statistics: Callable[..., np.ndarray]
    if isinstance(design, WithinBetween):
        statistics = partial(between_groups.permuted_within_between, summary=options.summary)
    elif isinstance(design, Stimuli):
        statistics = between_groups.permuted_jackknife
    elif builder.test == "studentized":
        statistics = studentized.permuted_groups
    else:
        statistics = partial(between_groups.permuted_difference, estimator=options.estimator, summary=options.summary)
    return builder.resampled(
        statistics, permutations.n_draws, permutations.exact, labels=permutations.values, centre=blocks is not None
    )


def _describe_groups(builder: Builder, design: Groups) -> None:
    options = builder.options
    sizes = design.sizes
    if isinstance(design, WithinBetween):
        builder.effect = partial(effects.within_between_effect, labels=design.labels, summary=options.summary)
        builder.describe(effect=f"pairwise {builder.measure} within groups minus that between groups")
        return
    builder.effect = partial(effects.group_effect, estimator=options.estimator, summary=options.summary)
    estimate = builder.estimate
    if options.estimator == "loo" and min(sizes) < max(sizes):
        estimate += f", converted to groups of {min(sizes)}"
    builder.describe(effect=f"difference in {estimate}")
    if len(sizes) > 2:
        recomputed = builder.test == "permutation" and not isinstance(design, Stimuli)
        statistic = "standard deviation of the groups' Fisher z" if recomputed else "F among the groups"
        builder.describe(effect=f"highest minus lowest {estimate}", statistic=statistic, sides="right")


def _group_contrast(design: np.ndarray, cells: list[tuple[int, int]], *, within_between: bool) -> np.ndarray:
    """Weigh the cells of `mixed.pair_design` so as to compare the groups, or pairs within and between them."""
    within = np.eye(design.shape[1])[[cell for cell, (a, b) in enumerate(cells) if a == b]]
    if not within_between:
        return within[:1] - within[1:]
    between = np.zeros(design.shape[1])
    for cell, (a, b) in enumerate(cells):
        if a != b:
            between[cell] = design[:, cell].sum()
    return within.mean(axis=0, keepdims=True) - between / between.sum()


def _checked_pair_design(labels: np.ndarray, scores: np.ndarray | None) -> tuple[np.ndarray, list[tuple[int, int]]]:
    design, cells = mixed.pair_design(labels, scores)
    if design.shape[1] >= len(labels):
        raise DesignError(
            f"The mixed model has {design.shape[1]} fixed effects and needs more participants than that, not "
            f"{len(labels)}. Use fewer covariates or groups, or the test permutation."
        )
    scaled = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
    if np.linalg.matrix_rank(scaled, rtol=1e-8) < design.shape[1]:
        raise DesignError("A covariate is constant, or follows from the groups and the other covariates. Leave it out.")
    return design, cells


def _against_score(measure: PairSource, design: Covariate, options: TestOptions) -> Test:
    """Build a covariate's test. Whatever the estimator, the permutation test takes one value per participant."""
    builder = Builder(design.name, design.sizes, options, measure.name)
    builder.prepare = measure.pair_batches
    score = design.scores[:, design.column]
    if not np.isfinite(design.scores).all() or not np.ptp(score):
        raise DesignError("A covariate must be a finite number for every participant, and not the same for all.")
    if design.similarity not in catalogue.SIMILARITIES:
        choices = catalogue.either(list(catalogue.SIMILARITIES))
        raise DesignError(f"There is no similarity {design.similarity!r}. Choose {choices}.")
    builder.check_exchangeability(design.exchangeability_blocks)
    builder.warn_of_rate(design.similarity)
    if builder.test == "lme":
        labels = np.zeros(len(score), int) if design.labels is None else np.asarray(design.labels)
        fixed, cells = _checked_pair_design(labels, design.scores)
        column = len(cells) + design.column
        builder.effect = partial(mixed.slope, design=fixed, column=column)
        builder.describe(effect="change in pairwise Fisher z per unit of the pair's mean score")
        contrast = np.eye(fixed.shape[1])[[column]]
        return builder.parametric(mixed.test_contrast, design=fixed, contrast=contrast, sides="two")
    permutations = permute(score, options.n_draws, options.random_seed, design.exchangeability_blocks)
    if builder.test == "mantel":
        statistics = partial(
            against_scores.similarity_correlations, scores=permutations.values, model=design.similarity
        )
        model = catalogue.SIMILARITIES[design.similarity]
        builder.describe(effect=f"rank correlation of pairwise {measure.name} with the {model} model")
    else:
        statistics = partial(
            against_scores.loo_correlations, scores=permutations.values, exact=measure.has_leave_one_out
        )
        values = "leave-one-out" if measure.has_leave_one_out else "each participant's mean pairwise"
        builder.describe(effect=f"correlation of {values} Fisher z with the score")
    builder.effect = partial(against_scores.observed, correlations=statistics)
    blocks = design.exchangeability_blocks
    if builder.test == "mantel" and blocks is not None and (strata := strata_of_pairs(score, blocks)) is not None:
        builder.adjust_effect(
            partial(against_scores.partial_similarity, score=score, model=design.similarity, strata=strata)
        )
    elif builder.test != "mantel" and design.strata is not None:
        exact = measure.has_leave_one_out
        builder.adjust_effect(partial(against_scores.partial_loo, score=score, exact=exact, strata=design.strata))
    centre = blocks is not None
    return builder.resampled(statistics, permutations.n_draws, permutations.exact, centre=centre)
