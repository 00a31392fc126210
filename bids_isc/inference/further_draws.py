"""Make further draws at a few units, by running the same test there with other seeds."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_isc.execution.executor import Executor
from bids_isc.inference.designs import Design
from bids_isc.inference.passes import held_if_they_fit, locations_read, map_tasks
from bids_isc.inference.procedures import Test
from bids_isc.inference.sequential import MOST_ENUMERATED
from bids_isc.inference.units import Coverage, Source, Task, Units

_NUMBERS_PER_BATCH = 2**20  # in the table of a batch's draws, and in that of their statistics
_FEWEST_IN_BATCH = 1000
BATCH_BYTES = 64 * _NUMBERS_PER_BATCH
"""The memory that a batch of further draws takes beyond that of the first draws."""

Batch = tuple[int, int]
"""The number of draws that came before it, which tells its seed from others, and its own number of draws."""


@dataclass(frozen=True, eq=False)
class _WithBatches:
    """A task with some of a round's batches, which it hands on before its chunks."""

    task: Task
    batches: Sequence[Batch]
    n_locations: int

    def locations(self) -> np.ndarray:
        return locations_read(self.task, self.n_locations)

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[Any], np.ndarray]:
        chunks, n = self.task.read(sources, coverage)
        return [self.batches, *chunks], n


@dataclass(eq=False)
class FurtherDraws:
    """Counts the further draws of one test. The batches and their seeds do not depend on cores or memory.

    Attributes
    ----------
    test_of : callable
        Takes the `Units.outline` and a `Batch`, and builds the test. It is sent to the workers.
    design : Design
    units : Units
    sources : sequence of Source
    coverage : Coverage
    executor : Executor
    label : str
    task_bytes : int
    """

    test_of: Callable[[Units, Batch], Test]
    design: Design
    units: Units
    sources: Sequence[Source]
    coverage: Coverage
    executor: Executor
    label: str
    task_bytes: int

    @contextmanager
    def counting(self) -> Iterator[Callable[[np.ndarray, int, int], np.ndarray]]:
        """Give `sequential.Count`. Series that come in passes are loaded once, since later rounds need fewer."""
        with ExitStack() as stack:
            yield partial(self._count, stack)

    def _count(self, stack: ExitStack, places: np.ndarray, n_before: int, n_draws: int) -> np.ndarray:
        wanted = places if self.units.order is None else self.units.order[places]
        tasks, numbers = zip(*self.units.tasks_for(np.sort(wanted)), strict=True)
        self.sources = stack.enter_context(held_if_they_fit(tasks, self.sources))
        width = max(map(len, numbers))
        batches = self._batches(n_before, n_draws, width)
        n_shares = min(len(batches), math.ceil(self.executor.workers.cores / len(tasks)))
        n_locations = self.sources[0].shape[2] if self.sources else 0
        shares = [_WithBatches(task, batches[at::n_shares], n_locations) for task in tasks for at in range(n_shares)]
        function = partial(_counts, test_of=self.test_of, outline=self.units.outline(width))
        label = f"{self.label}, up to {n_before + n_draws:,} draws at {len(wanted):,}"
        results = map_tasks(function, shares, self.sources, self.coverage, self.executor, label, self.task_bytes)
        counts = np.zeros((2, len(self.units)), np.int64)
        for share, (of_share, _) in enumerate(results):
            counts[:, numbers[share // n_shares]] += of_share
        return counts[:, wanted]

    def _batches(self, n_before: int, n_draws: int, width: int) -> list[Batch]:
        """Divide a round. One that starts anew takes all permutations there are, and so must be a single batch."""
        per_draw = max(width, sum(self.design.sizes) * len(self.design.lengths))
        largest = min(max(_NUMBERS_PER_BATCH // per_draw, _FEWEST_IN_BATCH), MOST_ENUMERATED) if n_before else n_draws
        ends = np.linspace(n_before, n_before + n_draws, math.ceil(n_draws / largest) + 1).astype(int)
        return list(zip(ends[:-1].tolist(), np.diff(ends).tolist(), strict=True))


def _counts(
    batches: Sequence[Batch], *chunks: Any, test_of: Callable[[Units, Batch], Test], outline: Units
) -> np.ndarray:
    counts = [test_of(outline, batch).run(*chunks).counts for batch in batches]
    return np.sum(np.array(counts), axis=0)
