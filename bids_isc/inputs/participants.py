"""Comparing the labels in users' tables, and putting a participant's sessions in order."""

from __future__ import annotations

import re
from collections.abc import Collection
from decimal import Decimal

from bids_isc.inputs.dataset import Dataset
from bids_isc.inputs.names import natural
from bids_isc.inputs.tables import folded, read_table


def same_label(key: str, cell: str, label: str) -> bool:
    """Tell whether a table's cell names this label, with or without the prefix and the zeros that spreadsheets drop."""
    cell = folded(cell).removeprefix(f"{key}-").removesuffix(".0")
    return cell == label.casefold() or (cell.isdecimal() and label.isdecimal() and int(cell) == int(label))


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
