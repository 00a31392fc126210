"""The measures of spatial ISC: one set of points at a time, and many searchlights together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_isc.dataset.timeline.pairing import Pairing
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.designs import Design
from bids_isc.inference.estimates import TestOptions
from bids_isc.inference.measure import PARTICIPANTS, Measured
from bids_isc.inference.nulls.searchlight_null import TABLE_BYTES, searchlight_table
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.nulls.whitened import Null
from bids_isc.inference.pattern_measure import PatternChunk, PatternMeasure, PatternValues, PointSets
from bids_isc.inference.units import Units
from bids_isc.measures import pattern_correlation as maths
from bids_isc.measures import searchlights
from bids_isc.measures.estimators import summarize
from bids_isc.measures.series import presence

SERIES = "series"
"""The name of the table that holds the group's value at each time point."""
_COPIES_PER_SEARCHLIGHT = 3  # of all participants' series: their correlations, and their means over points twice


@dataclass(frozen=True, eq=False)
class SpatialISC(PatternMeasure):
    """The correlation of participants' patterns at each time point (J. Chen et al. 2017).

    Attributes
    ----------
    events : sequence of str
        The names of the time points, if these are events.
    pairing : Pairing, optional
        How a first sample lines up with a second, if its patterns are correlated with those.
    """

    name = "spatial ISC"
    has_leave_one_out = False

    events: Sequence[str] = ()
    pairing: Pairing | None = None

    @property
    def key(self) -> str:  # type: ignore[override]
        return "spatial by event" if self.events else "spatial"

    @property
    def statistic(self) -> str:  # type: ignore[override]
        return "sum of pattern correlations" if self.events else "sum of whitened pattern correlations"

    @property
    def whitened(self) -> bool:  # type: ignore[override]
        return not self.events

    @property
    def effect(self) -> str:
        return (
            f"correlation of patterns across participants, averaged over {'events' if self.events else 'time points'}"
        )

    def with_counterparts(self, *patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each participant's centred patterns, and the mean of those that they are correlated with."""
        if self.pairing is None:
            centred = maths.centred(patterns[0])
            return centred, maths.pattern_means(centred, ~np.eye(len(centred), dtype=bool), centred)
        first, second = map(maths.centred, self.pairing.chunks(*patterns))
        return first, maths.pattern_means(second, self.pairing.different, first)

    def of_patterns(self, *patterns: np.ndarray, options: TestOptions) -> PatternValues:
        counterparts = None
        if self.pairing is None:
            centred = maths.centred(patterns[0])
            loo = maths.values_over_time(centred, "loo")
            values = loo if options.estimator == "loo" else maths.values_over_time(centred, options.estimator)
            vectors = maths.unit_length(centred)
        else:
            vectors, counterparts = self.with_counterparts(*patterns)
            loo = values = maths.matched_values(vectors, counterparts)
        tables = {SERIES: summarize(values, options.summary), PARTICIPANTS: maths.over_time(loo)}
        return PatternValues(maths.over_time(values), tables, vectors, counterparts)

    def pair_values(self, patterns: np.ndarray) -> np.ndarray:
        return maths.over_time(maths.values_over_time(maths.centred(patterns), "pairwise"))


@dataclass(frozen=True, eq=False)
class SearchlightISC(SpatialISC):
    """Spatial ISC over the time points of one sample, in searchlights, which share the work on their common points.

    The values are those of `SpatialISC`. The test ranks covariances of patterns in place of correlations.
    """

    key = "searchlight"
    statistic = "sum of whitened pattern covariances"

    def working_bytes(self, design: Design, units: Units) -> int:
        assert isinstance(units, PointSets)
        n_series = _COPIES_PER_SEARCHLIGHT * units.width + units.most_in_task
        series_bytes = FLOAT_BYTES * design.n_times * sum(design.sizes) * n_series
        return super().working_bytes(design, units) + series_bytes + TABLE_BYTES

    def evaluate(self, *chunks: PatternChunk, options: TestOptions, surrogates: Null | None) -> Measured:
        (chunk,) = chunks
        sets = searchlights.Sets.of(chunk.members, presence(chunk.series))
        value, tables = self._estimate_all(chunk, sets, options)
        null = None
        if surrogates is not None:
            assert isinstance(surrogates, TimeShifts)
            null = searchlight_table(chunk.by_point, sets, surrogates)
        return Measured(value, tables, null, chunk.n, chunk.middle_series())

    def _estimate_all(
        self, chunk: PatternChunk, sets: searchlights.Sets, options: TestOptions
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Estimate from the shared sums, and from its own patterns for each searchlight that these do not serve."""
        loo, is_valid = searchlights.leave_one_out(chunk.by_point, sets)
        for number in np.flatnonzero(~is_valid).tolist():
            loo[number] = maths.values_over_time(maths.centred(chunk.patterns(number)), "loo")
        participants = summarize(loo.swapaxes(1, 2), "mean")
        if options.estimator == "loo":
            series = summarize(loo, options.summary)
            value = summarize(participants.T, options.summary)
        else:
            series = np.empty_like(loo[:, 0])
            value = np.empty(len(loo), np.float32)
            for number in range(len(loo)):
                values = maths.values_over_time(maths.centred(chunk.patterns(number)), options.estimator)
                series[number] = summarize(values, options.summary)
                value[number] = summarize(maths.over_time(values)[:, np.newaxis], options.summary)[0]
        return value, {SERIES: series.T, PARTICIPANTS: participants.T}
