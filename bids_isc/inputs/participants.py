"""What participants.tsv and the scans.tsv files say about each participant."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from bids_isc.errors import BadData, BadUsage, listing, suggestion
from bids_isc.inputs.dataset import Dataset
from bids_isc.inputs.names import ACQUISITION, natural, parse_name, pick
from bids_isc.inputs.tables import Table, folded, read_table

Runs = Mapping[str, Sequence[Mapping[str, str]]]
"""For each participant, as 'sub-01', the entities of the runs in use."""


def same_label(key: str, cell: str, label: str) -> bool:
    """Whether a table's cell names this label, with or without the prefix and the zeros that spreadsheets drop."""
    cell = folded(cell).removeprefix(f"{key}-").removesuffix(".0")
    return cell == label.casefold() or (cell.isdecimal() and label.isdecimal() and int(cell) == int(label))


def label_key(text: str) -> Decimal | str:
    """Give what a label is compared by: its value if it is a number, or else its text in any letter case."""
    plain = folded(text).replace("\u2212", "-")
    if re.fullmatch(r"[+-]?(\d*\.?\d+|\d+,\d\d?)(e[+-]\d{1,3})?", plain):
        return Decimal(plain.replace(",", "."))
    return plain


def read_labels(dataset: Dataset, column: str, runs: Runs) -> list[str | None]:
    """Give each participant's text in a column, or None.

    Spellings of one label, such as Patient and patient or 1 and 1.0, become the first of the shortest.
    """
    rows = _rows(dataset, column, runs)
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


def read_scores(dataset: Dataset, column: str, runs: Runs) -> np.ndarray:
    """Each participant's number in a column, or NaN; the mean where several of their runs have one."""
    scores = []
    whole: dict[Path, dict[int, float]] = {}
    for tables in _rows(dataset, column, runs).values():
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


def session_order(dataset: Dataset, subject: str, sessions: Collection[str]) -> list[str] | None:
    """A participant's sessions in time: by acq_time, or else by their numbers. None if neither tells."""
    folder = (dataset.raw or dataset.fmriprep) / subject
    times: dict[str, str] = {}
    for session in sessions if len(sessions) > 1 else ():
        for path, key in (
            (f"ses-{session}/{subject}_ses-{session}_scans.tsv", "filename"),
            (f"{subject}_sessions.tsv", "session_id"),
        ):
            if (folder / path).is_file():
                table = read_table(folder / path, [key])
                rows = zip(table.texts(key), table.optional("acq_time"), strict=True)
                own = [
                    time
                    for name, time in rows
                    if time and (key == "filename" or same_label("ses", name or "", session))
                ]
                times |= {session: min(own)} if own and re.match(r"\d{4}-\d\d-\d\d", min(own)) else {}
    if len(set(times.values())) == len(sessions):
        return sorted(sessions, key=times.__getitem__)
    return sorted(sessions, key=natural) if len({re.sub(r"\d+", "", name) for name in sessions}) == 1 else None


def _rows(dataset: Dataset, column: str, runs: Runs) -> dict[str, list[Table]]:
    """Each participant's rows with the column: from scans.tsv, which knows the run, or else participants.tsv."""
    scans = {subject: list(_scan_rows(dataset, subject, own)) for subject, own in runs.items()}
    found = {subject: [table for table in tables if table.find(column)] for subject, tables in scans.items()}
    in_scans = any(any(table.texts(column)) for tables in found.values() for table in tables)
    if in_scans and all(found.values()):
        return found
    paths = [root / "participants.tsv" for root in reversed(dataset.links.values())]
    tables = [read_table(path, ["participant_id"]) for path in paths if os.path.lexists(path)]
    for table in tables:
        if table.find(column):
            return {subject: (in_scans and found[subject]) or [_participant_rows(table, subject)] for subject in runs}
    if any(found.values()):
        return found
    known = {name for table in [*tables, *(table for own in scans.values() for table in own)] for name in table.columns}
    raise BadUsage(f"Neither {paths[0]} nor a scans.tsv has the column '{column}'. {suggestion(column, sorted(known))}")


def _participant_rows(table: Table, subject: str) -> Table:
    cells = table.texts("participant_id")
    rows = [row for row, cell in enumerate(cells) if cell in (subject, subject[4:])]
    rows = rows or [row for row, cell in enumerate(cells) if cell and same_label("sub", cell, subject[4:])]
    if len(rows) > 1:
        raise BadData(f"{table.where(rows[1])}: {subject} has a second row. Keep one row per participant.")
    return table.rows(rows)


def _scan_rows(dataset: Dataset, subject: str, runs: Sequence[Mapping[str, str]]) -> Iterator[Table]:
    folder = (dataset.raw or dataset.fmriprep) / subject
    wanted = [pick(run, ACQUISITION) for run in runs]
    for path in sorted([*folder.glob("sub-*_scans.tsv"), *folder.glob("ses-*/sub-*_scans.tsv")]):
        table = read_table(path, ["filename"])
        files = [parse_name(Path((name or "none").replace("\\", "/"))) for name in table.texts("filename")]
        yield table.rows([row for row, file in enumerate(files) if file and pick(file.entities, ACQUISITION) in wanted])
