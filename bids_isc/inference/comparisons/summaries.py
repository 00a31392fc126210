"""What a measure supplies so that conditions and groups can be compared."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np

from bids_isc.inference.builder import Builder
from bids_isc.inference.comparisons import adjustment, between_groups, effects, jackknife
from bids_isc.inference.comparisons.permutation import Permutations
from bids_isc.inference.estimates import Effect, TestOptions
from bids_isc.inference.procedures import Test
from bids_isc.measures.pairs import Pairs, shared_participants


class HasPairs(Protocol):
    """What a comparison needs of a measure. `bids_isc.inference.measure.Measure` explains each part."""

    @property
    def has_leave_one_out(self) -> bool: ...

    def pair_batches(self, chunks: Sequence[Any], cost: int) -> Iterator[list[Pairs]]: ...

    def pool(self, chunks: Sequence[Any]) -> Any: ...

    def of_participants(self, *chunks: Any) -> list[np.ndarray]: ...

    def summaries(self, units: Any) -> Summaries: ...


class Summaries(ABC):
    """How a measure's effects and jackknife pseudo-values are computed, for comparing conditions or groups.

    A measure with a value for each pair uses `PairSummaries`. Subclass this where those would not fit into the memory,
    as for ISFC. A *sample* is one condition's or group's data at a batch of units, in the form that `batches` yields.
    Effects are (units,), and NaN where too few participants have data.

    Attributes
    ----------
    converts_sizes : bool
        Whether `group_effect` can put leave-one-out values of unequal or adjusted groups on one scale.
    swaps_count_once : bool
        Whether permutations that only swap the labels of equally large groups are drawn as one. Either way is valid,
        but a seed must keep giving the same p.
    """

    converts_sizes: ClassVar[bool]
    swaps_count_once: ClassVar[bool]

    @abstractmethod
    def cost(self, n_participants: int) -> int:
        """Count the numbers per unit in the largest array that a sample needs."""

    @abstractmethod
    def batches(self, chunks: Sequence[Any], cost: int, *, paired: bool = False) -> Iterator[Sequence[Any]]:
        """Yield the samples, some units at a time. If `paired`, whoever is missing in one is missing in all."""

    @abstractmethod
    def pseudo_values(self, sample: Any, less: Any = None) -> np.ndarray:
        """Compute jackknife pseudo-values (Tukey 1958) of the mean over pairs in `sample`, minus that in any `less`.

        Returns (participants, units), NaN for participants without data.
        """

    @abstractmethod
    def condition_effect(self, a: Any, b: Any, *, options: TestOptions) -> Effect:
        """Estimate the measure in `a` minus that in `b`."""

    @abstractmethod
    def group_effect(self, *groups: Any, options: TestOptions, strata: np.ndarray | None) -> Effect:
        """Estimate the first group minus the second, or the highest minus the lowest, within any `strata`."""

    @abstractmethod
    def permutation_test(self, builder: Builder, permutations: Permutations, centre: bool) -> Test:
        """Finish the test that computes the groups' difference again for each permutation (Chen et al. 2016)."""


@dataclass(frozen=True, eq=False)
class PairSummaries(Summaries):
    """The summaries of any measure that has a value for each pair of participants. Samples are `Pairs`."""

    converts_sizes = True
    swaps_count_once = True

    measure: HasPairs

    def cost(self, n_participants: int) -> int:
        return 2 * n_participants**2

    def batches(self, chunks: Sequence[Any], cost: int, *, paired: bool = False) -> Iterator[Sequence[Pairs]]:
        samples = self.measure.pair_batches(chunks, cost)
        return map(shared_participants, samples) if paired else samples

    def pooled_batches(self, chunks: Sequence[Any], cost: int) -> Iterator[list[Pairs]]:
        """Yield the pairs of all samples' participants together, those between samples included."""
        return self.measure.pair_batches([self.measure.pool(chunks)], cost)

    def pool(self, builder: Builder) -> None:
        """Let a test of groups take `pooled_batches`. Its effect still gets each group's own pairs."""
        builder.prepare = self.pooled_batches
        builder.effect = partial(_of_each_group, effect=builder.effect, sizes=builder.sizes)

    def pseudo_values(self, sample: Pairs, less: Pairs | None = None) -> np.ndarray:
        return jackknife.pseudo_values(sample.z if less is None else sample.z - less.z, sample.present)

    def condition_effect(self, a: Pairs, b: Pairs, *, options: TestOptions) -> Effect:
        return effects.condition_effect(a, b, estimator=options.estimator, random_seed=options.random_seed)

    def group_effect(self, *groups: Pairs, options: TestOptions, strata: np.ndarray | None) -> Effect:
        effect = partial(effects.group_effect, estimator=options.estimator, summary=options.summary)
        if strata is None:
            return effect(*groups)
        return adjustment.groups_within_strata(*groups, effect=effect, strata=strata)

    def permutation_test(self, builder: Builder, permutations: Permutations, centre: bool) -> Test:
        self.pool(builder)
        options = builder.options
        statistics = partial(between_groups.permuted_difference, estimator=options.estimator, summary=options.summary)
        draws = (permutations.n_draws, permutations.n_possible)
        return builder.resampled(statistics, *draws, labels=permutations.values, centre=centre)


def _of_each_group(pooled: Pairs, *, effect: Callable[..., Effect], sizes: Sequence[int]) -> Effect:
    return effect(*pooled.split(sizes))
