"""The table of --offsets: the seconds by which the responses in some runs are late."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_isc.errors import BadData, closest
from bids_isc.io.tables import TextTable, read_table, without_totals
from bids_isc.io.user_tables.events import RUN_COLUMNS, rows_of_run
from bids_isc.io.user_tables.time_units import seconds_column
from bids_isc.text import folded

ORIGIN, FITTED = "origin", "fitted"
"""The column, and the word in it, by which a table says that an offset was fitted to the data."""

_OF_SEGMENTS = ("trial_type", "stim_file", "condition", "segment", "onset")


@dataclass(frozen=True)
class Offset:
    """The seconds by which a run's response is late, and whether they were fitted to the data."""

    seconds: float = 0.0
    fitted: bool = False

    def volumes(self, tr: float) -> int:
        """Round the offset to whole volumes. A half goes away from zero, so that late and early are treated alike."""
        return int(np.sign(self.seconds) * np.floor(abs(self.seconds) / tr + 0.5))


def read_offsets(path: Path) -> TextTable:
    """Read the table. A column that seems meant to choose runs, and would be passed over, is refused."""
    table = without_totals(read_table(path, ["offset"]))
    known = [name for names in RUN_COLUMNS.values() for name in names]
    choosing = {table.find(name) for name in known}
    for column in table.columns:
        if column not in choosing and (match := closest(column, known, cutoff=0.8)):
            raise BadData(f"{path}: the column '{column}' is unknown. Did you mean '{match}'?")
    if column_of_segments := table.find(*_OF_SEGMENTS):
        raise BadData(
            f"{path}: an offset holds for a whole run, and cannot depend on '{column_of_segments}'. Remove that "
            "column. To move single segments, give their timing with --segments-file."
        )
    participants = table.texts(table.find(*RUN_COLUMNS["sub"]) or "participant_id")
    if None in participants:
        raise BadData(f"{table.where(participants.index(None))}: names no participant. Fill in participant_id.")
    seconds_column(table, "offset")
    return table


def offsets_of_runs(table: TextTable, runs: Sequence[Mapping[str, str]]) -> list[Offset]:
    """Give each run's offset. Of the rows that fit a run, the one that names most of its entities counts."""
    seconds = np.nan_to_num(table.numbers("offset"))
    fitted = [folded(word or "") == FITTED for word in table.optional(ORIGIN)]
    n_named = np.sum([[cell is not None for cell in table.optional(*names)] for names in RUN_COLUMNS.values()], axis=0)
    row_of_line = {line: row for row, line in enumerate(table.lines)}
    offsets = []
    for run in runs:
        fitting = [row_of_line[line] for line in rows_of_run(table, run).lines]
        if not fitting:
            offsets.append(Offset())
            continue
        first, *others = (row for row in fitting if n_named[row] == n_named[fitting].max())
        for row in others:
            if seconds[row] != seconds[first]:
                raise BadData(
                    f"{table.where(row)}: gives a run of sub-{run['sub']} another offset than line "
                    f"{table.lines[first]} does. Remove one, or tell them apart by a column such as task or run."
                )
        offsets.append(Offset(float(seconds[first]), fitted[first]))
    return offsets


def address_columns(runs: Sequence[Mapping[str, str]]) -> dict[str, list[str | None]]:
    """Give the columns by which the rows of a table find these runs."""
    columns: dict[str, list[str | None]] = {"participant_id": [f"sub-{run['sub']}" for run in runs]}
    for key, names in RUN_COLUMNS.items():
        if key != "sub" and any(key in run for run in runs):
            columns[names[0]] = [run.get(key) for run in runs]
    return columns


def also_fits(address: Mapping[str, str], run: Mapping[str, str]) -> bool:
    """Tell whether the row of the run `address` fits another run too, as it does one with a further entity."""
    defaults = {"run": "1"}
    return all(address[key] == run.get(key, defaults.get(key)) for key in RUN_COLUMNS if key in address)
