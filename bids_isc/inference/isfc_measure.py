"""ISFC as a measure. Its tests are two-sided, since negative ISFC is a finding too.

A value for every pair of participants at every edge would not fit into the memory. So the tests against zero, between
conditions and between groups work from each participant's sums instead, and other designs get a few edges at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference import calibration, catalogue
from bids_isc.inference.builder import Builder, TestOptions
from bids_isc.inference.calibration import NotOffered
from bids_isc.inference.comparisons import isfc_sums as subjectwise
from bids_isc.inference.comparisons.adjustment import group_indicators, strata_effects
from bids_isc.inference.comparisons.isfc_sums import Ends
from bids_isc.inference.comparisons.jackknife import moments
from bids_isc.inference.comparisons.permutation import permute
from bids_isc.inference.comparisons.resampling import random_signs
from bids_isc.inference.designs import (
    Conditions,
    Covariate,
    Design,
    Groups,
    ModelTerm,
    OneSample,
    Stimuli,
    WithinBetween,
)
from bids_isc.inference.edges import SeedTargets
from bids_isc.inference.estimates import Effect
from bids_isc.inference.measure import Measure
from bids_isc.inference.nulls.isfc_null import surrogate_isfc
from bids_isc.inference.nulls.surrogates import PAGE, Phases, TimeShifts
from bids_isc.inference.procedures import Streamed, Test, whole_chunks
from bids_isc.inference.units import Units
from bids_isc.measures import connectivity as isfc
from bids_isc.measures.estimators import fill_pairs
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches, presence

_TILE_COPIES = 6
TILE_BYTES = _TILE_COPIES * FLOAT_BYTES * isfc.TILE_NUMBERS
"""What `bids_isc.measures.connectivity.connectivity` takes beyond its chunks."""
_MATRIX_BYTES_PER_PARTICIPANT = 56  # per entry: sums, counts and pseudo-values, partly in float64
_MATRIX_BYTES_FOR_DRAWS = 400  # per entry: a page of draws, their counts and the results
_PAIR_NUMBERS = 2**20  # in the tables of one batch of edges
_PAIR_COPIES = 6
_RESULT_BYTES = 200  # per edge: the effect, its interval and its p-values, and their join


@dataclass(frozen=True, eq=False)
class ISFC(Measure):
    """The correlation of one participant's seed with the others' target (Simony et al. 2016).

    Its chunks are `Ends`, as the units `Edges` and `SeedTargets` read them.

    Attributes
    ----------
    adjust_variance : bool
        Without it, surrogates are read as Simony et al. read them. `bids_isc.inference.nulls.isfc_null` says why that
        inflates the false-positive rate.
    """

    name = "ISFC"
    suite = "compared-isfc"
    has_leave_one_out = False

    adjust_variance: bool = True

    def working_bytes(self, design: Design, units: Units) -> int:
        n_participants = sum(design.sizes)
        if isinstance(design, Covariate | ModelTerm):
            of_pairs = _PAIR_COPIES * FLOAT_BYTES * max(_numbers_per_edge(n_participants), _PAIR_NUMBERS)
            return of_pairs + _RESULT_BYTES * units.width
        if isinstance(units, SeedTargets):
            return min(_TILE_COPIES * FLOAT_BYTES * n_participants**2 * units.width, TILE_BYTES)
        n_entries = 2 * units.width
        return (_MATRIX_BYTES_PER_PARTICIPANT * n_participants + _MATRIX_BYTES_FOR_DRAWS) * n_entries + TILE_BYTES

    def pairs(self, chunk: Ends) -> Pairs:
        """Average each pair's two directions, from the seeds to the targets. The seed varies fastest."""
        seeds, targets = chunk
        first, second = np.triu_indices(len(seeds), 1)
        directed = isfc.ordered_pairs(seeds, targets)
        values = _by_target((directed[first, second] + directed[second, first]) / 2).clip(-1, 1)
        present = _by_target(presence(seeds)[:, :, np.newaxis] & presence(targets)[:, np.newaxis])
        return Pairs(fill_pairs(values, present), present)

    def pair_batches(self, chunks: Sequence[Ends], cost: int) -> Iterator[list[Pairs]]:
        cost = max(cost, _numbers_per_edge(sum(len(ends.seeds) for ends in chunks)))
        if chunks[0].seeds is not chunks[0].series:
            yield from self._from_seeds(chunks, cost)
            return
        for seed in range(chunks[0].seeds.shape[2] - 1):
            row = [Ends(series[..., [seed]], series[..., seed + 1 :]) for _, series in chunks]
            for narrow in _narrow_targets(row, cost):
                yield [self.pairs(ends) for ends in narrow]

    def _from_seeds(self, chunks: Sequence[Ends], cost: int) -> Iterator[list[Pairs]]:
        """Yield the pairs from all seeds to a few targets at a time, or from a few seeds to one target."""
        n_seeds = chunks[0].seeds.shape[2]
        for narrow in _narrow_targets(chunks, cost * n_seeds):
            for part in batches(n_seeds, cost, _PAIR_NUMBERS):
                yield [self.pairs(Ends(np.ascontiguousarray(seeds[..., part]), targets)) for seeds, targets in narrow]

    def pool(self, chunks: Sequence[Ends]) -> Ends:
        targets = np.concatenate([ends.series for ends in chunks])
        if chunks[0].seeds is chunks[0].series:
            return Ends(targets, targets)
        return Ends(np.concatenate([ends.seeds for ends in chunks]), targets)

    def build_test(self, design: Design, units: Units, options: TestOptions) -> Test:
        if isinstance(design, OneSample):
            return _against_zero(_EdgeBuilder("isfc", design.sizes, units, options), design, self.adjust_variance)
        if isinstance(design, Conditions):
            return _between_conditions(_EdgeBuilder("isfc-conditions", design.sizes[:1], units, options), design)
        if isinstance(design, Groups) and not isinstance(design, WithinBetween):
            return _between_groups(_EdgeBuilder(f"isfc-{design.name}", design.sizes, units, options), design)
        if isinstance(design, ModelTerm) and design.term.is_of_pairs:
            raise NotOffered(
                f"The term {design.term.name} is one of pairs, which ISFC does not take. Such a term takes each "
                "participant's own level of ISC out, but an edge has a level at either end and may be negative. Drop "
                "the term, or test it with --analysis isc. To allow for families, use --exchangeability-blocks."
            )
        return super().build_test(design, units, options)


def _numbers_per_edge(n_participants: int) -> int:
    """Count an edge's correlations: everyone's seed with everyone's target."""
    return n_participants**2


def _by_target(matrices: np.ndarray) -> np.ndarray:
    """Flatten (..., seeds, targets) so that the seed varies fastest."""
    return matrices.swapaxes(-1, -2).reshape(*matrices.shape[:-2], -1)


def _narrow_targets(chunks: Sequence[Ends], cost: int) -> Iterator[list[Ends]]:
    for part in batches(chunks[0].series.shape[2], cost, _PAIR_NUMBERS):
        yield [Ends(seeds, np.ascontiguousarray(targets[..., part])) for seeds, targets in chunks]


class _EdgeBuilder(Builder):
    """Builds tests from functions that give matrices (..., seeds, targets), and flattens those as the units lie."""

    def __init__(self, suite: str, sizes: Sequence[int], units: Units, options: TestOptions) -> None:
        super().__init__(suite, sizes, options, ISFC.name)
        self.warn_of_rate()
        self._n_seeds = units.n_seeds if isinstance(units, SeedTargets) else 0
        self.prepare = _narrow_targets if self._n_seeds else whole_chunks

    def estimate_by(self, function: Callable[..., np.ndarray], estimator: str) -> None:
        """Say which function gives the effect's matrix."""
        matrix = partial(function, estimator=estimator, summary=self.options.summary, symmetric=not self._n_seeds)
        self.effect = partial(_effect, matrix=matrix)

    def jackknife(self, evaluate: Callable[..., np.ndarray], n_series: int) -> Test:
        """Finish a test without draws. `n_series` counts the participants of all samples."""
        self.cost = max(self._n_seeds * max(PAGE, n_series), 1)
        return self.parametric(_flat_result, function=evaluate)

    def streamed(self, statistics: Callable, n_draws: int, exact: bool, n_series: int, **more: Any) -> Test:
        """Finish a test whose function yields the matrices of the data and of the draws."""
        self.describe_draws(n_draws, exact)
        rows_held = n_draws if self.options.correction.of_clusters else max(PAGE, n_series)
        self.cost = max(self._n_seeds * rows_held, 1)
        tables = partial(_flat_tables, function=statistics)
        return Streamed(**self.common(), statistics=tables, **more)


def _flatten(matrices: np.ndarray, ends: Ends) -> np.ndarray:
    """List the entries of (..., seeds, targets) as the units of these ends lie."""
    return isfc.edges(matrices) if ends.seeds is ends.series else _by_target(matrices)


def _effect(*samples: Ends, matrix: Callable[..., np.ndarray]) -> Effect:
    return Effect.alone(_flatten(matrix(*samples), samples[0]))


def _flat_result(*samples: Ends, function: Callable[..., np.ndarray]) -> np.ndarray:
    return _flatten(function(*samples), samples[0])


def _flat_tables(*samples: Ends, function: Callable) -> Iterator[np.ndarray]:
    return (_flatten(matrices, samples[0]) for matrices in function(*samples))


def _against_zero(builder: _EdgeBuilder, design: OneSample, adjust_variance: bool) -> Test:
    options = builder.options
    (n_participants,) = design.sizes
    builder.estimate_by(_matrix, options.estimator)
    if builder.test == "jackknife":
        return builder.jackknife(subjectwise.jackknife_test, n_participants)
    kind = TimeShifts if builder.test == "timeshift" else Phases
    surrogates = kind(n_participants, design.segments, options.n_draws, options.random_seed)
    return builder.streamed(
        partial(_surrogate_matrices, surrogates=surrogates, adjust_variance=adjust_variance),
        surrogates.n_draws,
        surrogates.exact,
        n_participants,
        segments=design.segments,
        if_short=calibration.short_segments("isfc", builder.test, "loo"),
    )


def _between_conditions(builder: _EdgeBuilder, design: Conditions) -> Test:
    options = builder.options
    builder.describe(effect=f"difference in {builder.estimate}")
    builder.warn(*calibration.unequal_lengths(design.lengths))
    builder.estimate_by(_paired_difference, options.estimator)
    if builder.test == "jackknife":
        return builder.jackknife(subjectwise.jackknife_test, sum(design.sizes))
    signs, exact = random_signs(design.sizes[0], options.n_draws, options.random_seed, symmetric=True)
    statistics = partial(subjectwise.flipped_jackknife, signs=signs)
    return builder.streamed(statistics, len(signs) - 1, exact, sum(design.sizes))


def _between_groups(builder: _EdgeBuilder, design: Groups) -> Test:
    """Build a test of groups. Leave-one-out ISFC grows with the group, so unequal groups are compared by pairs.

    So are groups that are adjusted for strata, since the adjustment is estimated from pairs.
    """
    options = builder.options
    same_stimulus = not isinstance(design, Stimuli)
    estimator = options.estimator if min(design.sizes) == max(design.sizes) and design.strata is None else "pairwise"
    estimate = f"{catalogue.ESTIMATORS[estimator]} ISFC"
    builder.describe(effect=f"difference in {estimate}")
    if len(design.sizes) > 2:
        recomputed = same_stimulus and builder.test == "permutation"
        statistic = "standard deviation of the groups' mean pairwise r" if recomputed else "F among the groups"
        builder.describe(effect=f"highest minus lowest {estimate}", statistic=statistic, sides="right")
    builder.warn(*calibration.unequal_lengths(design.lengths))
    builder.check_exchangeability(design.exchangeability_blocks)
    builder.estimate_by(partial(_difference, strata=design.strata), estimator)
    if design.strata is not None:
        builder.adjust_effect(builder.effect)
    if builder.test == "jackknife":
        return builder.jackknife(subjectwise.welch_test, sum(design.sizes))
    permutations = permute(design.labels, options.n_draws, options.random_seed, design.exchangeability_blocks)
    function = subjectwise.permuted_difference if same_stimulus else subjectwise.permuted_jackknife
    statistics = partial(function, labels=permutations.values, centre=design.exchangeability_blocks is not None)
    return builder.streamed(statistics, permutations.n_draws, permutations.exact, sum(design.sizes))


def _surrogate_matrices(ends: Ends, **keywords: Any) -> Iterator[np.ndarray]:
    return surrogate_isfc(*ends, **keywords)


def _matrix(ends: Ends, *, estimator: str, summary: str, symmetric: bool) -> np.ndarray:
    """Give the group's ISFC from the seeds to the targets or, if `symmetric`, the mean of both directions."""
    seeds, targets = ends
    connectivity = partial(isfc.connectivity, kind=estimator, summary=summary)
    if targets is seeds:
        return connectivity(seeds)
    forward = connectivity(seeds, targets)
    return (forward + connectivity(targets, seeds).T) / 2 if symmetric else forward


def _difference(*samples: Ends, strata: np.ndarray | None = None, **method: Any) -> np.ndarray:
    matrices = [_matrix(ends, **method) for ends in samples]
    if strata is not None:
        sizes = [len(ends.seeds) for ends in samples]
        levels = np.concatenate([subjectwise.pseudo_values(*ends) for ends in samples])
        added = np.where(np.isnan(levels), np.nan, strata_effects(levels, group_indicators(sizes), strata))
        for matrix, of_members in zip(matrices, np.split(added, np.cumsum(sizes)[:-1]), strict=True):
            matrix -= np.nan_to_num(moments(of_members)[1]).reshape(matrix.shape)
    return matrices[0] - matrices[1] if len(samples) == 2 else np.ptp(matrices, axis=0)


def _paired_difference(a: Ends, b: Ends, **method: Any) -> np.ndarray:
    return _difference(*subjectwise.paired(a, b), **method)
