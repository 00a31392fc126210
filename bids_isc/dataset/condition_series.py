"""A condition's series in scratch space, from which tasks read chunks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bids_isc._kernels.chunk_loops import copy_columns
from bids_isc.execution.resources import FLOAT_BYTES, MB
from bids_isc.execution.scratch import Store

_CHUNK_BYTES = 16 * MB
_NARROWEST_CHUNK = 16
WIDEST_CHUNK = 1024
_FEWEST_CHUNKS = 8


def chunk_width(n_rows: int, n_locations: int) -> int:
    """Give the locations per chunk. It follows from the data's shape alone, so cores and memory change no result."""
    width = min(_CHUNK_BYTES // (FLOAT_BYTES * n_rows), n_locations // _FEWEST_CHUNKS, WIDEST_CHUNK)
    return 2 ** int(math.log2(max(width, _NARROWEST_CHUNK)))


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionSeries(ABC):
    """The series of some of a condition's participants, as a `bids_isc.inference.units.Source`.

    Attributes
    ----------
    participants : tuple of str
    n_times : int
    rows : (participants,) int
        Each participant's place among those who were loaded.
    count : (locations,)
        How many of the condition's participants have data.
    coverage : (participants,)
        Each one's share of the locations.
    needed : int
        A location with a lower `count` reads as missing.
    """

    participants: tuple[str, ...]
    n_times: int
    rows: np.ndarray
    count: np.ndarray
    coverage: np.ndarray
    needed: int = 0

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), self.n_times, len(self.count)

    @property
    def covered(self) -> np.ndarray:
        """Whether enough participants have each location."""
        return self.count >= self.needed

    def needing(self, n_participants: int) -> Self:
        """Give the same series, missing wherever fewer participants have data."""
        return replace(self, needed=n_participants)

    def select(self, participants: Sequence[str]) -> Self:
        """Keep some of the participants, in the order given. `count` stays that of the whole condition."""
        place_of = {subject: place for place, subject in enumerate(self.participants)}
        places = [place_of[subject] for subject in participants]
        return replace(self, participants=tuple(participants), rows=self.rows[places], coverage=self.coverage[places])

    @abstractmethod
    def chunk(self, columns: slice = slice(None)) -> np.ndarray:
        """Read the chunk (participants, time, locations) of some whole tiles."""

    @abstractmethod
    def take(self, indices: np.ndarray) -> np.ndarray:
        """Read the chunk of any few locations, in the order given."""

    @abstractmethod
    def by_participants(self) -> Iterator[LoadedSeries]:
        """Yield the series at all locations, for as many participants at a time as the scratch space holds."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedSeries(ConditionSeries):
    """Series in scratch space. The `store` holds those of all who were loaded, standardised, one below the other."""

    store: Store

    def chunk(self, columns: slice = slice(None)) -> np.ndarray:
        chunk = self.store.read(columns=columns)
        chunk = chunk.reshape(-1, self.n_times, chunk.shape[1])
        if not np.array_equal(self.rows, np.arange(len(chunk))):
            chunk = chunk[self.rows]
        uncovered = self.count[columns] < self.needed
        if uncovered.any():
            chunk[..., uncovered] = 0
        return chunk

    def take(self, indices: np.ndarray) -> np.ndarray:
        chunk = np.empty((*self.shape[:2], len(indices)), np.float32)
        numbers, places = np.divmod(indices, self.store.width)
        for number in np.unique(numbers):
            inside = np.flatnonzero(numbers == number)
            start = number * self.store.width
            copy_columns(self.chunk(slice(start, start + self.store.width)), places[inside], chunk, inside)
        return chunk

    def by_participants(self) -> Iterator[LoadedSeries]:
        yield self
