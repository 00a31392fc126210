"""Groups and scores, from the tables that describe people, sessions and scans."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from bids_isc.errors import AppError, BadData, BadUsage, listing, suggestion
from bids_isc.inputs.dataset import Dataset
from bids_isc.inputs.names import ACQUISITION, parse_name, pick
from bids_isc.inputs.participants import label_key, same_label
from bids_isc.inputs.tables import Table, read_table

log = logging.getLogger(__name__)

Runs = Mapping[str, Sequence[Mapping[str, str]]]
"""For each participant, as 'sub-01', the entities of the runs in use."""
Rows = dict[str, list[Table]]
"""For each participant, their rows in one kind of table."""

_IDS = ("participant_id", "participant", "subject", "subject_id", "sub")
_SESSIONS = ("session_id", "session", "ses")
_BOOKKEEPING = (*_IDS, *_SESSIONS, "filename", "acq_time")


class ParticipantTables:
    """participants.tsv, phenotype/, each participant's sessions.tsv and scans.tsv, and the user's own `files`."""

    def __init__(self, dataset: Dataset, runs: Runs, files: Sequence[Path] = ()) -> None:
        self._runs = runs
        self._root = dataset.raw or dataset.fmriprep
        paths = [root / "participants.tsv" for root in reversed(dataset.links.values())]
        self._participants = [read_table(path, ["participant_id"]) for path in paths if os.path.lexists(path)]
        self._others = [*_phenotypes(self._root), *(_users_table(path) for path in dict.fromkeys(files))]
        self._scans = {subject: list(_scan_rows(self._root / subject, used)) for subject, used in runs.items()}
        self._sessions = {subject: list(_session_rows(self._root / subject, used)) for subject, used in runs.items()}

    def columns(self) -> dict[str, list[str]]:
        """List the columns that describe participants, by the kind of table that has them."""
        kinds = {table.path.name: [table] for table in reversed(self._participants)}
        kinds |= {f"{table.path.parent.name}/{table.path.name}": [table] for table in self._others}
        kinds["sessions.tsv"] = [table for tables in self._sessions.values() for table in tables]
        kinds["scans.tsv"] = [table for tables in self._scans.values() for table in tables]
        columns = {}
        for kind, tables in kinds.items():
            names = [name for table in tables for name in table.columns if name not in _BOOKKEEPING]
            if names:
                columns[kind] = list(dict.fromkeys(names))
        return columns

    def rows(self, column: str) -> Rows:
        """Give each participant's rows with a column. Where several tables have a value, they must agree."""
        candidates = [self._of_scans_or_participants(column), _having(self._sessions, column)]
        candidates += [self._rows_in(table) for table in self._others if table.find(column)]
        sources = [rows for rows in candidates if any(rows.values())]
        if not sources:
            known = sorted({name for names in self.columns().values() for name in names})
            raise BadUsage(
                f"Neither {self._root / 'participants.tsv'} nor a scans.tsv, a sessions.tsv, a table in phenotype/ or "
                f"a --participants-file has the column '{column}'. {suggestion(column, known)}"
            )
        return {subject: _agreed(subject, column, [rows[subject] for rows in sources]) for subject in self._runs}

    def _of_scans_or_participants(self, column: str) -> Rows:
        """Prefer scans.tsv, which knows the run: participants.tsv may list the values of all runs in one cell."""
        scans = _having(self._scans, column)
        in_scans = any(any(table.texts(column)) for tables in scans.values() for table in tables)
        table = next((table for table in self._participants if table.find(column)), None)
        if table is None:
            return scans
        return {
            subject: scans[subject] if in_scans and scans[subject] else [_one_row(_rows_of(table, subject), subject)]
            for subject in self._runs
        }

    def _rows_in(self, table: Table) -> Rows:
        """Give each participant's row or, if the table names sessions that are in use, their rows of those."""
        by_subject = {subject: _rows_of(table, subject) for subject in self._runs}
        if not any(map(len, by_subject.values())):
            log.warning("%s: has a row for none of the participants, such as %s.", table.path, next(iter(self._runs)))
        if table.find(*_SESSIONS):
            in_use = {subject: _of_sessions(rows, self._runs[subject]) for subject, rows in by_subject.items()}
            if any(any(rows.optional(*_SESSIONS)) for rows in in_use.values()):
                return {subject: [rows] for subject, rows in in_use.items()}
        return {subject: [_one_row(rows, subject)] for subject, rows in by_subject.items()}


def read_labels(dataset: Dataset, column: str, runs: Runs, files: Sequence[Path] = ()) -> list[str | None]:
    """Give each participant's text in a column, or None.

    Spellings of one label, such as Patient and patient or 1 and 1.0, become the first of the shortest.
    """
    rows = ParticipantTables(dataset, runs, files).rows(column)
    cells = {subject: [text for table in rows[subject] for text in table.texts(column) if text] for subject in rows}
    spellings: dict[Decimal | str, str] = {}
    for text in sorted((text for texts in cells.values() for text in texts), key=len):
        spellings.setdefault(label_key(text), text)
    labels = []
    for subject, tables in rows.items():
        texts = {spellings[label_key(text)] for text in cells[subject]}
        if len(texts) > 1:
            raise BadData(
                f"{tables[0].path}: {subject} has several values of '{column}' for this condition "
                f"({listing(sorted(texts))}). Keep one, or select one run."
            )
        labels.append(texts.pop() if texts else None)
    return labels


def read_scores(dataset: Dataset, column: str, runs: Runs, files: Sequence[Path] = ()) -> np.ndarray:
    """Give each participant's number in a column, or NaN; the mean where several of their runs have one."""
    scores = []
    whole: dict[Path, dict[int, float]] = {}
    for tables in ParticipantTables(dataset, runs, files).rows(column).values():
        values = []
        for table in tables:
            # Whether a comma marks decimals shows only in the whole column.
            if any(text and "," in text for text in table.texts(column)):
                if table.path not in whole:
                    full = read_table(table.path)
                    whole[table.path] = dict(zip(full.lines, full.numbers(column), strict=True))
                values += [whole[table.path][line] for line in table.lines]
            else:
                values += list(table.numbers(column))
        known = [value for value in values if not np.isnan(value)]
        scores.append(np.mean(known) if known else np.nan)
    return np.array(scores)


def _having(rows: Rows, column: str) -> Rows:
    return {subject: [table for table in tables if table.find(column)] for subject, tables in rows.items()}


def _agreed(subject: str, column: str, sources: Sequence[list[Table]]) -> list[Table]:
    """Choose a participant's rows among the tables that give them a value."""
    values = [[text for table in tables for text in table.texts(column) if text] for tables in sources]
    filled = [(tables, texts) for tables, texts in zip(sources, values, strict=True) if texts]
    if not filled:
        return []
    first, first_texts = filled[0]
    for other, texts in filled[1:]:
        if set(map(label_key, texts)) != set(map(label_key, first_texts)):
            raise BadData(
                f"The column '{column}' is found twice with different values: {subject} has {listing(first_texts)} "
                f"in {first[0].path} and {listing(texts)} in {other[0].path}. Put the values that you mean in a "
                "--participants-file, under another name."
            )
    return first


def _phenotypes(root: Path) -> Iterator[Table]:
    """Read the tables in phenotype/. One that is damaged must not stop an analysis that has no use for it."""
    for path in sorted((root / "phenotype").glob("[!.]*.tsv")):
        try:
            yield read_table(path, ["participant_id"])
        except AppError as error:
            log.warning("A table in phenotype/ was not searched. %s", error)


def _users_table(path: Path) -> Table:
    """Read a --participants-file, whose first column may go by another usual name than participant_id."""
    for name in _IDS:
        with suppress(BadData):
            table = read_table(path, [name])
            return replace(table, cells={"participant_id": table.cells[str(table.find(name))]} | table.cells)
    return read_table(path, ["participant_id"])


def _rows_of(table: Table, subject: str) -> Table:
    cells = table.texts("participant_id")
    label = subject.removeprefix("sub-")
    rows = [row for row, cell in enumerate(cells) if cell in (subject, label)]
    return table.rows(rows or [row for row, cell in enumerate(cells) if cell and same_label("sub", cell, label)])


def _one_row(rows: Table, subject: str) -> Table:
    if len(rows) > 1:
        raise BadData(f"{rows.where(1)}: {subject} has a second row. Keep one row per participant.")
    return rows


def _of_sessions(table: Table, runs: Sequence[Mapping[str, str]]) -> Table:
    """Keep the rows of the sessions that the runs lie in, and those that name no session."""
    sessions = {run["ses"] for run in runs if "ses" in run}
    kept = [
        row
        for row, cell in enumerate(table.optional(*_SESSIONS))
        if cell is None or any(same_label("ses", cell, session) for session in sessions)
    ]
    return table.rows(kept)


def _session_rows(folder: Path, runs: Sequence[Mapping[str, str]]) -> Iterator[Table]:
    path = folder / f"{folder.name}_sessions.tsv"
    if os.path.lexists(path):
        try:
            yield _of_sessions(read_table(path, ["session_id"]), runs)
        except AppError as error:
            log.warning("A table of sessions was not searched. %s", error)


def _scan_rows(folder: Path, runs: Sequence[Mapping[str, str]]) -> Iterator[Table]:
    wanted = [pick(run, ACQUISITION) for run in runs]
    for path in sorted([*folder.glob("sub-*_scans.tsv"), *folder.glob("ses-*/sub-*_scans.tsv")]):
        table = read_table(path, ["filename"])
        files = [parse_name(Path((name or "none").replace("\\", "/"))) for name in table.texts("filename")]
        yield table.rows([row for row, file in enumerate(files) if file and pick(file.entities, ACQUISITION) in wanted])
