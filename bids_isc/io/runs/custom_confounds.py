"""Read the user's own tables of regressors, and BIDS physiological recordings."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from isal import igzip

from bids_isc.errors import BadData, MissingInput, listing
from bids_isc.io.images import reading
from bids_isc.io.names import BidsFile, applies, most_specific, parse_name
from bids_isc.io.runs.confounds import check_rows, gapless, matching
from bids_isc.io.runs.discovery import Run
from bids_isc.io.runs.input_folders import Dataset
from bids_isc.io.runs.timing import seconds
from bids_isc.io.tables import read_table
from bids_isc.text import read_json

MAX_RECORDING_BYTES = 256 * 2**20

_START_BYTES = 2**16


def find_custom(path: Path, run: Run) -> list[Path]:
    """Return the file itself, or the tables in a folder whose names fit the run: the most specific one of each kind."""
    if not path.is_dir():
        file = parse_name(path)
        if file and not applies(file, run.entities):
            raise BadData(f"{path}: by its name it is not for {run.name}. Pass the folder with every run's table.")
        return [path]
    folders = [path, *(folder for folder in (path / run.subject).rglob("") if folder.is_dir())]
    kinds: dict[tuple[str, str | None], list[BidsFile]] = {}
    for table in sorted(table for folder in folders for table in folder.glob("*.[tc]sv")):
        file = parse_name(table) or parse_name(table.with_stem(f"{table.stem}_timeseries"))
        if file and file.entities.keys() & {"sub", "task"} and file.suffix not in ("events", "scans", "sessions"):
            file = BidsFile(table, file.entities, file.suffix, file.extension)
            kinds.setdefault((file.suffix, file.entities.get("desc")), []).append(file)
    fitting = [best.path for files in kinds.values() if (best := most_specific(files, run.entities))]
    if not fitting:
        raise MissingInput(
            f"{path}: holds no table for {run.name}. It would be called like {run.name}_desc-confounds_timeseries.tsv."
        )
    return fitting


def read_custom(
    paths: Sequence[Path], n_volumes: int, convolve: Sequence[str]
) -> tuple[dict[str, np.ndarray], set[str]]:
    """Return every column of the tables, and the names of those to convolve."""
    columns: dict[str, np.ndarray] = {}
    for path in paths:
        table = read_table(path)
        check_rows(table, n_volumes)
        if repeated := columns.keys() & table.cells.keys():
            raise BadData(
                f"{path}: another table of this run has {listing(sorted(repeated))} too. Keep one such column."
            )
        columns |= gapless(table, table.columns)
    chosen = set(matching(paths[0], list(columns), convolve, "--convolve"))
    if convolve and not chosen:
        raise BadData(f"{paths[0]}: --convolve matches none of its columns ({listing(columns)}). Check the pattern.")
    return columns, chosen


@dataclass(frozen=True)
class Recording:
    """One channel of a physiological recording. Sample k stands at ``start + k / rate`` on the run's clock."""

    values: np.ndarray
    """NaN where a sample is missing."""
    rate: float
    start: float
    sources: tuple[Path, ...]
    scanner_triggers: np.ndarray | None = None
    """The recording's column 'trigger', if it has one."""


def read_recording(dataset: Dataset, run: Run, channel: str) -> Recording:
    """Return a run's 'respiratory' or 'cardiac' channel, from whichever of its recordings has it."""
    root = dataset.raw or dataset.fmriprep
    for file in reversed(dataset.inherited(root, run.entities, "physio", ".tsv.gz", ["recording"])):
        sidecars = [
            sidecar.path
            for sidecar in sorted(
                dataset.inherited(root, run.entities, "physio", ".json", ["recording"]),
                key=lambda sidecar: (len(sidecar.path.parts), len(sidecar.entities)),
            )
            if sidecar.entities.get("recording") in (None, file.entities.get("recording"))
        ]
        metadata = {key: value for sidecar in sidecars for key, value in read_json(sidecar).items()}
        if absent := {"SamplingFrequency", "StartTime", "Columns"} - metadata.keys():
            raise BadData(f"{file.path}: no JSON sidecar gives its {listing(sorted(absent))}. Add them, as BIDS asks.")
        if not isinstance(metadata["Columns"], list):
            raise BadData(f'{sidecars[-1]}: Columns must be a list, as in ["cardiac", "respiratory"].')
        names = [str(name).strip().casefold() for name in metadata["Columns"]]
        if channel in names:
            rate, start = (seconds(metadata[key], key, sidecars[-1]) for key in ("SamplingFrequency", "StartTime"))
            if rate <= 0:
                raise BadData(f"{sidecars[-1]}: SamplingFrequency is {rate:g}. Give the samples per second.")
            columns = _columns(file.path, names, [name for name in (channel, "trigger") if name in names])
            return Recording(columns[channel], rate, start, (file.path, *sidecars), columns.get("trigger"))
    raise MissingInput(
        f"{root}: has no {run.name}_physio.tsv.gz with a '{channel}' column, which --physio needs. "
        "Add the recording, or leave the run out with --exclude."
    )


def _columns(path: Path, names: Sequence[str], wanted: Sequence[str]) -> dict[str, np.ndarray]:
    """Read the wanted columns of a recording. An empty cell is a missing sample, so that later ones keep their time."""
    import pandas as pd

    with reading(path), igzip.open(path) as stream:
        content = stream.read(MAX_RECORDING_BYTES + 1)
        if len(content) > MAX_RECORDING_BYTES:
            raise BadData(
                f"{path}: unpacks to more than the limit of {MAX_RECORDING_BYTES // 2**20} MB. Downsample it."
            )
        content = content.removeprefix(codecs.BOM_UTF8).replace(b"\r\r\n", b"\n").rstrip(b"\r\n\x1a")
        if re.match(rb'"?(?!(n/a|nan?|inf)\b)[a-z]', content, re.IGNORECASE):
            raise BadData(
                f"{path}: begins with column names. In BIDS these stand in the JSON sidecar alone; remove them."
            )
        width = len(names)
        separator = _separator(path, content, width)
        places = [names.index(name) for name in wanted]
        table = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            names=range(width),
            usecols=places,
            dtype=float,
            skip_blank_lines=width > 1,
        )
    table = table.where(np.isfinite(table))
    return {name: table[place].to_numpy() for name, place in zip(wanted, places, strict=True)}


def _separator(path: Path, content: bytes, n_columns: int) -> str:
    """Tell whether tabs divide the first row into the sidecar's columns, or spaces, as the PhysIO toolbox writes."""
    row = next((line for line in content[:_START_BYTES].splitlines() if line.strip()), None)
    if row is None or row.rstrip().count(b"\t") < n_columns <= row.count(b"\t") + 1:
        return "\t"
    if b"\t" not in row and len(row.split()) == n_columns:
        return r"\s+"
    raise BadData(
        f"{path}: has {len(row.split())} column(s) between tabs or spaces, and its sidecar's Columns names "
        f"{n_columns}, so it is unknown which is which. Correct the sidecar, or leave the run out with --exclude."
    )
