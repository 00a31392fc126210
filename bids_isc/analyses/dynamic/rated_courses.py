"""Time courses of ISC and ISFC against the scores of --rating."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_isc.analyses.shared.job import Extras, Job
from bids_isc.analyses.shared.window_timing import Timing
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import BadData, listing
from bids_isc.execution.executor import Executor
from bids_isc.inference.engine import Result, run_test
from bids_isc.inference.units import Units
from bids_isc.inference.window_measures import RatedCourses, RatingCorrelation, ScoreCourses
from bids_isc.io.user_tables.ratings_file import Ratings, read_ratings
from bids_isc.io.user_tables.time_units import Extent, check_times
from bids_isc.reporting import parts
from bids_isc.reporting.findings import Findings
from bids_isc.reporting.layout import numbers_table
from bids_isc.reporting.outcome import Outcome
from bids_isc.reporting.table_layouts import LongTable
from bids_isc.reporting.writer import DerivativeWriter
from bids_isc.settings import Settings
from bids_isc.text import folded

_FEWEST_VALUES = 10
_WELL_COVERED = 0.9
_MOST_SHOWN = 20
_MOST_IN_HEADLINE = 3


def check(study: Study, settings: Settings) -> None:
    """Refuse a table that does not say which stimulus it rates, or that covers too few of its windows."""
    path = settings.rating
    assert path is not None
    table = checked_table(study, path)
    for condition in study.conditions:
        if _rates(table, condition):
            means = Timing(settings, condition).windows.means(scores_at(table, condition))
            for name, values in zip(table.names, means.T, strict=True):
                check_varies(path, name, values, "windows", condition)


def checked_table(study: Study, path: Path) -> Ratings:
    """Read the table, and refuse it unless it says which of the study's conditions and segments it rates."""
    table = read_ratings(path)
    names = [condition.name for condition in study.conditions]
    if table.conditions is None and len(names) > 1:
        raise BadData(
            f"{path}: does not say which condition it rates ({listing(names)}). Add a column 'condition', or choose "
            "one with --task-id."
        )
    if not (rated := [condition for condition in study.conditions if _rates(table, condition)]):
        raise BadData(f"{path}: its column 'condition' names none of {listing(names)}. Check the spelling.")
    for condition in rated:
        _check_segments(path, table, condition)
        _check_times(path, table, condition)
    return table


def doubts(study: Study, path: Path, table: Ratings, condition: Condition) -> list[Caution]:
    """Warn of times that may not be seconds, and of rows for conditions that the study does not have."""
    cautions = [Caution(Code.SAMPLE, message) for message in _check_times(path, table, condition)]
    names = [other.name for other in study.conditions]
    if table.conditions is not None and (unknown := sorted(set(table.conditions) - set(map(folded, names)))):
        message = (
            f"{path.name} has rows for {listing(unknown)}, which were not used, since the conditions are "
            f"{listing(names)}."
        )
        cautions.append(Caution(Code.LEFT_OUT, message))
    return cautions


def _check_times(path: Path, table: Ratings, condition: Condition) -> list[str]:
    """Hold the table against the stimulus, or against each segment if it numbers them. Return the warnings."""
    rows = table.rows_of(condition.name)
    stimuli = [(condition.name, rows, condition.times)]
    if table.segments is not None:
        stimuli = [
            (
                f"segment {number} of {condition.name}",
                rows & (table.segments == number),
                condition.times[span.start : span.stop],
            )
            for number, span in enumerate(condition.spans, 1)
        ]
    warnings = []
    for name, own_rows, times in stimuli:
        stimulus = Extent(name, float(times.max()) + condition.tr, condition.tr, may_be_longer=True)
        remedy = "Give onsets and durations in seconds from the start of the stimulus."
        warnings += check_times(path, table.misfit(own_rows, stimulus), remedy)
    return warnings


def check_varies(path: Path, name: str, values: np.ndarray, units: str, condition: Condition) -> None:
    """Refuse a score that is constant, or known in too few of a condition's windows or other `units`."""
    known = values[~np.isnan(values)]
    if len(known) < _FEWEST_VALUES or np.ptp(known) <= 1e-9 * abs(known).max():
        raise BadData(
            f"{path}: '{name}' must vary over at least {_FEWEST_VALUES} {units} of {condition.name}, and has "
            f"{len(np.unique(known.round(9)))} value(s) in {len(known)}. Its onsets should be seconds of the "
            f"stimulus, which is analysed from {condition.times.min():.0f} to {condition.times.max():.0f} s."
        )


def gaps(file_name: str, name: str, values: np.ndarray, units: str) -> list[Caution]:
    """Warn if a score is unknown in many of the windows or other `units`."""
    n_known = np.isfinite(values).sum()
    if n_known >= _WELL_COVERED * len(values):
        return []
    message = (
        f"{file_name} gives {name} in only {n_known} of the {len(values)} {units}. Its correlations rest on those."
    )
    return [Caution(Code.LEFT_OUT, message)]


def not_rated(path: Path, condition: Condition) -> Caution:
    """Give the warning for a condition that the table has no row for."""
    return Caution(Code.LEFT_OUT, f"{path.name} has no row for {condition.name}, so it was not related to it.")


def n_raters(table: Ratings, condition: Condition) -> int:
    """Count those who rated a condition."""
    return 1 if table.raters is None else len(np.unique(table.raters[table.rows_of(condition.name)]))


def _check_segments(path: Path, table: Ratings, condition: Condition) -> None:
    """Refuse a number beyond the segments: the table then counts them differently, so its others are wrong too."""
    count = len(condition.spans)
    remedy = "from 1, in the order that --dry-run prints."
    if table.segments is None:
        if _clock_restarts(condition):
            raise BadData(
                f"{path}: the {count} segments of {condition.name} each have a clock of their own. Add a column "
                f"'segment' that counts them {remedy}"
            )
    elif len(unknown := np.setdiff1d(table.segments[table.rows_of(condition.name)], np.arange(1, count + 1))):
        raise BadData(
            f"{path}: rates segment {listing(f'{number:g}' for number in unknown)}, but {condition.name} is analysed "
            f"in {count} segment(s). Count them {remedy}"
        )


def _rates(table: Ratings, condition: Condition) -> bool:
    return bool(table.rows_of(condition.name).any())


def _clock_restarts(condition: Condition) -> bool:
    """Tell whether two segments stand at the same time on the clocks of different stimuli."""
    times = condition.times
    return any(
        (a.trial_type, a.stimulus) != (b.trial_type, b.stimulus) or a.stimulus is None
        for a, b in itertools.combinations(condition.spans, 2)
        if times[a.start] <= times[b.stop - 1] and times[b.start] <= times[a.stop - 1]
    )


def scores_at(table: Ratings, condition: Condition) -> np.ndarray:
    """Give the scores (time, scores) at the condition's time points."""
    return np.vstack(
        [
            table.at(condition.times[span.start : span.stop], condition.tr, condition.name, number)
            for number, span in enumerate(condition.spans, 1)
        ]
    )


@dataclass(frozen=True, eq=False)
class TimeCourses:
    """Time courses that can be related to a rating.

    Attributes
    ----------
    values : (windows, courses)
    labels : mapping of str to (courses,)
        The columns that tell the courses apart in a table.
    names : sequence of str
        Each course in words.
    main : int
        The course that is shown beside the scores.
    """

    values: np.ndarray
    labels: Mapping[str, Sequence[str]]
    names: Sequence[str]
    main: int


def relate(parent: Job, timing: Timing, courses: TimeCourses, writer: DerivativeWriter, executor: Executor) -> Findings:
    """Correlate every course that a job has measured with every score of --rating, as a job of its own."""
    path = parent.settings.rating
    assert path is not None
    table = read_ratings(path)
    condition = timing.condition
    if not _rates(table, condition):
        return Findings(cautions=[not_rated(path, condition)])
    hypothesis = parent.hypothesis
    details = hypothesis.details | parent.details | {"Rating": path.name}
    hypothesis = replace(hypothesis, options=replace(hypothesis.options, test=None), details=details, cautions=())
    job = _Job(parent.study, parent.settings, hypothesis, RatingCorrelation(), timing, courses, table)
    return job.run(executor, writer)


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "rating"

    timing: Timing
    courses: TimeCourses
    table: Ratings

    @property
    def heading(self) -> str:
        return "Rating"

    @cached_property
    def _scores(self) -> np.ndarray:
        return scores_at(self.table, self.timing.condition)

    @cached_property
    def units(self) -> Units:
        return ScoreCourses(RatedCourses(self.courses.values, self._scores, self.timing.windows))

    def compute(self, executor: Executor) -> Result:
        return run_test(self.plan, [], executor, f"Rating: {self.hypothesis.title}")

    def layout(self, executor: Executor) -> LongTable:
        scores = self.table.names
        rows: dict[str, Any] = {"score": np.repeat(scores, len(self.courses.names))}
        rows |= {name: np.tile(values, len(scores)) for name, values in self.courses.labels.items()}
        return LongTable(
            units="pairs of a time course and a score",
            rows=rows,
            places=[f"for {course} and {score}" for score in scores for course in self.courses.names],
            columns=("r", "p", "p_fdr", "p_fwe"),
            suffix="stats",
            description="The correlation over windows of each time course with each score.",
        )

    def methods(self) -> list[parts.Method]:
        table = self.table
        values = {
            "scores": table.names,
            "draws": self.plan.test.description.n_draws if self.hypothesis.options.tested else 0,
            "raters": n_raters(table, self.timing.condition),
        }
        return [parts.Method("rating", values)]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        means = dict(zip(self.table.names, self.timing.windows.means(self._scores).T, strict=True))
        columns = self.timing.columns()
        by_score = {f"{name}_" if name in columns else name: values for name, values in means.items()}
        outcome.writer.write_table("timeseries", columns | by_score, "The mean of each score in each window.")
        assert self.settings.rating is not None
        cautions = doubts(self.study, self.settings.rating, self.table, self.timing.condition)
        for name, values in means.items():
            cautions += gaps(self.hypothesis.details["Rating"], name, values, "windows")
        lead = f"Each time course is related to {listing(means)}, averaged in the same windows."
        return Extras(
            self._figures(outcome, means, executor), cautions=cautions, lead=lead, headline=self._main_result(outcome)
        )

    def _main_result(self, outcome: Outcome) -> str:
        """Say how the main course relates to the first few scores."""
        inference = outcome.result.inference
        sentences = []
        for number, score in enumerate(self.table.names[:_MOST_IN_HEADLINE]):
            row = number * len(self.courses.names) + self.courses.main
            sentence = f"{self.courses.names[self.courses.main]} and {score} correlate at r = {outcome.effect[row]:.2f}"
            if inference:
                sentence += f" (p = {inference.p[row]:.2g} uncorrected, {inference.p_fwe[row]:.2g} family-wise)"
            sentences.append(f"{sentence}.")
        return " ".join(sentences)

    def _figures(self, outcome: Outcome, means: dict[str, np.ndarray], executor: Executor) -> list[parts.Part]:
        series = {self.courses.names[self.courses.main]: self.courses.values[:, self.courses.main]} | means
        curves = parts.Curves(
            title="The time course and the scores",
            caption="Overlapping windows make both smooth, so a large r arises easily by chance. Go by its p.",
            panels={name: [parts.Curve(y=values, name=name)] for name, values in series.items()},
            **self.timing.axis(),
        )
        strongest = np.argsort(-abs(outcome.effect), kind="stable")[:_MOST_SHOWN]
        table = {name: values[strongest] for name, values in self.layout(executor).table(outcome).items()}
        caption = "The corrections count every time course and every score."
        return [curves, numbers_table(table, outcome, title="Strongest relations", caption=caption)]
