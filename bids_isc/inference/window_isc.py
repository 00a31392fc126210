"""The ISC of each region in each sliding window, as a measure that can be compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.measure import Measure
from bids_isc.inference.units import WORKING_COPIES, Coverage, Source, Units
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches
from bids_isc.measures.sliding_windows import Windows

_WINDOWS_PER_TASK = 8
_WINDOW_COPIES = 2  # each sample's windows, and those of all groups pooled

WindowChunks = list[np.ndarray]
"""One sample's chunk in each of some windows."""


@dataclass(frozen=True, eq=False)
class _SomeWindows:
    windows: Sequence[Windows]
    regions: np.ndarray | None = None

    def read(self, sources: Sequence[Source], coverage: Coverage) -> tuple[list[WindowChunks], np.ndarray]:
        series = [source.chunk() if self.regions is None else source.take(self.regions) for source in sources]
        samples = [windows.chunks(chunk) for windows, chunk in zip(self.windows, series, strict=True)]
        by_window, counts = zip(*map(coverage.apply, zip(*samples, strict=True)), strict=True)
        return [list(chunks) for chunks in zip(*by_window, strict=True)], np.concatenate(counts)


class RegionWindows(Units):
    """Every region in every window. The region varies fastest.

    Parameters
    ----------
    windows : sequence of Windows
        Those of each sample. They are equally many, and are compared in their order.
    n_regions : int
    """

    def __init__(self, windows: Sequence[Windows], n_regions: int) -> None:
        self._windows = windows
        self._n_regions = n_regions
        self.width = _WINDOWS_PER_TASK * n_regions

    def __len__(self) -> int:
        return len(self._windows[0]) * self._n_regions

    def tasks(self) -> list[_SomeWindows]:
        parts = batches(len(self._windows[0]), 1, _WINDOWS_PER_TASK)
        return [_SomeWindows([windows[part] for windows in self._windows]) for part in parts]

    def task_of(self, unit: int) -> _SomeWindows:
        """Make a task of a single region in a single window."""
        window, region = divmod(unit, self._n_regions)
        return _SomeWindows([windows[window : window + 1] for windows in self._windows], np.array([region]))

    def task_bytes(self, n_rows: int) -> int:
        window_rows = sum(one.absent.shape[1] * int((one.stops - one.starts).max()) for one in self._windows)
        rows = WORKING_COPIES * n_rows + _WINDOW_COPIES * _WINDOWS_PER_TASK * window_rows
        return FLOAT_BYTES * rows * self._n_regions


@dataclass(frozen=True, eq=False)
class WindowISC(Measure):
    """The correlation of two participants' series within a window, over the time points that both have."""

    name = "ISC in windows"
    suite = "compared-windows"

    def pairs(self, chunk: np.ndarray) -> Pairs:
        """Correlate the series of one window."""
        return Pairs.of_series(chunk)

    def pair_batches(self, chunks: Sequence[WindowChunks], cost: int) -> Iterator[list[Pairs]]:
        for window in zip(*chunks, strict=True):
            yield from super().pair_batches(window, cost)

    def pool(self, chunks: Sequence[WindowChunks]) -> WindowChunks:
        return [np.concatenate(window) for window in zip(*chunks, strict=True)]
