"""ISC and ISFC in sliding windows: their time courses, each window's pattern, and their relation to a rating."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bids_isc.analyses.dynamic import rated_courses, window_comparisons, window_maps
from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Extras, Job
from bids_isc.analyses.shared.offered import refuse
from bids_isc.analyses.shared.requirements import isfc_method, refuse_split_half, require_regions
from bids_isc.analyses.shared.steps import MemoryNeed, Step
from bids_isc.analyses.shared.window_timing import Timing
from bids_isc.cautions import Caution
from bids_isc.dataset import filters
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES, check_room
from bids_isc.inference.engine import map_units
from bids_isc.inference.isfc_measure import TILE_BYTES
from bids_isc.inference.units import Units
from bids_isc.inference.window_measures import NULL_BOUND, WINDOWS_PER_TASK, CourseWindows, WindowChunk, WindowCourses
from bids_isc.io.writing.files import array_file
from bids_isc.measures import connectivity
from bids_isc.measures.sliding_windows import Courses
from bids_isc.reporting import parts
from bids_isc.reporting.figures import matrices_figure
from bids_isc.reporting.layout import Layout
from bids_isc.reporting.outcome import Outcome
from bids_isc.reporting.table_layouts import LongTable
from bids_isc.settings import Settings

_ALL = "all regions"
_MOST_BETWEEN = 4
_PATTERN_COPIES = 3


def plan(study: Study, settings: Settings) -> list[Step]:
    """Follow ISC and ISFC over time, and compare each region's ISC. Without regions, map ISC in each window."""
    refuse_split_half(settings, "dynamic")
    for condition in study.conditions:
        Timing(settings, condition).require(1)
    if study.regions is None and not settings.rating:
        message = "--analysis dynamic compares windows only in regions. Add --atlas or --spheres."
        return [*window_maps.plan(study, settings), *([refuse(settings, message)] if settings.compares else [])]
    regions = require_regions(study, "dynamic with --rating" if settings.rating else "dynamic")
    if settings.rating:
        rated_courses.check(study, settings)
    courses = _Courses.of(regions)
    measure = WindowCourses(Courses(courses.members, courses.pairs, settings.estimator, settings.summary))
    steps: list[Step] = []
    comparisons = []
    for hypothesis in hypotheses(study, settings, "dynamic"):
        if hypothesis.design.compares:
            comparisons.append(hypothesis)
            continue
        (sample,) = hypothesis.samples
        timing = Timing(settings, sample.condition.select(sample.participants))
        steps.append(_Job(study, settings, hypothesis, measure, regions, timing, courses))
    return steps + window_comparisons.plan(study, settings, regions, comparisons)


@dataclass(frozen=True, eq=False)
class _Courses:
    """The sets of regions that are followed: all together, and each network. See `measures.windows.Courses`."""

    names: list[str]
    members: np.ndarray
    pairs: np.ndarray

    @classmethod
    def of(cls, regions: Regions) -> _Courses:
        networks = regions.network_names if len(regions.network_names) > 1 else []
        members = [np.ones(len(regions)), *(regions.network_numbers == number for number in range(len(networks)))]
        pairs = [(0, 0), *itertools.combinations_with_replacement(range(1, len(networks) + 1), 2)]
        return cls([_ALL, *networks], np.column_stack(members).astype(np.float32), np.array(pairs))

    @cached_property
    def rows(self) -> list[tuple[str, str, str]]:
        """Each course's measure and two networks."""
        isc = [("isc", name, name) for name in self.names]
        return isc + [("isfc", self.names[first], self.names[second]) for first, second in self.pairs]

    @property
    def labels(self) -> dict[str, list[str]]:
        """The same as columns of a table."""
        return dict(zip(("measure", "network", "other_network"), map(list, zip(*self.rows, strict=True)), strict=True))

    def place(self, measure: str, network: str) -> int:
        """Find the course of a measure within one network."""
        return self.rows.index((measure, network, network))

    def in_words(self) -> list[str]:
        """Name each course for the reader."""
        return [
            f"{measure.upper()} in {first}" if first == second else f"ISFC between {first} and {second}"
            for measure, first, second in self.rows
        ]


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "dynamic"

    regions: Regions
    timing: Timing
    courses: _Courses

    @property
    def heading(self) -> str:
        return "Over time"

    @property
    def details(self) -> dict[str, Any]:
        return {"Estimator": self.settings.estimator, "Summary": self.settings.summary} | self.timing.details()

    @property
    def cautions(self) -> list[Caution]:
        return list(filters.of_windows(self.study.passband(self.settings), self.timing.seconds))

    @cached_property
    def units(self) -> Units:
        return CourseWindows(self.timing.windows, len(self.courses.rows), len(self.regions))

    @property
    def _pattern_bytes(self) -> int:
        return _PATTERN_COPIES * FLOAT_BYTES * WINDOWS_PER_TASK * len(self.regions) ** 2 + TILE_BYTES

    def check(self) -> list[MemoryNeed]:
        needs = super().check()
        size = FLOAT_BYTES * len(self.timing.windows) * len(self.regions) ** 2
        check_room(self.settings.output_dir, size, "the windows' patterns")
        reading = self.units.task_bytes(self.timing.condition.censored.size)
        return [*needs, MemoryNeed("The windows' patterns", reading + self._pattern_bytes)]

    def layout(self, executor: Executor) -> Layout:
        columns = self.timing.columns()
        n_courses = len(self.courses.rows)
        rows: dict[str, Any] = {name: values.repeat(n_courses) for name, values in columns.items()}
        rows |= {name: np.tile(values, len(self.timing.windows)) for name, values in self.courses.labels.items()}
        return LongTable(
            units="windows of all time courses",
            rows=rows,
            places=[
                f"for {course} from {onset:.0f} s" for onset in columns["onset"] for course in self.courses.in_words()
            ],
            columns=("r", "n", "null_bound", "p", "p_fdr", "p_fwe"),
            suffix="timeseries",
            description="In each window, mean ISC in each network, and mean ISFC within and between networks.",
            texts={
                "onset": "The window's start, in seconds since the segment's stimulus began.",
                "n": "The number of participants who have at least half of the window uncensored.",
            },
        )

    def methods(self) -> list[parts.Method]:
        tested = self.hypothesis.options.tested
        values = self.timing.method_values() | {"regions": True, "tested": tested}
        if tested:
            description = self.plan.test.description
            values |= {"test": description.name, "draws": description.n_draws, "networks": len(self.courses.names) > 1}
        return [isfc_method(self.settings), parts.Method("windows", values)]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        r = outcome.effect.reshape(len(self.timing.windows), -1)
        main = self.courses.place("isfc", _ALL)
        extras = Extras(lead=self.timing.lead())
        bound = None
        if outcome.tested:
            bound = outcome.result.tables[NULL_BOUND].read().reshape(r.shape)
            text = "The size that r must exceed, in either direction, for an uncorrected p <= 0.05."
            n_significant = outcome.significant.reshape(r.shape)[:, main].sum()
            headline = f"Mean ISFC over all edges is significant in {n_significant} of {len(r)} windows."
            extras = replace(extras, columns={"null_bound": (bound.ravel(), text)}, headline=headline)
        figures = [*self._figures(r, bound), *self._write_patterns(outcome, r[:, main], executor)]
        if self.settings.rating:
            courses = rated_courses.TimeCourses(r, self.courses.labels, self.courses.in_words(), main)
            extras.findings.extend(rated_courses.relate(self, self.timing, courses, outcome.writer, executor))
        return replace(extras, parts=figures)

    def _write_patterns(self, outcome: Outcome, course: np.ndarray, executor: Executor) -> list[parts.Part]:
        """Write each window's matrix and its diagonal, and show the windows with the lowest and the highest mean."""
        names = self.regions.names
        columns = self.timing.columns()
        extremes = {}
        if not np.isnan(course).all():
            extremes = {int(np.nanargmin(course)): "Lowest", int(np.nanargmax(course)): "Highest"}
        text = "ISFC in each window, as a NumPy array (windows, regions, regions) with ISC on the diagonal."
        path = outcome.writer.adding(Regions=names, Axis=columns).array_path(text, stat="r", desc="dynamicIsfc")
        function = partial(_patterns, estimator=self.settings.estimator, summary=self.settings.summary)
        results = map_units(
            function, self.units, self.sources(executor), executor, "Windows' patterns", self._pattern_bytes
        )
        diagonals = []
        examples = {}
        with array_file(path, (len(course), len(names), len(names))) as write:
            for window, matrix in enumerate(itertools.chain.from_iterable(results)):
                write(matrix.reshape(1, -1), window, 0)
                diagonals.append(matrix.diagonal().copy())
                if window in extremes:
                    onset = columns["onset"][window]
                    examples[f"{extremes[window]}: {onset:.0f} to {onset + self.timing.seconds:.0f} s"] = matrix
        headings = [f"{name}_" if name in columns else name for name in names]
        table = columns | dict(zip(headings, np.transpose(diagonals), strict=True))
        outcome.writer.write_table(
            "timeseries", table, "ISC of each region in each window.", stat="r", desc="dynamicIsc"
        )
        caption = (
            "The windows with the lowest and the highest mean ISFC. They were picked for that, so they overstate it."
        )
        return (
            [matrices_figure(self.regions, examples, title="Patterns", caption=caption, label="r")] if examples else []
        )

    def _figures(self, r: np.ndarray, bound: np.ndarray | None) -> Iterator[parts.Part]:
        def curves(place: int, name: str) -> list[parts.Curve]:
            line = parts.Curve(y=r[:, place], name=name)
            if bound is None:
                return [line]
            return [parts.Curve(y=np.full(len(r), np.nan), band=(-bound[:, place], bound[:, place])), line]

        courses = self.courses
        axis: dict[str, Any] = {**self.timing.axis(), "y_label": "r", "y_reference": 0}
        caption = "Means over all edges, and over all regions."
        if bound is not None:
            caption += " The grey band holds 95% of the null of no shared response, uncorrected."
            caption += " Change over time is not tested."
        panels = {f"Mean {kind.upper()}": curves(courses.place(kind, _ALL), kind.upper()) for kind in ("isfc", "isc")}
        yield parts.Curves(title="All regions", caption=caption, panels=panels, **axis)
        known = np.isfinite(r).any(axis=0)
        within = {name: courses.place("isfc", name) for name in courses.names[1:]}
        if panels := {name: curves(place, "ISFC") for name, place in within.items() if known[place]}:
            yield parts.Curves(
                title="Within networks", caption="Mean ISFC of each network's edges.", panels=panels, **axis
            )
        between = [place for place, (_, first, second) in enumerate(courses.rows) if first != second and known[place]]
        between.sort(key=lambda place: -np.nanmax(abs(r[:, place])))
        if panels := {
            " and ".join(courses.rows[place][1:]): curves(place, "ISFC") for place in between[:_MOST_BETWEEN]
        }:
            caption = f"The {len(panels)} of {len(between)} pairs of networks that stray furthest from zero."
            yield parts.Curves(title="Between networks", caption=caption, panels=panels, **axis)


def _patterns(chunk: WindowChunk, *, estimator: str, summary: str) -> np.ndarray:
    windows = chunk.windows.chunks(chunk.series)
    return np.array([connectivity.connectivity(window, kind=estimator, summary=summary) for window in windows])
