"""Where an analysis runs its tasks and keeps its intermediate results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from bids_isc.execution.resources import FLOAT_BYTES, check_room, free_bytes
from bids_isc.execution.scratch import Store
from bids_isc.execution.workers import Workers

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Executor:
    """Runs tasks on the job's workers, and hands out scratch space.

    Attributes
    ----------
    workers : Workers
    scratch : Path, optional
        A folder that is removed when the job ends. Without one, matrices are kept in memory.
    held_bytes : int
        The memory that is in use beside the tasks, for maps and the report.
    room_for_copies : float
        The bytes of scratch space that all copies of series may take together. The rest is promised to results.
    """

    workers: Workers
    scratch: Path | None = None
    held_bytes: int = 0
    room_for_copies: float = math.inf

    @classmethod
    def in_memory(cls, nprocs: int | None = 1) -> Executor:
        """Make an executor that needs no folder, on this many of the process's cores."""
        return cls(Workers.granted(nprocs, None))

    def holding(self, more_bytes: int) -> Executor:
        """Give the same executor with room left for more results."""
        return replace(self, held_bytes=self.held_bytes + more_bytes)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], *, label: str, task_bytes: int = 0
    ) -> Iterator[Result]:
        """Yield the function's results in the items' order. The function must be picklable and safe to run twice."""
        return self.workers.map(function, items, label=label, task_bytes=task_bytes, held_bytes=self.held_bytes)

    def free_bytes(self) -> float:
        """Give the room that is left in scratch space. Without a folder there is no limit."""
        return math.inf if self.scratch is None else free_bytes(self.scratch)

    def check_room(self, size: int, purpose: str) -> None:
        """Refuse to go on unless the scratch space can take this many bytes."""
        if self.scratch is not None:
            check_room(self.scratch, size, purpose)

    def new_store(self, rows: int, columns: int, width: int, purpose: str) -> Store:
        """Make a matrix in scratch space, which is written and read in tiles of `width` columns."""
        self.check_room(FLOAT_BYTES * rows * columns, purpose)
        return Store(rows, columns, width, self.scratch)
