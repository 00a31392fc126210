"""Read --pairs-file: predictors of pairs, as a row for each pair or as one labelled square matrix."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from bids_isc.errors import BadData, listing
from bids_isc.io.tables import MAX_COLUMNS, TextTable, read_rows, read_table, without_totals
from bids_isc.io.user_tables.subjects_and_sessions import whom_cells_name
from bids_isc.missing_values import is_mark, numeric_marks
from bids_isc.participant_labels import entity_key, match_participants
from bids_isc.text import folded

MEMBERS = ("participant_1", "participant_2")
_LINES_BEFORE_HEADER = 10
_NO_NAME = ("participant_id", "participant", "subject", "id")
_FORMS = (
    "Give it the columns participant_1 and participant_2 and one for each predictor, or make it a square matrix with "
    "the participants in its first row and its first column."
)


@dataclass(frozen=True)
class PairsFile:
    """A file's predictors of pairs.

    Attributes
    ----------
    path : Path
    table : TextTable
        One row per pair, whichever form the file has.
    """

    path: Path
    table: TextTable

    @property
    def names(self) -> list[str]:
        """The predictors. A matrix is called by the file's name, and by its corner cell if that holds a name."""
        members = [self.table.find(name) for name in MEMBERS]
        return [name for name in self.table.columns if name not in members]

    def has(self, name: str) -> bool:
        """Tell whether a predictor has this name, in any letter case."""
        return self.table.find(name) in self.names

    def labels(self) -> list[str]:
        """List the labels of participants that the file has."""
        return list(dict.fromkeys(cell for column in MEMBERS for cell in self.table.texts(column) if cell))

    def unmatched(self, participants: Sequence[str]) -> list[str]:
        """List the labels that name none of these participants."""
        return [label for label, names in match_participants(self.labels(), participants).items() if not names]

    def matrix(self, name: str, participants: Sequence[str], known: Sequence[str] = ()) -> np.ndarray:
        """Give a predictor as a symmetric (participants, participants) array, with zeros on the diagonal.

        A participant who has no value at all has NaN. Among the others, every pair must have one value. `known` are
        all participants of the dataset.
        """
        named = whom_cells_name(self.path, self.labels(), participants, known)
        place_of = {participant: place for place, participant in enumerate(participants)}
        places = {label: place_of.get(participant or "", -1) for label, participant in named.items()}
        first, second = (
            np.array([places.get(cell or "", -1) for cell in self.table.texts(column)], int) for column in MEMBERS
        )
        marks = {cell for cell in set(self.table.texts(name)) if cell and is_mark(cell)}
        values = self.table.blanked(name, marks).numbers(name)
        values[np.isin(values, numeric_marks(values[first != second].tolist()))] = np.nan
        rows = np.flatnonzero((first >= 0) & (second >= 0) & (first != second) & ~np.isnan(values))
        if not len(rows):
            raise BadData(
                f"{self.path}: has no value of '{name}' for any two of the participants ({listing(participants, 4)}). "
                "Label them as the dataset does."
            )
        low, high = np.sort([first[rows], second[rows]], axis=0)
        matrix = np.full((len(participants), len(participants)), np.nan)
        matrix[low, high] = values[rows]
        matrix[high, low] = matrix[low, high]
        if (differs := ~np.isclose(matrix[low, high], values[rows], atol=0)).any():
            place = differs.argmax()
            raise BadData(
                f"{self.table.where(rows[place])}: {participants[low[place]]} and {participants[high[place]]} have two "
                f"values of '{name}', {values[rows[place]]:g} and {matrix[low[place], high[place]]:g}. A pair has one "
                "ISC, so give it one value, such as the mean of the two directions."
            )
        is_known = ~np.isnan(matrix).all(axis=0)
        np.fill_diagonal(matrix, 0)
        if len(gaps := np.argwhere(np.triu(np.isnan(matrix) & np.outer(is_known, is_known)))):
            pairs = [f"{participants[one]} with {participants[other]}" for one, other in gaps]
            unknown = self.unmatched(participants)
            hint = f" These labels match nobody who is analysed: {listing(unknown, 3)}." if unknown else ""
            raise BadData(
                f"{self.path}: has no value of '{name}' for {listing(pairs, 3)}. List every pair, with 0 where "
                f"there is no tie.{hint}"
            )
        return matrix


def read_pairs_file(path: Path) -> PairsFile:
    """Read predictors of pairs in either form."""
    rows = read_rows(path)
    for _, cells in rows[:_LINES_BEFORE_HEADER]:
        if TextTable(path, {cell: [] for cell in cells}, []).find(*MEMBERS):
            return PairsFile(path, without_totals(read_table(path, MEMBERS)))
    return PairsFile(path, _table_of_matrix(path, rows))


def _table_of_matrix(path: Path, rows: list[tuple[int, list[str]]]) -> TextTable:
    """Turn a square matrix into a row for each of its cells."""
    for start, (_, header) in enumerate(rows[:_LINES_BEFORE_HEADER]):
        body = rows[start + 1 :]
        row_labels = [cells[0] for _, cells in body]
        # R leaves the corner cell out.
        for corner, labels in ((header[0], header[1:]), ("", header)):
            labels = list(filter(None, labels))
            if len(labels) > 2 and sorted(map(_key, labels)) == sorted(map(_key, row_labels)):
                if header[-len(labels) :] != labels and header[1 : len(labels) + 1] != labels:
                    raise BadData(f"{path}: has a column without a label. Remove it, or label it.")
                return _unfolded(path, corner, labels, body)
    across = {_key(label): label for label in rows[0][1][1:] if label}
    down = {_key(cells[0]): cells[0] for _, cells in rows[1:]}
    unmatched = [label for key, label in (across | down).items() if (key in across) != (key in down)]
    cause = f" (only a row or only a column is labelled {listing(map(repr, unmatched), 3)})" if unmatched else ""
    raise BadData(f"{path}: is neither a table of pairs nor a matrix whose rows and columns match{cause}. {_FORMS}")


def _unfolded(path: Path, corner: str, labels: list[str], body: list[tuple[int, list[str]]]) -> TextTable:
    columns: dict[str, list[str]] = {name: [] for name in MEMBERS}
    values: list[str] = []
    lines: list[int] = []
    for number, (row_label, *cells) in body:
        if any(cells[len(labels) :]):
            raise BadData(f"{path}, line {number}: has more values than the matrix has columns. {_FORMS}")
        if len(cells) < len(labels) and len(cells) not in _triangle_lengths(row_label, labels):
            raise BadData(f"{path}, line {number}: has {len(cells)} of {len(labels)} values. Write n/a for the others.")
        for label, cell in itertools.zip_longest(labels, cells[: len(labels)], fillvalue=""):
            columns[MEMBERS[0]].append(row_label)
            columns[MEMBERS[1]].append(label)
            values.append("" if _key(label) == _key(row_label) else cell)
            lines.append(number)
    names = [path.name.split(".")[0]]
    if corner and folded(corner).replace(" ", "_") not in _NO_NAME:
        names.insert(0, corner)
    return TextTable(path, {**dict.fromkeys(names, values), **columns}, lines)


def _triangle_lengths(row_label: str, labels: list[str]) -> tuple[int, int]:
    """Give the lengths that a row has in a lower triangle, without and with the diagonal."""
    place = [_key(label) for label in labels].index(_key(row_label))
    return place, place + 1


@lru_cache(maxsize=MAX_COLUMNS)
def _key(label: str) -> str:
    return entity_key("sub", label)
