"""The stretches of a run in which the stimulus played, from events files or a segments file."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData, closest, listing
from bids_isc.io.names import most_specific, parse_name, pick
from bids_isc.io.runs.input_folders import Dataset, func_folder
from bids_isc.io.tables import TextTable, read_table
from bids_isc.io.user_tables.subjects_and_sessions import same_label, whom_cells_name
from bids_isc.io.user_tables.time_units import Extent, Times, check_times, find_misfit, seconds_column
from bids_isc.settings.participant_options import STIMULUS_COLUMN
from bids_isc.text import folded

log = logging.getLogger(__name__)

EVERY_ROW = "*"
"""The --trial-type that selects all events."""

RUN_COLUMNS = {
    "sub": ("participant_id", "participant", "subject", "sub"),
    "ses": ("session", "session_id", "ses"),
    "task": ("task",),
    "acq": ("acquisition", "acq"),
    "dir": ("direction", "dir"),
    "run": ("run",),
}
_GARBLED_SPACE = re.compile(r"(?<=\S)\s*(åÊ|Œæ|¬†)+$")
"""What spreadsheets on a Mac have made of a no-break space after a word. It would make one trial type into two."""
_EVENT_COLUMNS = ("onset", "duration", "trial_type", "stim_file", "stimulus_onset")
_KNOWN_COLUMNS = (*_EVENT_COLUMNS, *(name for names in RUN_COLUMNS.values() for name in names))


@dataclass(frozen=True)
class Event:
    """A stretch of a run, in seconds on the run's clock."""

    onset: float
    duration: float
    trial_type: str | None = None
    stim_file: str | None = None
    stimulus_onset: float | None = None
    """How far into the stimulus the stretch begins, where the table says."""
    where: str = ""
    """The file and line, for messages."""


def find_events(dataset: Dataset, run: Mapping[str, str]) -> Path | None:
    """Find a run's events file: in the table of runs, or by BIDS inheritance in the raw dataset or the derivative."""
    if (row := dataset.row_of(run)) and row.events:
        return row.events
    for root in (dataset.raw, dataset.fmriprep):
        if root and (file := most_specific(dataset.inherited(root, run, "events", ".tsv"), run)):
            return file.path
    if dataset.raw is None:
        return None
    beside = dataset.files(func_folder(dataset.raw, run))
    misnamed = [file for file in beside if is_misnamed(file.path, run)]
    scanned = {file.entities.get("task") for file in beside if file.suffix == "bold"}
    return misnamed[0].path if len(misnamed) == 1 and misnamed[0].entities["task"] not in scanned else None


def is_misnamed(path: Path, run: Mapping[str, str]) -> bool:
    """Tell whether an events file is a run's in all but the task's place, as task-scan_acq-Sintel is of task-Sintel."""
    file = parse_name(path)
    if file is None or (file.suffix, file.extension) != ("events", ".tsv") or "acq" in run:
        return False
    same_scan = pick(file.entities, ("sub", "ses", "run")) == pick(run, ("sub", "ses", "run"))
    return (
        same_scan and file.entities.get("acq") == run["task"] and file.entities.get("task", run["task"]) != run["task"]
    )


def read_events_table(path: Path) -> TextTable:
    """Read an events file."""
    table = read_table(path, ["onset", "duration"])
    if column := table.find("trial_type"):
        names = [_GARBLED_SPACE.sub("", name) for name in table.cells[column]]
        table = replace(table, cells=table.cells | {column: names})
    return table


def read_segments_table(path: Path, also_used: str | None = None) -> TextTable:
    """Read a user's table of segments or events, which may have the further column `also_used`.

    A misspelt column would make its rows apply to every run, so it is refused.
    """
    table = read_events_table(path)
    for column in other_columns(table):
        if also_used and column == table.find(also_used):
            continue
        if (match := closest(column, _KNOWN_COLUMNS, cutoff=0.8)) and not table.find(match):
            raise BadData(f"{path}: the column '{column}' is unknown. Did you mean '{match}'?")
        log.warning(
            "%s: the column '%s' is ignored. Rows find their runs by %s.",
            path,
            column,
            ", ".join(names[0] for names in RUN_COLUMNS.values()),
        )
    return table


def rows_of_run(table: TextTable, run: Mapping[str, str]) -> TextTable:
    """Give the rows of a segments file that speak of a run. An absent column or n/a stands for any."""
    rows = list(range(len(table)))
    for key, names in RUN_COLUMNS.items():
        cells = table.optional(*names)
        of_run = run.get(key, "1" if key == "run" else "")
        rows = [row for row in rows if (cell := cells[row]) is None or same_label(key, cell, of_run)]
    return table.rows(rows)


def unmatched_rows(table: TextTable, runs: Sequence[Mapping[str, str]]) -> TextTable:
    """Give the rows that fit none of these runs."""
    addresses = list(zip(*(table.optional(*names) for names in RUN_COLUMNS.values()), strict=True))
    one_of_each = table.rows(list({address: row for row, address in enumerate(addresses)}.values()))
    matched_lines = {line for run in runs for line in rows_of_run(one_of_each, run).lines}
    matched = {address for address, line in zip(addresses, table.lines, strict=True) if line in matched_lines}
    return table.rows([row for row, address in enumerate(addresses) if address not in matched])


def refuse_row_numbers(table: TextTable, subjects: Sequence[str]) -> None:
    """Refuse participants' labels that only count rows, since each row would go to someone else."""
    whom_cells_name(table.path, table.optional(*RUN_COLUMNS["sub"]), subjects, subjects)


def unmatched_warnings(table: TextTable, stored: Sequence[Mapping[str, str]]) -> list[Caution]:
    """Warn of the rows that fit none of the runs with participant results, and name their labels."""
    refuse_row_numbers(table, sorted({f"sub-{run['sub']}" for run in stored}))
    unmatched = unmatched_rows(table, stored)
    columns = [column for names in RUN_COLUMNS.values() if (column := table.find(*names))]
    labels = dict.fromkeys(
        " and ".join(f"{column} '{cell}'" for column, cell in zip(columns, cells, strict=True) if cell)
        for cells in zip(*map(unmatched.texts, columns), strict=True)
    )
    if not labels:
        return []
    return [
        Caution(
            Code.LEFT_OUT,
            f"{table.path.name}: line(s) {listing(unmatched.lines)} fit no run that has participant results, and were "
            f"not used. They are for {listing(labels)}.",
        )
    ]


def other_columns(table: TextTable) -> list[str]:
    """Give the columns that say neither when an event was, nor what it is matched by, nor which run it belongs to."""
    used = {table.find(name) for name in _KNOWN_COLUMNS}
    return [column for column in table.columns if column not in used]


def trial_types(table: TextTable) -> set[str]:
    """Give the trial types that a table holds."""
    return {name for name in table.optional("trial_type") if name}


def stimuli(table: TextTable, column: str) -> list[str | None]:
    """Give each row's stimulus. A column that the user has named must be there."""
    return table.optional(column) if column == STIMULUS_COLUMN else table.texts(column)


def select_events(table: TextTable, wanted: Sequence[str], stimulus_column: str = STIMULUS_COLUMN) -> list[Event]:
    """Give the events of the wanted trial types, or all, in time order. Letter case counts only if `wanted` uses it."""
    wanted = () if EVERY_ROW in wanted else wanted
    if wanted and not table.find("trial_type"):
        raise BadData(
            f"{table.path}: has no column 'trial_type'. To make every row a segment, pass --trial-type '*', with "
            "the quotes."
        )
    spellings = {folded(name): name for name in wanted}
    names = table.optional("trial_type")
    if wanted:
        names = [name and (name if name in wanted else spellings.get(folded(name))) for name in names]
    rows = [row for row, name in enumerate(names) if name or not wanted]
    table = table.rows(rows)
    onsets = seconds_column(table, "onset")
    durations = seconds_column(table, "duration")
    files = stimuli(table, stimulus_column) if rows else []
    offsets = seconds_column(table, "stimulus_onset") if table.find("stimulus_onset") else [math.nan] * len(table)
    events = []
    for place, row in enumerate(rows):
        if not (math.isfinite(onsets[place]) and 0 <= durations[place] < math.inf):
            raise BadData(
                f"{table.where(place)}: the segment has no usable onset or duration, and alignment is never guessed. "
                "Fill it in, give the timing with --segments-file, or leave the run out with --exclude."
            )
        offset = float(offsets[place]) if math.isfinite(offsets[place]) else None
        onset = float(onsets[place])
        duration = float(durations[place])
        events.append(Event(onset, duration, names[row], files[place], offset, table.where(place)))
    return sorted(events, key=lambda event: event.onset)


def check_events(table: TextTable, used: Times, run: Extent, option: str) -> list[Caution]:
    """Hold the `used` events of a table against their run, and return any warning. `option` takes a table of one's own.

    The other rows show how far the table reaches. Those that end after the run, or hold no numbers, do not matter.
    """
    if not len(used.onsets):
        return []
    times = used
    with suppress(BadData):
        every = Times(table.numbers("onset"), np.nan_to_num(table.numbers("duration")))
        if used.end <= run.latest:
            in_time = every.onsets + every.lengths <= run.latest
            times = Times(every.onsets[in_time], every.lengths[in_time])
    remedy = f"Give onsets and durations in seconds from the start of the run, in a table for {option}."
    return check_times(table.path, find_misfit(times, run), remedy)
