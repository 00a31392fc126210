"""Read a caller's scores, blocks, tables and matrices of pairs, in the order of the data."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bids_isc.api.labelled import Labels, Roster, entries, id_column, index_labels, is_pandas, labels_of, same_labels
from bids_isc.api.python_warnings import warn_of
from bids_isc.errors import listing
from bids_isc.missing_values import crowded_label, find_marks, is_missing, numeric_marks
from bids_isc.participant_labels import ID_COLUMNS, entity_key


class Cells(NamedTuple):
    """One value for each participant, with None where it is missing, and whether pandas holds them as categories."""

    values: list[Any]
    is_categorical: bool


def per_participant(values: Any, roster: Roster, name: str) -> Cells:
    """Read an argument that has one value for each participant."""
    return _cells(values, roster.places(labels_of(values), name), roster, name, name)


def table_columns(table: Any, names: list[Any], roster: Roster, owner: str) -> dict[str, Cells]:
    """Read some columns of a data frame or of a mapping of columns. In a mapping, each may have labels of its own."""
    if is_pandas(table):
        places = roster.places(labels_of(table), owner)
        return {str(name): _cells(table[name], places, roster, str(name), f"The column {name!r}") for name in names}
    ids = id_column(table)
    id_index = next((labels_of(table[name]) for name in table if str(name).casefold() in ID_COLUMNS), Labels())
    columns = {}
    places_of: dict[Labels, list[int] | None] = {}
    for name in names:
        labels = labels_of(table[name])
        if labels in (Labels(), id_index):
            labels = Labels(labels.names or ids, labels.numbers)
        if labels not in places_of:
            places_of[labels] = roster.places(labels, f"{owner}[{name!r}]")
        columns[str(name)] = _cells(table[name], places_of[labels], roster, str(name), f"The column {name!r}")
    return columns


def _cells(values: Any, places: list[int] | None, roster: Roster, column: str, subject: str) -> Cells:
    is_categorical = getattr(getattr(values, "dtype", None), "name", "") == "category"
    values = entries(values) if isinstance(values, Mapping) else values
    shape = np.shape(values)
    if len(shape) != 1 or (len(values) != roster.size if places is None else len(values) <= max(places)):
        raise ValueError(f"{subject} must have one value for each of {roster.size} participants, not {shape}.")
    cells = [None if cell is np.ma.masked or is_missing(cell) else cell for cell in values]
    cells = cells if places is None else [cells[place] for place in places]
    marks = find_marks(column, zip(roster.names, cells, strict=True))
    warn_of(marks.cautions)
    cells = [None if cell in marks.cells else cell for cell in cells]
    if any(isinstance(mark, str) for mark in marks.cells) and not is_categorical:
        # One dash makes pandas read a whole column of numbers as text.
        with suppress(ValueError, TypeError):
            cells = [None if cell is None else float(cell) for cell in cells]
    return Cells(cells, is_categorical)


def block_labels(blocks: Any, roster: Roster) -> np.ndarray | None:
    """Give each participant's exchangeability block. Whoever has none is a block of one."""
    if blocks is None:
        return None
    labels = per_participant(blocks, roster, "exchangeability_blocks").values
    warn_of(crowded_label("exchangeability_blocks", labels))
    if all(label is not None for label in labels):
        return np.array(labels)
    return np.array([f"alone {place}" if label is None else f"block {label}" for place, label in enumerate(labels)])


def scores(cells: Cells, roster: Roster, name: str) -> np.ndarray:
    """Check that a covariate has a number for everyone."""
    if lacking := [subject for subject, cell in zip(roster.names, cells.values, strict=True) if cell is None]:
        raise ValueError(
            f"A covariate must be a finite number for every participant, and {name} has none for {listing(lacking)}. "
            "Leave them out of the data, or use isc_model, which does so."
        )
    with suppress(ValueError, TypeError):
        return np.array(cells.values, float)
    raise ValueError(f"Covariates must be numbers, and {name} holds words. Use compare_groups or isc_model for groups.")


def other_covariates(adjust_for: Any, roster: Roster) -> dict[str, Cells]:
    """Read one covariate, or the columns of an array, a data frame or a mapping."""
    if isinstance(adjust_for, Mapping):
        is_table = not all(isinstance(value, numbers.Number) or value is None for value in adjust_for.values())
    else:
        is_table = np.ndim(adjust_for) == 2
    if not is_table:
        return {"adjust_for": per_participant(adjust_for, roster, "adjust_for")}
    if not (is_pandas(adjust_for) or isinstance(adjust_for, Mapping)):
        adjust_for = {f"adjust_for[:, {place}]": column for place, column in enumerate(np.transpose(adjust_for))}
    names = [name for name in adjust_for if str(name).casefold() not in ID_COLUMNS]
    return table_columns(adjust_for, names, roster, "adjust_for")


def pair_matrix(matrix: Any, roster: Roster, name: str) -> np.ndarray:
    """Read a predictor of pairs as a (participants, participants) array, with NaN where a value is missing."""
    places = None
    if is_pandas(matrix) and matrix.ndim == 2:
        rows = index_labels(matrix.index)
        columns = index_labels(matrix.columns)
        order = same_labels(rows, columns, f"The header of {name}", "its index", partial(entity_key, "sub"))
        # A matrix that was read without index_col has its labels in the columns alone.
        in_header = rows.counts_rows and set(columns.texts) != set(map(str, rows.numbers))
        places = roster.places(columns if in_header else rows, name)
        matrix = (matrix if order is None else matrix.iloc[:, order]).to_numpy(float, na_value=np.nan)
    else:
        roster.places(Labels(), name)
    values = np.array(matrix, float)
    size = roster.size if places is None else len(values)
    if values.shape != (size, size):
        raise ValueError(f"{name} must be {size} by {size}, not {values.shape}.")
    values = values if places is None else values[np.ix_(places, places)]
    between_two = values[~np.eye(len(values), dtype=bool)]
    values[np.isin(values, numeric_marks(between_two.tolist()))] = np.nan
    return values
