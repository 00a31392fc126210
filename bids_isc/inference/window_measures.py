"""Sliding windows as units, and their measures: time courses of ISC and ISFC, and each region's ISC."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.builder import Builder
from bids_isc.inference.designs import InTime
from bids_isc.inference.estimates import ChunkResult, Effect
from bids_isc.inference.measure import Measure
from bids_isc.inference.nulls.isfc_null import variance_inflation
from bids_isc.inference.nulls.surrogates import Phases, Surrogates, TimeShifts
from bids_isc.inference.procedures import Test, whole_chunks
from bids_isc.inference.units import WORKING_COPIES, Coverage, Source, Units, few_at_a_time
from bids_isc.measures.censoring import has_censoring
from bids_isc.measures.clock import fill_censored
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches, measured_points, presence, standardize
from bids_isc.measures.sliding_windows import Courses, Windows

NULL_BOUND = "null bound"
"""The name of the table that holds the size which a course must exceed for an uncorrected p <= 0.05."""

WINDOWS_PER_TASK = 16
_BYTES_PER_STATISTIC = 40  # one entry of the table of draws, with its scaled and sorted copies


class WindowChunk(NamedTuple):
    """One sample's whole series (participants, time, regions), and some windows to measure in them.

    `covered` (windows, regions) says where enough participants have data, if each region has a value of its own.
    """

    series: np.ndarray
    windows: Windows
    covered: np.ndarray | None = None

    def cut(self) -> Iterator[np.ndarray]:
        """Yield each window as a chunk of its own."""
        for number, window in enumerate(self.windows.chunks(self.series)):
            yield window if self.covered is None else window * self.covered[number]


@dataclass(frozen=True, eq=False)
class _SomeWindows:
    windows: Sequence[Windows]
    n_courses: int
    regions: np.ndarray | None = None

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[WindowChunk], np.ndarray]:
        series = [source.chunk() if self.regions is None else source.take(self.regions) for source in sources]
        chunks = [WindowChunk(*sample) for sample in zip(series, self.windows, strict=True)]
        if self.n_courses:
            return chunks, (~self.windows[0].absent).sum(axis=1).repeat(self.n_courses)
        by_window = zip(*(map(presence, chunk.cut()) for chunk in chunks), strict=True)
        covered, counts = zip(*map(coverage.count, by_window), strict=True)
        return [chunk._replace(covered=np.array(covered)) for chunk in chunks], np.concatenate(counts)


class WindowUnits(Units):
    """Every region, or every time course, in every window. The window varies slowest.

    Parameters
    ----------
    windows : sequence of Windows
        Those of each sample. They are equally many, and are compared in their order.
    n_regions : int
    n_courses : int
        If not 0, the units are this many means over regions or edges, and not the regions.
    """

    def __init__(self, windows: Sequence[Windows], n_regions: int, n_courses: int = 0) -> None:
        self._windows = windows
        self._n_regions = n_regions
        self._n_courses = n_courses
        self._per_window = n_courses or n_regions
        self.width = WINDOWS_PER_TASK * self._per_window

    def __len__(self) -> int:
        return len(self._windows[0]) * self._per_window

    def tasks(self) -> list[_SomeWindows]:
        parts = batches(len(self._windows[0]), 1, WINDOWS_PER_TASK)
        return [_SomeWindows([windows[part] for windows in self._windows], self._n_courses) for part in parts]

    def tasks_for(self, units: np.ndarray) -> Iterator[tuple[_SomeWindows, np.ndarray]]:
        """Narrow tasks down to some windows and regions. A time course is read with the others of its window."""
        windows, places = np.divmod(units, self._per_window)
        for part in few_at_a_time(np.unique(windows), WINDOWS_PER_TASK):
            chosen = np.arange(self._n_courses) if self._n_courses else np.unique(places[np.isin(windows, part)])
            of_samples = [of_sample[part] for of_sample in self._windows]
            numbers = np.add.outer(self._per_window * part, chosen).ravel()
            yield _SomeWindows(of_samples, self._n_courses, None if self._n_courses else chosen), numbers

    def task_bytes(self, n_rows: int) -> int:
        return WORKING_COPIES * FLOAT_BYTES * n_rows * self._n_regions


@dataclass(frozen=True, eq=False)
class WindowCourses(Measure):
    """Mean ISC in sets of regions, and mean ISFC within and between them, in each window (Simony et al. 2016)."""

    key = "time courses"
    name = "mean ISC or ISFC"
    describes_test = True

    courses: Courses

    def test_against_chance(self, builder: Builder, design: InTime, units: Units) -> Test:
        """Build the two-sided test of every course in every window, against surrogates of the whole series."""
        options = builder.options
        kind = TimeShifts if builder.test == "timeshift" else Phases
        surrogates = kind(design.sizes[0], design.segments, options.n_draws, options.random_seed)
        builder.describe(effect=self.name)
        builder.describe_draws(surrogates.n_draws, surrogates.n_possible)
        builder.effect = partial(_courses_effect, courses=self.courses)
        builder.prepare = whole_chunks
        builder.cost = units.width
        return _WindowTest(
            **builder.common(),
            segments=design.segments,
            if_short=builder.if_short(),
            surrogates=surrogates,
            courses=self.courses,
        )


def _courses_effect(chunk: WindowChunk, *, courses: Courses) -> Effect:
    return Effect.without_interval(courses.measure(chunk.series, chunk.windows).ravel())


@dataclass(frozen=True, kw_only=True)
class _WindowTest(Test):
    surrogates: Surrogates
    courses: Courses

    @property
    def working_bytes(self) -> int:
        return _BYTES_PER_STATISTIC * self.description.n_draws * self.cost

    def _run(self, *inputs: WindowChunk) -> ChunkResult:
        ((series, windows, _),) = inputs
        table = np.array([self.courses.measure(draw, windows) for draw in self._draws(series)])
        observed = table[0].copy()
        inflation = self._variance_inflation(series)
        table[0] /= inflation
        # Courses of many edges vary less than those of few, so the maximum is taken on each one's own scale.
        count = np.count_nonzero(~np.isnan(table), axis=0)
        scale = np.sqrt(np.nansum(np.square(table), axis=0, dtype=float) / np.maximum(count, 1))
        scaled = (table / np.where(scale > 0, scale, np.nan)).reshape(len(table), -1)
        result = self._ranked([scaled], Effect.without_interval(observed.ravel()))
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
        """Allow for one of two networks responding while the other does not; see `nulls.isfc_null`."""
        means = standardize(series @ self.courses.members)
        first, second = self.courses.pairs.T
        between = np.where(first == second, 1, variance_inflation(means, means, self.segments)[first, second])
        return np.r_[np.ones(means.shape[2]), between]


@dataclass(frozen=True, eq=False)
class WindowISC(Measure):
    """The correlation of two participants' series within a window, over the time points that both have."""

    key = "windows"
    name = "ISC in windows"

    def pairs(self, chunk: np.ndarray) -> Pairs:
        """Correlate the series of one window."""
        return Pairs.of_series(chunk)

    def pair_batches(self, chunks: Sequence[WindowChunk], cost: int) -> Iterator[list[Pairs]]:
        for window in zip(*(chunk.cut() for chunk in chunks), strict=True):
            yield from super().pair_batches(window, cost)

    def pool(self, chunks: Sequence[WindowChunk]) -> WindowChunk:
        """Join groups of one condition, whose windows differ only in who is absent."""
        windows = replace(chunks[0].windows, absent=np.hstack([chunk.windows.absent for chunk in chunks]))
        return WindowChunk(np.concatenate([chunk.series for chunk in chunks]), windows, chunks[0].covered)
