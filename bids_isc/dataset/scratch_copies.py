"""Copy a condition into scratch space: whole if it fits, and otherwise in passes, one part at a time."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.dataset import loading
from bids_isc.dataset.condition_series import ConditionSeries, LoadedSeries
from bids_isc.dataset.locations import Locations, Points
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES, amount
from bids_isc.execution.scratch import Store

SHARE_OF_ROOM = 0.5
"""What one pass may fill. The rest is left for the small results that come meanwhile."""

log = logging.getLogger(__name__)

SHARE_OF_FREE_SPACE = 0.8
"""What whole copies may fill. The rest is left for results."""


@dataclass(frozen=True, eq=False)
class PartOfSeries:
    """A `bids_isc.inference.units.Source` that has only the locations `held`, in ascending order."""

    series: LoadedSeries
    held: np.ndarray
    n_locations: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return *self.series.shape[:2], self.n_locations

    def chunk(self, columns: slice = slice(None)) -> np.ndarray:
        return self.take(np.arange(*columns.indices(self.n_locations)))

    def take(self, indices: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.held, indices)
        if not np.array_equal(self.held.take(places, mode="clip"), indices):
            raise IndexError("A task has read locations that it did not ask for.")
        return self.series.take(places)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesInPasses(ConditionSeries):
    """A `bids_isc.inference.units.SourceInPasses`. Every read is a pass over its participants' files.

    Attributes
    ----------
    load : callable
        Takes some participants and locations, and copies their series into scratch space.
    room : callable
        Gives the bytes of scratch space that are now left for such a copy.
    """

    load: Callable[[Sequence[str], np.ndarray], LoadedSeries]
    room: Callable[[], float]

    @property
    def bytes_per_location(self) -> int:
        return FLOAT_BYTES * len(self.participants) * self.n_times

    def pass_bytes(self) -> float:
        return SHARE_OF_ROOM * self.room()

    @contextmanager
    def holding(self, indices: np.ndarray) -> Iterator[PartOfSeries]:
        """Keep some locations, in ascending order, in scratch space for a while."""
        loaded = self.load(self.participants, indices)
        try:
            series = replace(loaded, count=self.count[indices], needed=self.needed)
            yield PartOfSeries(series, indices, len(self.count))
        finally:
            loaded.store.discard()

    def chunk(self, columns: slice = slice(None)) -> np.ndarray:
        return self.take(np.arange(*columns.indices(len(self.count))))

    def take(self, indices: np.ndarray) -> np.ndarray:
        chunk = np.empty((*self.shape[:2], len(indices)), np.float32)
        distinct = np.unique(indices)
        for places in self._passes(len(distinct), self.bytes_per_location):
            inside = np.isin(indices, distinct[places])
            with self.holding(distinct[places]) as part:
                chunk[..., inside] = part.take(indices[inside])
        return chunk

    def by_participants(self) -> Iterator[LoadedSeries]:
        everywhere = np.arange(len(self.count))
        for rows in self._passes(len(self.participants), FLOAT_BYTES * self.n_times * len(everywhere)):
            with self.select(self.participants[rows]).holding(everywhere) as part:
                yield part.series

    def _passes(self, n_items: int, item_bytes: int) -> Iterator[slice]:
        """Cut some locations or participants into passes of at least one, each planned when its turn comes."""
        first = 0
        while first < n_items:
            n_fitting = max(int(self.pass_bytes() // item_bytes), 1)
            yield slice(first, first + n_fitting)
            first += n_fitting


def fit(conditions: Collection[Condition], locations: Locations, n_cores: int, free_bytes: float) -> bool:
    """Tell whether there is room for whole copies of some conditions."""
    needed = sum(loading.scratch_bytes(condition, locations, n_cores) for condition in conditions)
    return needed <= SHARE_OF_FREE_SPACE * free_bytes


def load(condition: Condition, locations: Locations, width: int, executor: Executor) -> LoadedSeries:
    """Copy a condition's series into scratch space, in tiles of `width` locations."""
    needed = loading.scratch_bytes(condition, locations, executor.workers.cores)
    executor.check_room(needed, f"the scratch copy of {condition.name}")
    n_times = len(condition.times)
    store = Store(condition.censored.size, len(locations), width, executor.scratch, rows_per_writer=n_times)
    return LoadedSeries(store=store, **_read(condition, locations, store, executor, f"Loading {condition.name}"))


def in_passes(
    condition: Condition, points: Points, width: int, executor: Executor, room: Callable[[], float]
) -> SeriesInPasses:
    """Find out who has data where, and leave the series in their files until a part of them is asked for."""
    log.info(
        "A copy of %s takes %s of scratch space, and %s can be spared, so it is read in several passes. "
        "A --work-dir with more room would be faster.",
        condition.name,
        amount(loading.scratch_bytes(condition, points, executor.workers.cores)),
        amount(max(room(), 0)),
    )
    load_part = partial(_load_part, condition=condition, points=points, width=width, executor=executor)
    return SeriesInPasses(
        load=load_part, room=room, **_read(condition, points, None, executor, f"Surveying {condition.name}")
    )


def _load_part(
    participants: Sequence[str],
    indices: np.ndarray,
    *,
    condition: Condition,
    points: Points,
    width: int,
    executor: Executor,
) -> LoadedSeries:
    part = Points(points.geometry, points.support[indices])
    return load(condition.select(participants), part, width, executor)


def _read(
    condition: Condition, locations: Locations, store: Store | None, executor: Executor, label: str
) -> dict[str, Any]:
    """Read every participant, into the store if there is one, and give the fields that all `ConditionSeries` have."""
    task = partial(_read_one, locations=locations, store=store, scratch=executor.scratch)
    jobs = [(row, condition.select([subject])) for row, subject in enumerate(condition.participants)]
    count = np.zeros(len(locations), int)
    coverage = []
    for present in executor.map(task, jobs, label=label, task_bytes=loading.loading_bytes(condition, locations)):
        count += present
        coverage.append(present.mean())
    return {
        "participants": condition.participants,
        "n_times": len(condition.times),
        "rows": np.arange(len(jobs)),
        "count": count,
        "coverage": np.array(coverage),
    }


def _read_one(job: tuple[int, Condition], **where: Any) -> np.ndarray:
    return loading.load_participant(*job, **where)
