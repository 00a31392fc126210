"""What an analysis has one value for, where its series come from, and how the work is divided among tasks.

Units stay with the caller. Each of their tasks is a small object that goes to a worker, and there reads one chunk
from each sample's source. The division follows from the data's shape alone, so cores and memory never change a result.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.measures.series import presence, standardize

WORKING_COPIES = 10
"""The memory that a task may take, in multiples of its chunks."""
_FEW_UNITS = 32


class Source(Protocol):
    """The series of some participants at some locations. It is small, and can be sent to any worker."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of participants, time points and locations."""

    def chunk(self, columns: slice = ...) -> np.ndarray:
        """Read consecutive locations, or all, as a chunk; see `bids_isc.measures.series`."""

    def take(self, indices: np.ndarray) -> np.ndarray:
        """Read any few locations as a chunk, in the order given."""


@runtime_checkable
class SourceInPasses(Source, Protocol):
    """A source that is too large for the scratch space. It stays with the caller, and tasks read parts of it."""

    @property
    def bytes_per_location(self) -> int:
        """The scratch space that holding one location takes."""

    def pass_bytes(self) -> float:
        """Give the scratch space that the next pass may fill."""

    def holding(self, indices: np.ndarray) -> AbstractContextManager[Source]:
        """Give a source that has only these locations, under their usual numbers."""


@dataclass(frozen=True, eq=False)
class Arrays:
    """A `Source` in memory.

    Attributes
    ----------
    series : sequence of (time, locations) arrays
        One per participant. They are not copied, and are standardised when they are read.
    censored : (participants, time) bool
    """

    series: Sequence[np.ndarray]
    censored: np.ndarray

    @classmethod
    def uncensored(cls, data: np.ndarray) -> "Arrays":
        """Wrap an array (participants, time, locations) in which every time point counts."""
        return cls(list(data), np.zeros(data.shape[:2], bool))

    @property
    def shape(self) -> tuple[int, int, int]:
        n_times, n_locations = self.series[0].shape
        return len(self.series), n_times, n_locations

    def chunk(self, columns: slice = slice(None)) -> np.ndarray:
        return standardize([series[:, columns] for series in self.series], self.censored)

    def take(self, indices: np.ndarray) -> np.ndarray:
        return standardize([series[:, indices] for series in self.series], self.censored)


def participants_needed(n_participants: int, share: float) -> int:
    """Work out how many of a sample's participants a unit needs, for this share of them."""
    return min(max(math.ceil(share * n_participants - 1e-9), 2), n_participants)


@dataclass(frozen=True)
class Coverage:
    """The rule on how many participants a unit needs.

    Attributes
    ----------
    needed : tuple of int
        For each sample. Where one has fewer, the unit is missing for all.
    paired : bool
        Whether a participant counts only with data in all samples.
    """

    needed: tuple[int, ...]
    paired: bool = False

    def count(self, present: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Tell which units are covered, and by how many participants, from each sample's (participants, units)."""
        counts = [np.all(present, axis=0).sum(axis=0)] if self.paired else [flags.sum(axis=0) for flags in present]
        covered = np.all([count >= least for count, least in zip(counts, self.needed, strict=False)], axis=0)
        return covered, np.sum(counts, axis=0)

    def apply(self, chunks: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """Empty the locations of each sample's chunk that are not covered, and count the participants at each."""
        covered, n = self.count([presence(chunk) for chunk in chunks])
        return [chunk if covered.all() else chunk * covered for chunk in chunks], n


class Task(Protocol):
    """One task's share of the units."""

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[Any], np.ndarray]:
        """Read one chunk per sample, and count the participants with data at each of the task's units."""


@runtime_checkable
class LocalTask(Task, Protocol):
    """A task that reads only some of the locations, so that the others need not be in scratch space meanwhile."""

    def locations(self) -> np.ndarray:
        """List the locations that `read` reads."""


class Units(ABC):
    """What there is one value for: voxels, regions, searchlights, edges or windows.

    Attributes
    ----------
    width : int
        The most units in one task.
    order : (units,) int, optional
        The order in which the tasks go through the units, if it is not their own.
    """

    width: int
    order: np.ndarray | None = None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def tasks(self) -> Sequence[Task]:
        """Divide the units. If results have tables, all tasks but the last must have `width` of them."""

    @abstractmethod
    def task_bytes(self, n_rows: int) -> int:
        """Bound the memory of one task's chunks and their copies, given all samples' participants times time points."""

    @abstractmethod
    def tasks_for(self, units: np.ndarray) -> Iterator[tuple[Task, np.ndarray]]:
        """Yield small tasks that together hold some ascending units, each with the numbers of all units that it has.

        They serve further draws, and the data behind a peak. No unit may be in two of them.
        """

    def small_task_bytes(self, n_rows: int) -> int:
        """Do what `task_bytes` does, for the tasks of `tasks_for`."""
        return self.task_bytes(n_rows)

    def outline(self, width: int) -> "Units":
        """Give what building a test needs to know of tasks of this `width`, in a form that can go to a worker."""
        return Series(len(self), width)

    def adjacency(self) -> sparse.sparray | None:
        """Give a matrix that is non-zero between neighbours, in the tasks' order, or None if units have none."""
        return None


Neighbours = Callable[[], sparse.sparray]
"""Makes the adjacency of locations. Only a correction for clusters calls it."""


@dataclass(frozen=True)
class Columns:
    """A task of consecutive locations."""

    columns: slice

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[np.ndarray], np.ndarray]:
        return coverage.apply([source.chunk(self.columns) for source in sources])

    def locations(self) -> np.ndarray:
        return np.arange(self.columns.start, self.columns.stop)


@dataclass(frozen=True, eq=False)
class SomeLocations:
    """A task of any few locations."""

    indices: np.ndarray

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[np.ndarray], np.ndarray]:
        return coverage.apply([source.take(self.indices) for source in sources])

    def locations(self) -> np.ndarray:
        return self.indices


def column_slices(count: int, width: int) -> list[slice]:
    """Cut `count` locations into slices of `width`."""
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def few_at_a_time(units: np.ndarray, width: int) -> list[np.ndarray]:
    """Divide units for `Units.tasks_for`, into parts that are no wider than the usual tasks."""
    return [units[part] for part in column_slices(len(units), min(width, _FEW_UNITS))]


class Series(Units):
    """Locations that each have one series per participant: voxels, vertices, or the means of regions."""

    def __init__(self, count: int, width: int, neighbours: Neighbours | None = None) -> None:
        self._count = count
        self.width = width
        self._neighbours = neighbours

    def __len__(self) -> int:
        return self._count

    def tasks(self) -> list[Columns]:
        return [Columns(columns) for columns in column_slices(self._count, self.width)]

    def tasks_for(self, units: np.ndarray) -> Iterator[tuple[SomeLocations, np.ndarray]]:
        for part in few_at_a_time(units, self.width):
            yield SomeLocations(part), part

    def task_bytes(self, n_rows: int) -> int:
        return WORKING_COPIES * FLOAT_BYTES * n_rows * self.width

    def small_task_bytes(self, n_rows: int) -> int:
        """Allow for the few locations, and for two copies of each tile that they are read from."""
        return FLOAT_BYTES * n_rows * (WORKING_COPIES * min(self.width, _FEW_UNITS) + 2 * self.width)

    def adjacency(self) -> sparse.sparray | None:
        return self._neighbours() if self._neighbours else None
