"""Time courses of ISC and ISFC in sliding windows as a measure, and their relation to a rating."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference import calibration
from bids_isc.inference.builder import Builder, TestOptions
from bids_isc.inference.designs import Design, InTime
from bids_isc.inference.estimates import ChunkResult, Effect
from bids_isc.inference.measure import Measure
from bids_isc.inference.nulls.isfc_null import variance_inflation
from bids_isc.inference.nulls.surrogates import Phases, Surrogates, TimeShifts
from bids_isc.inference.procedures import Streamed, Test, whole_chunks
from bids_isc.inference.units import WORKING_COPIES, Coverage, Source, Units
from bids_isc.measures.censoring import has_censoring
from bids_isc.measures.clock import fill_censored
from bids_isc.measures.connectivity import agreement
from bids_isc.measures.series import batches, measured_points, standardize
from bids_isc.measures.sliding_windows import Courses, Windows

NULL_BOUND = "null bound"
"""The name of the table that holds the size which a course must exceed for an uncorrected p <= 0.05."""

WINDOWS_PER_TASK = 16
_BYTES_PER_STATISTIC = 40  # one entry of the table of draws, with its scaled and sorted copies


class WindowChunk(NamedTuple):
    """The whole series of all regions, and the windows to measure in them."""

    series: np.ndarray
    windows: Windows


@dataclass(frozen=True, eq=False)
class _SomeWindows:
    windows: Windows
    n_courses: int

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[WindowChunk], np.ndarray]:
        n = (~self.windows.absent).sum(axis=1).repeat(self.n_courses)
        return [WindowChunk(source.chunk(), self.windows) for source in sources], n


class CourseWindows(Units):
    """Every time course in every window. The course varies fastest."""

    def __init__(self, windows: Windows, n_courses: int, n_regions: int) -> None:
        self._windows = windows
        self._n_courses = n_courses
        self._n_regions = n_regions
        self.width = WINDOWS_PER_TASK * n_courses

    def __len__(self) -> int:
        return len(self._windows) * self._n_courses

    def tasks(self) -> list[_SomeWindows]:
        parts = batches(len(self._windows), 1, WINDOWS_PER_TASK)
        return [_SomeWindows(self._windows[part], self._n_courses) for part in parts]

    def task_bytes(self, n_rows: int) -> int:
        return WORKING_COPIES * FLOAT_BYTES * n_rows * self._n_regions


@dataclass(frozen=True, eq=False)
class WindowCourses(Measure):
    """Mean ISC in sets of regions, and mean ISFC within and between them, in each window (Simony et al. 2016)."""

    name = "mean ISC or ISFC"

    courses: Courses

    def build_test(self, design: Design, units: Units, options: TestOptions) -> Test:
        """Build the two-sided test of every course in every window, against surrogates of the whole series."""
        if not isinstance(design, InTime):
            return super().build_test(design, units, options)
        builder = Builder("isfc-windows", design.sizes, options)
        kind = TimeShifts if builder.test == "timeshift" else Phases
        surrogates = kind(design.sizes[0], design.segments, options.n_draws, options.random_seed)
        builder.describe(effect=self.name)
        builder.describe_draws(surrogates.n_draws, surrogates.exact)
        builder.warn_of_rate()
        builder.effect = partial(_courses_effect, courses=self.courses)
        builder.prepare = whole_chunks
        builder.cost = units.width
        return _WindowTest(
            **builder.common(),
            segments=design.segments,
            if_short=calibration.short_segments("isfc-windows", builder.test, "loo"),
            surrogates=surrogates,
            courses=self.courses,
        )


def _courses_effect(chunk: WindowChunk, *, courses: Courses) -> Effect:
    return Effect.alone(courses.measure(*chunk).ravel())


@dataclass(frozen=True, kw_only=True)
class _WindowTest(Test):
    surrogates: Surrogates
    courses: Courses

    @property
    def working_bytes(self) -> int:
        return _BYTES_PER_STATISTIC * self.description.n_draws * self.cost

    def _run(self, *inputs: WindowChunk) -> ChunkResult:
        ((series, windows),) = inputs
        table = np.array([self.courses.measure(draw, windows) for draw in self._draws(series)])
        observed = table[0].copy()
        inflation = self._variance_inflation(series)
        table[0] /= inflation
        # Courses of many edges vary less than those of few, so the maximum is taken on each one's own scale.
        count = np.count_nonzero(~np.isnan(table), axis=0)
        scale = np.sqrt(np.nansum(np.square(table), axis=0, dtype=float) / np.maximum(count, 1))
        scaled = (table / np.where(scale > 0, scale, np.nan)).reshape(len(table), -1)
        result = self._ranked([scaled], Effect.alone(observed.ravel()))
        rank = np.maximum(count - 1 - np.floor(0.05 * count + 1e-9).astype(int), 0).clip(max=len(table) - 2)
        bound = np.take_along_axis(np.sort(np.abs(table[1:]), axis=0), rank[np.newaxis], 0)[0]
        bound = np.where(np.isnan(observed), np.nan, bound * inflation)
        return replace(result, tables={NULL_BOUND: bound.reshape(1, -1)})

    def _draws(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the data, then each surrogate.

        A window's null depends on how many time points it has. So censored ones are bridged before the series are
        altered, and the same ones are censored again afterwards.
        """
        if not has_censoring(series):
            yield from self.surrogates.apply(series)
            return
        censored = ~measured_points(series)
        for draw in self.surrogates.apply(fill_censored(series, self.segments)):
            yield standardize(draw, censored)

    def _variance_inflation(self, series: np.ndarray) -> np.ndarray:
        """Allow for one of two networks responding while the other does not; see `stats.surrogates.isfc`."""
        means = standardize(series @ self.courses.members)
        first, second = self.courses.pairs.T
        between = np.where(first == second, 1, variance_inflation(means, means, self.segments)[first, second])
        return np.r_[np.ones(means.shape[2]), between]


class RatedCourses(NamedTuple):
    """Time courses, and the scores that they are related to.

    Attributes
    ----------
    courses : (windows, courses)
    scores : (time, scores)
        One value per time point, NaN where there is none.
    windows : Windows
    """

    courses: np.ndarray
    scores: np.ndarray
    windows: Windows

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list["RatedCourses"], np.ndarray]:
        """Serve as the only task, with the number of windows behind each correlation."""
        known = np.isfinite(self.windows.means(self.scores)).T.astype(int)
        return [self], (known @ np.isfinite(self.courses)).ravel()


class ScoreCourses(Units):
    """Every score with every time course, which are already computed. The course varies fastest."""

    def __init__(self, rated: RatedCourses) -> None:
        self._rated = rated
        self.width = rated.scores.shape[1] * rated.courses.shape[1]

    def __len__(self) -> int:
        return self.width

    def tasks(self) -> list[Any]:
        return [self._rated]

    def task_bytes(self, n_rows: int) -> int:
        return WORKING_COPIES * self._rated.courses.nbytes * self._rated.scores.shape[1]


@dataclass(frozen=True, eq=False)
class RatingCorrelation(Measure):
    """The correlation over windows of a time course with a score, tested by randomising the score's phases.

    Phases are randomised within segments, and only then are the scores averaged in windows: a series of window means
    is too smooth to be treated as a circle (Simony et al. 2016).
    """

    name = "correlation over windows"

    def build_test(self, design: Design, units: Units, options: TestOptions) -> Test:
        assert isinstance(design, InTime)
        builder = Builder("isfc-rating", [2], options)
        surrogates = Phases(1, design.segments, options.n_draws, options.random_seed)
        builder.describe(effect=self.name)
        builder.describe_draws(surrogates.n_draws, exact=False)
        builder.warn_of_rate()
        builder.effect = _rating_effect
        builder.prepare = whole_chunks
        return Streamed(**builder.common(), statistics=partial(_rating_draws, surrogates=surrogates))


def _correlations(rated: RatedCourses, scores: np.ndarray) -> np.ndarray:
    return agreement(rated.windows.means(scores).T[:, np.newaxis], rated.courses.T).ravel()


def _rating_effect(rated: RatedCourses) -> Effect:
    return Effect.alone(_correlations(rated, rated.scores))


def _rating_draws(rated: RatedCourses, *, surrogates: Phases) -> Iterator[np.ndarray]:
    unknown = np.isnan(rated.scores)
    times = np.arange(len(unknown))
    filled = [
        np.interp(times, times[~gaps], score[~gaps]) for score, gaps in zip(rated.scores.T, unknown.T, strict=True)
    ]
    for draw in surrogates.apply(standardize([np.column_stack(filled)])):
        yield _correlations(rated, np.where(unknown, np.nan, draw[0]))[np.newaxis]
