"""Running a measure on the patterns of each location: a region's points, or a searchlight's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bids_isc.errors import BadUsage
from bids_isc.group.family import memory
from bids_isc.group.family.asking import Topic, ranked
from bids_isc.group.family.gathering import Gathered, Piece, gather
from bids_isc.group.family.searchlights import Searchlights
from bids_isc.group.loading import Data, loading_bytes, participants_needed
from bids_isc.group.locations import Regions
from bids_isc.group.questions import Question
from bids_isc.group.study import Study
from bids_isc.inference.family import Ranked
from bids_isc.measures.isc import summarize
from bids_isc.measures.patterns import FEWEST_POINTS, usable
from bids_isc.settings import OPTIONS

_CENTRES, _GROUP_BYTES = 256, 2**26
"""A task takes this many searchlights, or fewer where their series would be larger than this."""
_COPIES = 8
"""The memory that a measure may take, in multiples of its patterns."""
_MOST_SMOOTHING = 4
_SAMPLED_TASKS = 16


@dataclass(frozen=True)
class Measured:
    """What a measure makes of one location's patterns."""

    values: np.ndarray
    """Correlations, one per participant or pair."""
    tables: Mapping[str, np.ndarray] = field(default_factory=dict)
    """This location's column of each of the piece's tables."""
    vectors: np.ndarray | None = None
    """(participants, time, features), for the test."""
    others: np.ndarray | None = None
    """What each participant's vectors are compared with, for a test between two sets."""


class Neighbourhoods(Sequence[list[np.ndarray]]):
    """The study's locations as sets of `points`. Each item is one task's sets, and all follow `order`."""

    def __init__(self, study: Study, topic: Topic) -> None:
        self._study, self._topic, locations = study, topic, study.locations
        self._lights: Searchlights | None = None
        if isinstance(locations, Regions):
            if study.settings.searchlight_radius != OPTIONS["searchlight_radius"].default:
                raise BadUsage("--searchlight-radius and --atlas each say where patterns lie. Keep one.")
            self.points, self.order, self._width = study.points_of_regions, np.arange(len(locations)), 1
            return
        if not study.geometry.has_neighbours:
            raise BadUsage(
                f"--analysis {topic.analysis}: a searchlight follows the mesh, and none is bundled for {study.space}. "
                "Name one with --surface-mesh, or analyse regions with --atlas."
            )
        self.points, self._lights = locations, Searchlights(locations, study.settings.searchlight_radius)
        self.order, self._width = self._lights.order, _CENTRES
        rows = sum(condition.censored.size for condition in study.conditions[:2])
        while self._width > 8 and 4 * rows * self._largest(self._sample())[0] > _GROUP_BYTES:
            self._width //= 2

    def __len__(self) -> int:
        return -(-len(self.order) // self._width)

    def __getitem__(self, task: Any) -> Any:
        locations = self.order[range(0, len(self.order), self._width)[task] :][: self._width]
        if self._lights:
            return self._lights.around(locations)
        regions = self._study.locations
        assert isinstance(regions, Regions)
        return [np.sort(regions.members[[region]].indices) for region in locations]

    def _sample(self) -> range:
        return range(0, len(self), max(len(self) // _SAMPLED_TASKS, 1) if self._lights else 1)

    def _largest(self, tasks: range) -> tuple[int, int]:
        """The most points in one task, and in one set."""
        sizes = [(len(np.unique(np.concatenate(sets))), max(map(len, sets))) for sets in map(self.__getitem__, tasks)]
        return max(size for size, _ in sizes), max(size for _, size in sizes)

    @property
    def details(self) -> dict[str, Any]:
        """For sidecars and the methods text."""
        return {"SearchlightRadius": self._study.settings.searchlight_radius} if self._lights else {}

    def check(self, question: Question, more_bytes: int = 0) -> None:
        """Refuse sets that are too small for a pattern, or too large for the memory."""
        if np.median([len(members) for task in self._sample() for members in self[task]]) < FEWEST_POINTS:
            sets, remedy = ("regions", "Use a coarser atlas")
            if self._lights:
                sets, remedy = f"searchlights of {self.details['SearchlightRadius']:g} mm", "Raise --searchlight-radius"
            raise BadUsage(
                f"--analysis {self._topic.analysis}: most {sets} hold fewer than {FEWEST_POINTS} {self.points.unit}, "
                f"too few for a pattern. {remedy}."
            )
        loading = (loading_bytes(side.condition, self.points) for side in question.sides)
        needed = self._task_bytes(question, self._sample()) + more_bytes
        memory.check(self._study, self._topic.analysis, needed, *loading)

    def _task_bytes(self, question: Question, tasks: range) -> int:
        together, alone = self._largest(tasks)
        rows = sum(side.condition.censored.size for side in question.sides)
        n, draws = len(question.sides[0].participants), question.test.description.n_draws * question.tested
        tile = 3 * 4 * rows * self._study.block_width(self.points)
        return (
            4 * rows * (3 * together + _COPIES * alone + 12 * n)
            + tile
            + 40 * draws * (self._width + n * (len(question.details.get("Events", ())) or len(question.test.segments)))
        )

    def measure(self, question: Question, function: Callable[..., Measured], more_bytes: int = 0) -> Gathered:
        """Gather what `function` makes of each location's patterns (participants, time, points) of every side."""
        study = self._study
        data = self._data(question)
        needed = participants_needed(len(question.sides[0].participants), study.settings.min_coverage)
        task = partial(
            _piece, data=data, function=function, test=ranked(question), summary=study.settings.summary, needed=needed
        )
        label, task_bytes = f"{self._topic.heading}: {question.title}", self._task_bytes(question, range(len(self)))
        return gather(
            study, question, study.map(task, self, label=label, task_bytes=task_bytes + more_bytes), self.order
        )

    def each_region(self, question: Question, function: Callable[..., Any], more_bytes: int) -> Iterator[Any]:
        """Yield what `function` makes of each region's patterns of every side."""
        task, needed = (
            partial(_on_region, data=self._data(question), function=function),
            self._task_bytes(question, range(len(self))),
        )
        return self._study.map(task, self, label=f"Matrices: {question.title}", task_bytes=needed + more_bytes)

    def _data(self, question: Question) -> list[Data]:
        return [self._study.data(side.condition, self.points).select(side.participants) for side in question.sides]

    def method_values(self) -> dict[str, Any]:
        """What the methods text says of where patterns lie, and of how they are compared."""
        settings = self._study.settings
        values = {"radius": self.details.get("SearchlightRadius"), "unit": self.points.unit}
        return values | {"estimator": settings.estimator, "summary": settings.summary}

    def warnings(self) -> list[str]:
        """What the reader must know about patterns in these data."""
        fwhm = self._study.settings.smoothing
        if fwhm <= _MOST_SMOOTHING:
            return []
        return [
            f"The data were smoothed by {fwhm:g} mm, which blurs the patterns that are compared. Nastase et al. (2019) "
            f"advise {_MOST_SMOOTHING} mm at most: run the participant level with --smoothing 0 into another folder."
        ]


def _patterns(sets: list[np.ndarray], data: Sequence[Data]) -> Iterator[list[np.ndarray]]:
    """Each set's block of every side; all missing if the set is too small."""
    together = np.unique(np.concatenate(sets))
    blocks = [each.take(together) for each in data]
    for members in sets:
        if len(members) < FEWEST_POINTS:
            yield [np.zeros((*block.shape[:2], FEWEST_POINTS), np.float32) for block in blocks]
        else:
            yield [block.take(np.searchsorted(together, members), axis=2) for block in blocks]


def _on_region(sets: list[np.ndarray], data: Sequence[Data], function: Callable[..., Any]) -> Any:
    return function(*next(_patterns(sets, data)))


def _piece(
    sets: list[np.ndarray],
    data: Sequence[Data],
    function: Callable[..., Measured],
    test: Ranked | None,
    summary: str,
    needed: int,
) -> Piece:
    starts = test.starts() if test and len(data) == 1 else np.zeros(0)
    values, tables, columns, counts, samples = [], [], [], [], []
    for patterns in _patterns(sets, data):
        counts.append(usable(patterns[0]).any(axis=1).sum())
        found = function(*(patterns if counts[-1] >= needed else [0 * each for each in patterns]))
        values.append(found.values)
        tables.append(found.tables)
        samples.append(patterns[0][..., patterns[0].shape[2] // 2].copy())
        if test and found.vectors is not None:
            columns.append(
                test.pattern_column(found.vectors, starts)
                if found.others is None
                else test.pattern_terms(found.vectors, found.others)
            )
    r, tested = summarize(np.column_stack(values), summary), None
    if test:
        table = np.column_stack(columns)
        table = table if len(data) == 1 else test.pattern_table(table)
        tested = test.count(table, r, np.stack(samples, axis=2))
    return Piece(
        r, np.array(counts), tested, {name: np.column_stack([own[name] for own in tables]) for name in tables[0]}
    )
