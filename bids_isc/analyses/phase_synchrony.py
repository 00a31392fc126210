"""Phase synchrony: how closely the participants' phases within a band agree, and whether that follows a rating."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.analyses.dynamic import rated_courses
from bids_isc.analyses.shared.elements import one_sample, options_for
from bids_isc.analyses.shared.frequencies import bands_of, in_band, words
from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Extras, Job, columns_at, strongest, write_rows
from bids_isc.analyses.shared.offered import compared_by, measure_for, offered
from bids_isc.analyses.shared.steps import MemoryNeed, Step, Untested
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition, Sample
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.builder import TestOptions
from bids_isc.inference.designs import Design, InTime, OneSample
from bids_isc.inference.engine import Plan, run_test
from bids_isc.inference.estimates import Effect, Inference
from bids_isc.inference.measure import Measure, Measured, surrogate_test
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.nulls.whitened import Null, band_table
from bids_isc.inference.procedures import Streamed, Test, whole_chunks
from bids_isc.inference.score_measures import RatedSynchrony
from bids_isc.inference.units import Coverage, Series, Source, Units
from bids_isc.io.writing.output_names import labels
from bids_isc.measures import frequency_bands
from bids_isc.measures.clock import Clock
from bids_isc.measures.frequency_bands import Band
from bids_isc.measures.pairs import Pairs
from bids_isc.reporting import parts
from bids_isc.reporting.figures import over_time
from bids_isc.reporting.outcome import Outcome
from bids_isc.reporting.writer import series_bytes, time_axis
from bids_isc.settings import Settings
from bids_isc.settings.statistics_options import NO_TEST

_EDGES = (0.04, 0.07)
_SERIES = "series"


@dataclass(frozen=True, eq=False)
class PhaseSynchrony(Measure):
    """The cosine of two participants' difference in phase, averaged over pairs and time (Glerean et al. 2012)."""

    name = "phase synchrony"
    variant = "synchrony"
    suite = "compared-synchrony"
    has_leave_one_out = False
    statistic = "ISC of the cosine of the phase"

    clock: Clock
    band: Band

    @classmethod
    def of(cls, band: Band, condition: Condition) -> PhaseSynchrony:
        """Make the measure on a condition's clock."""
        return cls(condition.clock, band)

    @property
    def effect(self) -> str:
        return "cosine of two participants' difference in phase, averaged over pairs and time"

    def pairs(self, chunk: np.ndarray) -> Pairs:
        return frequency_bands.synchrony_pairs(chunk, self.clock, self.band)

    def evaluate(self, *chunks: np.ndarray, options: TestOptions, surrogates: Null | None) -> Measured:
        (chunk,) = chunks
        series = frequency_bands.synchrony_series(chunk, self.clock, self.band)
        n_known = np.isfinite(series).sum(axis=0)
        mean = np.nansum(series, axis=0) / np.where(n_known, n_known, np.nan)
        null = band_table(chunk, self.clock, self.band, surrogates, None) if surrogates else None
        return Measured(mean, {_SERIES: series}, null)


@dataclass(frozen=True, eq=False)
class MomentarySynchrony(Measure):
    """Phase synchrony at each time point, for the units `TimePoints`."""

    name = "synchrony at each time point"
    variant = "moments"

    clock: Clock
    band: Band

    def build_test(self, design: Design, units: Units, options: TestOptions) -> Test:
        """Build the usual test against time shifts, but on Rayleigh's statistic, whose null is the same everywhere."""
        assert isinstance(design, InTime)
        usual = surrogate_test(self, design, units, options)
        assert isinstance(usual.surrogates, TimeShifts)
        return Streamed(
            description=replace(usual.description, statistic="Rayleigh's statistic"),
            correction=usual.correction,
            effect=self._effect,
            prepare=whole_chunks,
            segments=usual.segments,
            if_short=usual.if_short,
            statistics=partial(self._rayleigh, shifts=usual.surrogates),
        )

    def _effect(self, chunk: np.ndarray) -> Effect:
        return Effect.alone(frequency_bands.synchrony(frequency_bands.phasors(chunk, self.clock, self.band)).T.ravel())

    def _rayleigh(self, chunk: np.ndarray, *, shifts: TimeShifts) -> Iterator[np.ndarray]:
        for phases in shifts.apply(frequency_bands.phasors(chunk, self.clock, self.band)):
            yield frequency_bands.rayleigh(phases).T.reshape(1, -1)


@dataclass(frozen=True)
class _AtEachTime:
    task: Any

    def locations(self) -> np.ndarray:
        return self.task.locations()

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[np.ndarray], np.ndarray]:
        chunks, _ = self.task.read(sources, coverage)
        return chunks, np.count_nonzero(chunks[0], axis=0).T.ravel()


class TimePoints(Units):
    """Every time point of every location. The time point varies fastest."""

    def __init__(self, locations: Series, n_times: int) -> None:
        self._locations = locations
        self._n_times = n_times
        self.width = locations.width * n_times

    def __len__(self) -> int:
        return len(self._locations) * self._n_times

    def tasks(self) -> list[_AtEachTime]:
        return [_AtEachTime(task) for task in self._locations.tasks()]

    def task_bytes(self, n_rows: int) -> int:
        return self._locations.task_bytes(n_rows)


def plan(study: Study, settings: Settings) -> list[Step]:
    """Test synchrony in each condition and band, and compare its mean over time as the settings ask."""
    jobs: list[Job] = []
    for hypothesis in hypotheses(study, settings, "phase-synchrony"):
        condition = hypothesis.samples[0].condition
        for band in bands_of(settings, condition, _EDGES):
            asked = compared_by(
                in_band(hypothesis, band, study.passband(settings)), estimator="pairwise", summary="mean"
            )
            asked = replace(asked, details=asked.details | {"Estimator": "pairwise"})
            if band[1] > 2 * band[0]:
                message = f"{words(band)} is wider than an octave, so its phase is hard to interpret."
                asked = replace(asked, cautions=(*asked.cautions, Caution(Code.INTERPRETATION, message)))
            if asked.design.compares:
                jobs.append(
                    _ComparisonJob(study, settings, asked, measure_for(asked, partial(PhaseSynchrony.of, band)))
                )
            else:
                jobs.append(_Job(study, settings, asked, PhaseSynchrony.of(band, condition)))
    return [*offered(jobs), *rating_steps(study, settings, _EDGES)]


def _phases_method(job: Job) -> parts.Method:
    bands = bands_of(job.settings, job.hypothesis.samples[0].condition, _EDGES)
    return parts.Method("phases", {"bands": [words(band) for band in bands]})


class _ComparisonJob(Job):
    desc = "synchrony"

    def methods(self) -> list[parts.Method]:
        return [_phases_method(self), parts.Method("phase_synchrony", {"compared": True})]


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "synchrony"
    caption = "Amplitude plays no part here. The first and last cycle of each segment are blurred by the filter."

    measure: PhaseSynchrony

    @property
    def _tests_moments(self) -> bool:
        return self.hypothesis.options.tested and isinstance(self.mapped_at, Regions)

    def check(self) -> list[MemoryNeed]:
        writing = series_bytes(self.mapped_at, len(self.measure.clock.times))
        return [*super().check(), MemoryNeed("Writing phase synchrony", writing)]

    @property
    def scratch_bytes(self) -> int:
        return super().scratch_bytes + FLOAT_BYTES * len(self.measure.clock.times) * len(self.units)

    def methods(self) -> list[parts.Method]:
        values = {"compared": False, "moments": self._tests_moments}
        return [_phases_method(self), parts.Method("phase_synchrony", values)]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        if _SERIES not in outcome.result.tables:
            return Extras()
        clock = self.measure.clock
        text = "The mean over pairs of the cosine of their difference in phase: 1 in phase, 0 by chance."
        write_rows(outcome, _SERIES, text, time_axis(clock), clock.tr)
        moments = self._test_moments(outcome, executor) if self._tests_moments else None
        places = strongest(outcome)
        panels = {}
        for name, series in columns_at(outcome, _SERIES, places).items():
            panels[name] = [parts.Curve(y=series, name="Synchrony")]
            if moments:
                significant = moments.p_corrected.reshape(len(self.mapped_at), -1)[places[name]] <= self.settings.alpha
                panels[name].append(parts.Curve(y=np.where(significant, series, np.nan), name="Significant"))
        caption = "1 is all in phase, and 0 is chance. These places were picked for their high values."
        figures = [over_time(clock, panels, title="Over time", caption=caption, y_label="Synchrony")] if panels else []
        cautions = [caution.about("At each time point") for caution in moments.description.cautions] if moments else []
        return Extras(figures, cautions=cautions)

    def _test_moments(self, outcome: Outcome, executor: Executor) -> Inference:
        """Test every time point of every region, and write the tables of p."""
        clock = self.measure.clock
        moments = Plan(
            MomentarySynchrony(clock, self.measure.band),
            OneSample(self.hypothesis.design.sizes, clock.segments),
            TimePoints(self.study.units(), len(clock.times)),
            self.hypothesis.options,
            self.study.min_coverage,
        )
        inference = run_test(moments, self.sources(executor), executor, "Testing each time point").inference
        assert inference is not None
        description = inference.description
        writer = outcome.writer.warning_of(description.cautions)
        writer = writer.adding(Test=description.name, TestStatistic=description.statistic, Draws=description.n_draws)
        for stat, p, text in (
            ("p", inference.p, "Uncorrected p of synchrony at each time point."),
            ("pfdr", inference.p_fdr, "p corrected for the false discovery rate over all time points and regions."),
            ("pfwe", inference.p_fwe, "p corrected for the family-wise error rate over all time points and regions."),
        ):
            writer.adding({"stat": stat}).write_region_rows(
                p.reshape(len(self.mapped_at), -1).T, text, time_axis(clock)
            )
        return inference


def rating_steps(study: Study, settings: Settings, default_edges: tuple[float, ...]) -> Iterator[Step]:
    """Yield a job for each condition, band and score of --rating."""
    if settings.rating is None:
        return
    table = rated_courses.checked_table(study, settings.rating)
    options = options_for(settings, NO_TEST if settings.one_sample_test == NO_TEST else None)
    for condition in study.conditions:
        if not table.rows_of(condition.name).any():
            yield Untested.warning(rated_courses.not_rated(settings.rating, condition))
            continue
        doubts = rated_courses.doubts(study, settings.rating, table, condition)
        scores = dict(zip(table.names, rated_courses.scores_at(table, condition).T, strict=True))
        for name, file_label in labels(table.names).items():
            rated_courses.check_varies(settings.rating, name, scores[name], "time points", condition)
            for band in bands_of(settings, condition, default_edges):
                hypothesis = in_band(one_sample(Sample.whole(condition), options), band, study.passband(settings))
                hypothesis = replace(
                    hypothesis,
                    title=f"{hypothesis.title}, {name}",
                    entities=hypothesis.entities | {"covariate": file_label},
                    details=hypothesis.details
                    | {"Rating": settings.rating.name, "Score": name, "Estimator": "pairwise"},
                    cautions=(
                        *hypothesis.cautions,
                        *doubts,
                        *rated_courses.gaps(settings.rating.name, name, scores[name], "time points"),
                    ),
                )
                measure = RatedSynchrony(condition.clock, band, scores[name])
                yield _RatingJob(study, settings, hypothesis, measure, rated_courses.n_raters(table, condition))


@dataclass(frozen=True, eq=False)
class _RatingJob(Job):
    desc = "synchronyRating"
    caption = "Synchrony and ratings are both slow, so a large r arises easily by chance. Go by its p."

    measure: RatedSynchrony
    n_raters: int

    @property
    def heading(self) -> str:
        return "Phase synchrony and rating"

    def methods(self) -> list[parts.Method]:
        values = {
            "score": self.hypothesis.details["Score"],
            "raters": self.n_raters,
            "draws": self.plan.test.description.n_draws if self.hypothesis.options.tested else 0,
        }
        return [parts.Method("synchrony_rating", values)]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        clock = self.measure.clock
        rating = self.measure.rating
        writer = outcome.writer.describing({"score": "The rating, averaged over raters; n/a where there is none."})
        writer.write_table("timeseries", time_axis(clock) | {"score": rating}, "The rating at each time point.")
        lead = "The rating is not moved for the delay of the response."
        if np.isnan(outcome.effect).all():
            return Extras(lead=lead)
        peak = int(np.nanargmax(np.abs(outcome.effect)))
        (source,) = self.sources(executor)
        synchrony = self.measure.synchrony(source.take(np.array([peak])))[:, 0]
        score = self.hypothesis.details["Score"]
        panels = {
            f"Synchrony {self.layout(executor).place(peak)}".strip(): [parts.Curve(y=synchrony, name="Synchrony")],
            f"Rating: {score}": [parts.Curve(y=rating, name=score)],
        }
        caption = "The place was picked for its strong correlation, which the picture therefore overstates."
        figure = over_time(clock, panels, title="Synchrony and the rating", caption=caption, y_label="")
        return Extras([figure], lead=lead)
