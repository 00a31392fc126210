"""Measures that relate another measure to a score: of each participant, or of each time point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_isc.inference.builder import Builder, TestOptions
from bids_isc.inference.comparisons.adjustment import partial_correlation
from bids_isc.inference.comparisons.against_scores import score_correlations
from bids_isc.inference.comparisons.permutation import centred, permute
from bids_isc.inference.designs import Design, InTime, ReferenceCovariate
from bids_isc.inference.estimates import Effect
from bids_isc.inference.measure import PARTICIPANTS, Measure
from bids_isc.inference.nulls.surrogates import Phases
from bids_isc.inference.procedures import Test
from bids_isc.inference.units import Units
from bids_isc.measures import frequency_bands
from bids_isc.measures.clock import Clock
from bids_isc.measures.estimators import fisher_z
from bids_isc.measures.frequency_bands import Band
from bids_isc.measures.series import batches, standardize


@dataclass(frozen=True, eq=False)
class ScoredLikeness(Measure):
    """The correlation, over participants, of a score with how much each resembles a reference.

    Nobody's value draws on another's but the reference's, so permuting the scores gives an exact test.

    Attributes
    ----------
    likeness : Measure
        A measure of one sample against a second, with a value for each participant of the first.
    """

    likeness: Measure

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.likeness.name} with the reference"

    def values(self, *chunks: Any) -> np.ndarray:
        """Give each participant's correlation with the reference: (participants, units)."""
        return self.likeness.evaluate(*chunks, options=TestOptions(), surrogates=None).tables[PARTICIPANTS]

    def working_bytes(self, design: Design, units: Units) -> int:
        return self.likeness.working_bytes(design, units)

    def build_test(self, design: Design, units: Units, options: TestOptions) -> Test:
        assert isinstance(design, ReferenceCovariate)
        builder = Builder(design.name, design.sizes[:1], options, self.name)
        blocks = design.exchangeability_blocks
        permutations = permute(design.scores[:, design.column], options.n_draws, options.random_seed, blocks)
        builder.describe(effect=f"correlation of the score with each participant's {self.name}, as Fisher z")
        builder.warn_of_rate()
        builder.prepare = self._fisher_z
        builder.effect = partial(_observed, scores=permutations.values[0])
        if design.strata is not None:
            builder.adjust_effect(partial(_within_strata, scores=permutations.values[0], strata=design.strata))
        return builder.resampled(
            _drawn, permutations.n_draws, permutations.exact, draws=permutations.values, centre=blocks is not None
        )

    def _fisher_z(self, chunks: Sequence[Any], cost: int) -> Iterator[list[np.ndarray]]:
        return _in_batches(fisher_z(self.values(*chunks)), cost)


@dataclass(frozen=True, eq=False)
class RatedSynchrony(Measure):
    """The correlation over time of phase synchrony with a rating, tested by randomising the rating's phases.

    Attributes
    ----------
    clock : Clock
    band : Band
    rating : (time,)
        NaN where there is none.
    """

    name = "correlation of synchrony with the rating"

    clock: Clock
    band: Band
    rating: np.ndarray

    def synchrony(self, chunk: np.ndarray) -> np.ndarray:
        """Give phase synchrony (time, locations)."""
        return frequency_bands.synchrony_series(chunk, self.clock, self.band)

    def build_test(self, design: Design, units: Units, options: TestOptions) -> Test:
        assert isinstance(design, InTime)
        builder = Builder("synchrony-rating", design.sizes, options, self.name)
        builder.describe(effect="correlation over time of phase synchrony with the rating")
        builder.warn_of_rate()
        builder.prepare = self._where_rated
        builder.effect = partial(_observed, scores=self.rating[~np.isnan(self.rating)])
        return builder.resampled(_drawn, options.n_draws, False, draws=self._surrogates(options), centre=False)

    def _where_rated(self, chunks: Sequence[np.ndarray], cost: int) -> Iterator[list[np.ndarray]]:
        return _in_batches(self.synchrony(chunks[0])[~np.isnan(self.rating)], cost)

    def _surrogates(self, options: TestOptions) -> np.ndarray:
        """Give the rating and its surrogates, (1 + draws, rated time points).

        Gaps are bridged first and cut out again afterwards, so that frequencies are those of the stimulus's clock.
        """
        rated = ~np.isnan(self.rating)
        whole = self.clock.without_gaps()
        firsts = np.cumsum([0, *whole.segments[:-1]])
        places = np.concatenate([first + steps for first, (_, steps) in zip(firsts, self.clock.steps(), strict=True)])
        filled = np.interp(np.arange(len(whole.times)), places[rated], self.rating[rated])
        phases = Phases(1, whole.segments, options.n_draws, options.random_seed)
        return np.array([draw[0, places[rated], 0] for draw in phases.apply(standardize([filled[:, np.newaxis]]))])


def _in_batches(values: np.ndarray, cost: int) -> Iterator[list[np.ndarray]]:
    for part in batches(values.shape[1], cost):
        yield [values[:, part]]


def _observed(values: np.ndarray, *, scores: np.ndarray) -> Effect:
    return Effect.alone(score_correlations(values, scores[np.newaxis])[0])


def _within_strata(values: np.ndarray, *, scores: np.ndarray, strata: np.ndarray) -> Effect:
    return Effect.alone(partial_correlation(values, scores, strata))


def _drawn(values: np.ndarray, *, draws: np.ndarray, centre: bool) -> np.ndarray:
    table = score_correlations(values, draws)
    return centred(table) if centre else table
