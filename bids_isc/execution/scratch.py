"""Scratch space: temporary folders, and matrices that are filled in one direction and read in the other."""

from __future__ import annotations

import fcntl
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

_PREFIX = ".bids-isc-"
_LOCK = "bids-isc.lock"
_LONGEST_JOB_SECONDS = 14 * 24 * 3600

_ITEM = np.dtype(np.float32).itemsize


@contextmanager
def temporary_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder in `parent`, locked while in use so that other jobs can tell it from an abandoned one."""
    parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned(parent)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    try:
        with (folder / f"{_LOCK}.new").open("w") as lock:
            # Where the file system has no locks, the lock file never gets its name and no one clears the folder.
            with suppress(OSError):
                lock.write(_machine())
                lock.flush()
                fcntl.flock(lock, fcntl.LOCK_EX)
                Path(lock.name).rename(folder / _LOCK)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned(parent: Path) -> None:
    """Remove the temporary folders in `parent` whose job no longer holds their lock."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError), (folder / _LOCK).open("r+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Some cluster file systems keep locks per node, so a free lock proves nothing about another's job.
            if lock.read() == _machine() or time.time() - Path(lock.name).stat().st_mtime > _LONGEST_JOB_SECONDS:
                shutil.rmtree(folder)


def _machine() -> str:
    """Name the running kernel, which containers on one machine share."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return socket.gethostname()


class Store:
    """A float32 matrix kept as tiles of `width` whole columns, on disk in `folder` or else in memory.

    Files are read and written, not mapped, so that they never count towards the job's memory. The threads of one
    process may write different rows or tiles at once. Processes must not share a file, since a network file system
    writes whole pages back, and one machine would undo another's values. With `rows_per_writer`, each band of that many
    rows has a file of its own, and may be filled by a worker of its own.
    """

    def __init__(
        self, rows: int, columns: int, width: int, folder: Path | None = None, *, rows_per_writer: int | None = None
    ) -> None:
        self.rows = rows
        self.columns = columns
        self.width = width
        self._band_rows = rows_per_writer or max(rows, 1)
        self._folder: Path | None = None
        self._values = np.zeros(0 if folder else rows * columns, np.float32)
        if folder:
            self._folder = Path(tempfile.mkdtemp(dir=folder, suffix=".store"))
            for first in range(0, rows, self._band_rows):
                with (self._folder / str(first)).open("wb") as file:
                    file.truncate(min(self._band_rows, rows - first) * columns * _ITEM)

    @property
    def tiles(self) -> list[slice]:
        """The columns of each tile."""
        return [slice(start, min(start + self.width, self.columns)) for start in range(0, self.columns, self.width)]

    def write(self, values: np.ndarray, row: int = 0, column: int = 0) -> None:
        """Put `values`, which span whole tiles, at that row and column."""
        for band, offset, piece in self._pieces(values, row, column):
            if self._folder is None:
                self._in_memory(band, offset, piece.shape)[:] = piece
            else:
                with (self._folder / str(band)).open("r+b") as file:
                    file.seek(offset * _ITEM)
                    file.write(np.ascontiguousarray(piece, np.float32).data)

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """Give a copy of a range of rows and of columns that span whole tiles."""
        first, last, _ = rows.indices(self.rows)
        start, stop, _ = columns.indices(self.columns)
        values = np.empty((last - first, stop - start), np.float32)
        for band, offset, piece in self._pieces(values, first, start):
            if self._folder is None:
                piece[:] = self._in_memory(band, offset, piece.shape)
            else:
                self._read_into(piece, band, offset)
        return values

    def _read_into(self, piece: np.ndarray, band: int, offset: int) -> None:
        stored = piece if piece.flags.c_contiguous else np.empty_like(piece, order="C")
        with open(f"{self._folder}/{band}", "rb") as file:  # noqa: PTH123 (a chunk may open a thousand files)
            file.seek(offset * _ITEM)
            if file.readinto(stored.data) != stored.nbytes:
                raise OSError(f"{file.name}: this scratch file has been cut short.")
        if stored is not piece:
            piece[:] = stored

    def _pieces(self, values: np.ndarray, row: int, column: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """Cut `values` by band and tile, and give each band's first row, the offset within the band, and the view."""
        last = row + len(values)
        stop = column + values.shape[1]
        if column % self.width or (stop % self.width and stop != self.columns):
            raise ValueError(f"Columns {column}:{stop} do not span whole tiles of {self.width}.")
        for band in range(row - row % self._band_rows, last if len(values) else 0, self._band_rows):
            height = min(self._band_rows, self.rows - band)
            first = max(row, band)
            in_band = values[first - row : band + height - row]
            for start in range(column, stop, self.width):
                width = min(self.width, self.columns - start)
                offset = start * height + (first - band) * width
                yield band, offset, in_band[:, start - column : start - column + width]

    def _in_memory(self, band: int, offset: int, shape: tuple[int, ...]) -> np.ndarray:
        start = band * self.columns + offset
        return self._values[start : start + shape[0] * shape[1]].reshape(shape)

    def discard(self) -> None:
        """Give the space back."""
        self._values = np.zeros(0, np.float32)
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
