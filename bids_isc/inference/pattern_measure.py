"""Units that are sets of points, such as regions or searchlights, and the measures of their patterns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.designs import Design
from bids_isc.inference.estimates import TestOptions
from bids_isc.inference.measure import Measure, Measured
from bids_isc.inference.nulls.whitened import Null, PatternNull, pattern_table, pattern_terms
from bids_isc.inference.units import Coverage, Neighbours, Source, Units, few_at_a_time
from bids_isc.measures.estimators import fill_pairs, summarize
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.pattern_correlation import FEWEST_POINTS, usable_series
from bids_isc.measures.series import presence, unit_batches

_FEWEST_SETS = 8
_MOST_SETS = 1024
_TASK_SERIES_BYTES = 2**26
"""A task takes `_MOST_SETS` searchlights, or fewer where their series would be larger than this."""
_SAMPLED_TASKS = 16
_READING_COPIES = 3  # of the series that a task reads, and of each tile that they come from
_PATTERN_COPIES = 8  # of one set's patterns, in a measure
_PRODUCT_COPIES = 20  # of all participants' products at all time points


@dataclass(frozen=True, eq=False)
class PatternChunk:
    """One sample's series at the points of some sets.

    Attributes
    ----------
    series : (participants, time, points)
        A chunk of all points in any of the sets.
    members : list of (points,) int
        Each set's places in it; none for a set that is too small, or that too few participants have.
    n : (sets,)
        The sample's participants who have enough of each set's points.
    """

    series: np.ndarray
    members: list[np.ndarray]
    n: np.ndarray

    def patterns(self, number: int) -> np.ndarray:
        """Give one set's chunk (participants, time, points); all missing if it has no members."""
        if not len(self.members[number]):
            return np.zeros((*self.series.shape[:2], FEWEST_POINTS), np.float32)
        return self.by_point[self.members[number]].transpose(1, 2, 0)

    def middle_series(self) -> np.ndarray:
        """Give a chunk of the point in the middle of each set, whose autocorrelation stands for the set's."""
        middles = np.zeros((*self.series.shape[:2], len(self.members)), np.float32)
        has_points = [len(points) > 0 for points in self.members]
        places = [points[len(points) // 2] for points in self.members if len(points)]
        middles[..., has_points] = self.series.take(np.array(places, int), axis=2)
        return middles

    @cached_property
    def by_point(self) -> np.ndarray:
        """The series as (points, participants, time), from which a set's points are copied whole."""
        return np.ascontiguousarray(np.stack([series.T for series in self.series], axis=1))


@dataclass(frozen=True, eq=False)
class _SomeSets:
    sets: list[np.ndarray]

    def locations(self) -> np.ndarray:
        return np.unique(np.concatenate(self.sets))

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[PatternChunk], np.ndarray]:
        points = self.locations()
        chunks = [source.take(points) for source in sources]
        places = [np.searchsorted(points, members) for members in self.sets]
        taking_part = []
        for present in map(presence, chunks):
            taking_part.append(np.column_stack([usable_series(present[:, at]).any(axis=1) for at in places]))
        covered, n = coverage.count(taking_part)
        members = [
            at if enough and len(at) >= FEWEST_POINTS else at[:0] for at, enough in zip(places, covered, strict=True)
        ]
        samples = zip(chunks, taking_part, strict=True)
        return [PatternChunk(chunk, members, flags.sum(axis=0)) for chunk, flags in samples], n


class PointSets(Units):
    """Sets of points whose patterns are compared.

    Parameters
    ----------
    members : callable
        Takes the numbers of some sets, and gives each one's points in ascending order.
    order : (sets,) int
        All sets, such that those that follow each other share many points.
    tile_width : int
        The points that the sources read at a time.
    n_rows : int, optional
        For searchlights, the participants times the time points that will be read. It sets how many go into a task.
        Without it, each set is a task of its own.
    neighbours : callable, optional
        Makes the adjacency of the sets, in their `order`.

    Attributes
    ----------
    sizes : list of int
        The numbers of points in all regions, or in a sample of the searchlights.
    most_in_task : int
        The most points that a task of that sample reads.
    """

    order: np.ndarray
    sizes: list[int]
    most_in_task: int

    def __init__(
        self,
        members: Callable[[np.ndarray], list[np.ndarray]],
        order: np.ndarray,
        tile_width: int,
        n_rows: int | None = None,
        neighbours: Neighbours | None = None,
    ) -> None:
        self._members = members
        self.order = order
        self._tile_width = tile_width
        self._neighbours = neighbours
        self.width = 1 if n_rows is None else _MOST_SETS
        self._measure_tasks()
        while n_rows and self.width > _FEWEST_SETS and FLOAT_BYTES * n_rows * self.most_in_task > _TASK_SERIES_BYTES:
            self.width //= 2
            self._measure_tasks()

    def __len__(self) -> int:
        return len(self.order)

    def tasks(self) -> Sequence[_SomeSets]:
        return _Tasks(self._members, self.order, self.width)

    def tasks_for(self, units: np.ndarray) -> Iterator[tuple[_SomeSets, np.ndarray]]:
        """Keep sets that share points together. Others share none, so a task takes no more than fit in its memory."""
        for part in few_at_a_time(
            self.order[np.isin(self.order, units)], self.most_in_task // max(*self.sizes, 1) or 1
        ):
            yield _SomeSets(self._members(part)), part

    def _measure_tasks(self) -> None:
        """Set `sizes` and `most_in_task`, from all regions or from an even sample of the tasks of searchlights."""
        tasks = self.tasks()
        step = math.ceil(len(tasks) / _SAMPLED_TASKS) if self.width > 1 else 1
        sampled = [tasks[number] for number in range(0, len(tasks), step)]
        self.sizes = [len(members) for task in sampled for members in task.sets]
        self.most_in_task = max(len(task.locations()) for task in sampled)

    def task_bytes(self, n_rows: int) -> int:
        columns = _READING_COPIES * (self.most_in_task + self._tile_width) + _PATTERN_COPIES * max(self.sizes)
        return FLOAT_BYTES * n_rows * columns

    def adjacency(self) -> sparse.sparray | None:
        return self._neighbours() if self._neighbours else None


@dataclass(frozen=True, eq=False)
class _Tasks(Sequence[_SomeSets]):
    """The tasks of `PointSets`. Each finds its sets when it is asked for, since all at once would take much memory."""

    members: Callable[[np.ndarray], list[np.ndarray]]
    order: np.ndarray
    width: int

    def __len__(self) -> int:
        return -(-len(self.order) // self.width)

    def __getitem__(self, number: Any) -> Any:
        start = range(0, len(self.order), self.width)[number]
        return _SomeSets(self.members(self.order[start : start + self.width]))


@dataclass(frozen=True)
class PatternValues:
    """What a measure makes of one set's patterns.

    Attributes
    ----------
    values : (participants or pairs,)
        Correlations, as the estimator asks.
    tables : mapping of str to (rows,)
        This set's column of each further table.
    vectors : (participants, time, features), optional
        What the test against surrogates compares.
    counterparts : (participants, time, features), optional
        Between two samples, what each participant's vectors are compared with.
    """

    values: np.ndarray
    tables: Mapping[str, np.ndarray] = field(default_factory=dict)
    vectors: np.ndarray | None = None
    counterparts: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class PatternMeasure(Measure, ABC):
    """A measure of the patterns over each set's points. A subclass gives `name` and `of_patterns`."""

    statistic = "sum of whitened correlations"
    whitened = True

    @abstractmethod
    def of_patterns(self, *patterns: np.ndarray, options: TestOptions) -> PatternValues:
        """Measure one set, from each sample's chunk (participants, time, points)."""

    def working_bytes(self, design: Design, units: Units) -> int:
        """Allow for the products of all participants at every time point."""
        return _PRODUCT_COPIES * FLOAT_BYTES * design.n_times * sum(design.sizes) ** 2

    def evaluate(self, *chunks: PatternChunk, options: TestOptions, surrogates: Null | None) -> Measured:
        within_set = PatternNull(surrogates) if surrogates and len(chunks) == 1 else None
        values = []
        tables = []
        columns = []
        for number in range(len(chunks[0].members)):
            patterns = [chunk.patterns(number) for chunk in chunks]
            measured = self.of_patterns(*patterns, options=options)
            values.append(measured.values)
            tables.append(measured.tables)
            if within_set and measured.vectors is not None:
                within_set.add(measured.vectors)
            elif surrogates and measured.vectors is not None and measured.counterparts is not None:
                columns.append(pattern_terms(measured.vectors, measured.counterparts, surrogates))
        null = None
        if within_set:
            null = within_set.table()
        elif surrogates:
            null = pattern_table(np.column_stack(columns), surrogates)
        return Measured(
            value=summarize(np.column_stack(values), options.summary),
            tables={name: np.column_stack([table[name] for table in tables]) for name in tables[0]},
            null=null,
            n=chunks[0].n,
            series=chunks[0].middle_series(),
        )

    def pair_values(self, patterns: np.ndarray) -> np.ndarray:
        """Measure one set for every two participants. Override this where `of_patterns` does much more."""
        return self.of_patterns(patterns, options=TestOptions(estimator="pairwise")).values

    def pairs(self, chunk: PatternChunk) -> Pairs:
        columns = []
        taking_part = []
        for patterns in map(chunk.patterns, range(len(chunk.members))):
            columns.append(self.pair_values(patterns))
            taking_part.append(usable_series(presence(patterns)).any(axis=1))
        present = np.column_stack(taking_part)
        return Pairs(fill_pairs(np.column_stack(columns).astype(np.float32), present), present)

    def pair_batches(self, chunks: Sequence[PatternChunk], cost: int) -> Iterator[list[Pairs]]:
        for part in unit_batches(len(chunks[0].members), cost):
            yield [self.pairs(PatternChunk(chunk.series, chunk.members[part], chunk.n[part])) for chunk in chunks]

    def pool(self, chunks: Sequence[PatternChunk]) -> PatternChunk:
        series = np.concatenate([chunk.series for chunk in chunks])
        return PatternChunk(series, chunks[0].members, np.sum([chunk.n for chunk in chunks], axis=0))
