"""Comparing the labels in users' tables, and putting a participant's sessions in order."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from pathlib import Path

from bids_isc.errors import BadData, listing
from bids_isc.io.names import natural
from bids_isc.io.runs.input_folders import Dataset, subjects
from bids_isc.io.tables import read_table
from bids_isc.participant_labels import are_positions, entity_key, match_participants
from bids_isc.text import folded


def same_label(key: str, cell: str, label: str) -> bool:
    """Tell whether a table's cell names this label, with or without the prefix and the zeros that spreadsheets drop."""
    return entity_key(key, cell) == entity_key(key, label)


def known_participants(dataset: Dataset) -> list[str]:
    """List everyone who has a folder in a dataset or a row in the table of runs, whether they are analysed or not."""
    roots = [root for root in dataset.links.values() if root.is_dir()]
    labels = [
        *(label for root in roots for label in subjects(root)),
        *(dataset.participants if dataset.runs_file else ()),
    ]
    return list(dict.fromkeys(f"sub-{label}" for label in labels))


def whom_cells_name(
    path: Path, cells: Iterable[str | None], analysed: Collection[str], known: Collection[str]
) -> dict[str, str | None]:
    """Give the participant that each of a file's labels names, or None. Numbers that only count rows are refused."""
    matches = match_participants(filter(None, cells), [*analysed, *known])
    if are_positions(matches, analysed, known):
        first = min(matches, key=float)
        last = max(matches, key=float)
        raise BadData(
            f"{path}: its labels count from {first} to {last}, and the participants are {listing(analysed, 3)}. So "
            "they seem to be positions, which would give one participant's values to another. Pass a copy that has "
            f"the labels in full, such as {next(iter(analysed))}."
        )
    for cell, names in matches.items():
        if len(names) > 1 and any(name in analysed for name in names):
            raise BadData(f"{path}: '{cell}' may be any of {listing(names)}. Write the label in full.")
    return {cell: names[0] if names else None for cell, names in matches.items()}


def label_key(text: str) -> Decimal | str:
    """Give what a label is compared by: its value if it is a number, or else its text in any letter case."""
    plain = folded(text).replace("\u2212", "-")
    if re.fullmatch(r"[+-]?(\d*\.?\d+|\d+,\d\d?)(e[+-]\d{1,3})?", plain):
        return Decimal(plain.replace(",", "."))
    return plain


def session_order(dataset: Dataset, subject: str, sessions: Collection[str]) -> list[str] | None:
    """Give a participant's sessions in time: by acq_time, or else by their numbers. None if neither tells."""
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
                of_session = [
                    time
                    for name, time in rows
                    if time and (key == "filename" or same_label("ses", name or "", session))
                ]
                times |= (
                    {session: min(of_session)} if of_session and re.match(r"\d{4}-\d\d-\d\d", min(of_session)) else {}
                )
    if len(set(times.values())) == len(sessions):
        return sorted(sessions, key=times.__getitem__)
    return sorted(sessions, key=natural) if len({re.sub(r"\d+", "", name) for name in sessions}) == 1 else None
