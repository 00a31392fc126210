"""Write files, tables and large arrays so that a final name never holds half of one."""

from __future__ import annotations

import csv
import io
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_isc.execution.scratch import temporary_folder
from bids_isc.text import as_plain_cell

Columns = Mapping[str, Sequence[Any] | np.ndarray]


@contextmanager
def whole(path: Path) -> Iterator[Path]:
    """Yield a path to write to inside a temporary folder. It is renamed to `path` once the file is on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".part")
    yield partial
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    partial.replace(path)


def stage(path: Path, content: str | bytes) -> None:
    """Write a whole file into a folder that nobody else reads yet. For any other folder, use `publish`."""
    with whole(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def publish(path: Path, content: str | bytes) -> None:
    """Write or replace a file that others may be reading or writing at the same time."""
    with temporary_folder(path.parent) as folder:
        stage(folder / path.name, content)
        (folder / path.name).replace(path)


def as_json(content: Mapping[str, Any]) -> str:
    """Encode as strict JSON: NumPy values become plain ones, and NaN becomes null."""
    return json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_tsv(columns: Columns) -> str:
    """Encode a BIDS table, with n/a for None and NaN, in which a spreadsheet finds no formula."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(as_plain_cell(str(name)) for name in columns)
    writer.writerows(zip(*([_cell(value) for value in column] for column in columns.values()), strict=True))
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "n/a" if math.isnan(value) else f"{value:.9g}" if isinstance(value, float) else str(value)
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return "n/a" if value is None or value == "" else as_plain_cell(str(value))


@contextmanager
def array_file(path: Path, shape: tuple[int, ...]) -> Iterator[Callable[[np.ndarray, int, int], None]]:
    """Open a float32 .npy file in a temporary folder, and yield ``write(values, row, column)``.

    `values` are (rows, columns), where the columns run over all axes after the first. The file is not mapped, so
    it never counts towards the job's memory.
    """
    width = math.prod(shape[1:])
    with whole(path) as partial, partial.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        start = file.tell()

        def write(values: np.ndarray, row: int, column: int) -> None:
            for index, line in enumerate(np.ascontiguousarray(values, "<f4"), row):
                file.seek(start + 4 * (index * width + column), os.SEEK_SET)
                file.write(line.data)

        yield write
