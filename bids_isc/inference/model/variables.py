"""The variables of a model, and the columns that each adds to the table of pairs."""

import itertools
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bids_isc.errors import listing, suggestion
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.model.formula import Mention
from bids_isc.missing_values import is_missing

CONDITION = "condition"
MEAN_FD = "mean_fd"
CENSORED = "censored"
MAX_LEVELS = 10
"""The most levels of a factor. Every two of them have a cell of pairs and a contrast."""

Kind = Literal["number", "factor", "condition", "pair"]


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of a model, with its values.

    Attributes
    ----------
    mention : Mention
    kind : {"number", "factor", "condition", "pair"}
    values : ndarray
        For a number (participants,); for a factor each participant's place in `levels`; for a predictor of pairs
        (participants, participants). Empty for the condition.
    levels : tuple of str
        A factor's levels, sorted by name, or the conditions in the order given.
    """

    mention: Mention
    kind: Kind
    values: np.ndarray
    levels: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.mention.name

    def participant_columns(self) -> np.ndarray:
        """Code the variable for participants: (columns, participants), with zeros for what only pairs have."""
        if self.kind == "number":
            return (self.values - self.values.mean())[np.newaxis]
        if self.kind == "pair":
            return np.zeros((1, len(self.values)))
        return self._cell_codes()[:, self.values, self.values]

    def pair_columns(self) -> np.ndarray:
        """Code the variable for pairs: (columns, participants, participants).

        Numbers are centred, and a factor's pure cells sum to zero. So a main effect holds at the mean of the numbers
        that it interacts with, and is averaged over the levels of the factors.
        """
        if self.kind == "number":
            centred = self.participant_columns()[0]
            return (centred[:, np.newaxis] + centred)[np.newaxis] / 2
        if self.kind == "pair":
            return (self.values - self.values[np.triu_indices(len(self.values), 1)].mean())[np.newaxis]
        return self._cell_codes()[:, self.values[:, np.newaxis], self.values]

    def contrast(self, levels: tuple[int, int] | None) -> np.ndarray:
        """Weigh the variable's columns to give its slope, or the first of two levels less the second."""
        if levels is None:
            return np.ones(1)
        first, second = levels
        codes = self._cell_codes()
        return codes[:, first, first] - codes[:, second, second]

    def _cell_codes(self) -> np.ndarray:
        """Code a factor's cells: (columns, level, level). Each mixed cell has a column of its own."""
        last = len(self.levels) - 1
        mixed = list(itertools.combinations(range(last + 1), 2))
        codes = np.zeros((last + len(mixed), last + 1, last + 1))
        for level in range(last):
            codes[level, level, level] = 1
            codes[level, last, last] = -1
        for column, (first, second) in enumerate(mixed, last):
            codes[column, first, second] = codes[column, second, first] = 1
        return codes


def complete_participants(
    mentions: Sequence[Mention], n_participants: int, columns: Mapping[str, Any], pairs: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Mark the participants who have a value of everything that the formula names: (participants,) bool."""
    complete = np.ones(n_participants, bool)
    for mention in mentions:
        if mention.column in pairs and not mention.function:
            known = ~np.isnan(pairs[mention.column]) & ~np.eye(n_participants, dtype=bool)
            complete &= known.any(axis=0)
        elif mention.column in columns and mention != Mention(CONDITION):
            complete &= np.array([not is_missing(value) for value in columns[mention.column]], bool)
    return complete


def make_variable(
    mention: Mention,
    participants: Sequence[str],
    columns: Mapping[str, Any],
    pairs: Mapping[str, np.ndarray],
    conditions: Sequence[str],
) -> Variable:
    """Look a mention up among the conditions, the predictors of pairs and the participants' columns."""
    column = mention.column
    if mention == Mention(CONDITION):
        return _condition(conditions)
    if column in pairs:
        if column in columns:
            raise DesignError(
                f"'{column}' is a column of both the participants and the pairs. Give that of the pairs another name."
            )
        if mention.function:
            raise DesignError(f"'{column}' already has a value for each pair. Write it without {mention.function}().")
        return _pair_variable(mention, pairs[column], participants)
    if column not in columns:
        known = [*columns, *pairs, CONDITION]
        raise DesignError(f"The model names '{column}', and there is no such column. {suggestion(column, known)}")
    cells = list(columns[column])
    if lacking := [name for name, cell in zip(participants, cells, strict=True) if is_missing(cell)]:
        raise DesignError(f"'{column}' has no value for {listing(lacking)}. Fill it in, or leave them out.")
    are_numbers = all(isinstance(cell, numbers.Real) and not isinstance(cell, bool) for cell in cells)
    if are_numbers and not np.isfinite(cells).all():
        raise DesignError(f"'{column}' holds an infinite value. Mend it, or leave that participant out.")
    words = [f"{cell:.15g}" if are_numbers else str(cell) for cell in cells]
    if len(set(words)) < 2:
        raise DesignError(f"Everyone has the same '{column}' ({words[0]}), so it explains nothing. Drop it.")
    if mention.function == "same":
        codes = np.unique(words, return_inverse=True)[1]
        return _pair_variable(mention, codes[:, np.newaxis] == codes, participants)
    if mention.function == "distance":
        if not are_numbers:
            raise DesignError(f"{mention.name} needs numbers, and '{column}' holds words. Use same({column}).")
        return _pair_variable(mention, np.abs(np.subtract.outer(cells, cells, dtype=float)), participants)
    if are_numbers and not mention.function:
        return Variable(mention, "number", np.array(cells, float))
    return factor(mention, words)


def factor(mention: Mention, words: Sequence[str]) -> Variable:
    """Make a factor of each participant's word."""
    levels = sorted(set(words), key=_by_name)
    if len(levels) > MAX_LEVELS:
        raise DesignError(
            f"'{mention.column}' has {len(levels)} levels ({listing(levels, 4)}), and a model compares at most "
            f"{MAX_LEVELS}. If these are numbers, mend the cells that are not. For families and the like, use "
            f"{Mention(mention.column, 'same').name}."
        )
    return Variable(mention, "factor", np.array([levels.index(word) for word in words]), tuple(levels))


def _by_name(word: str) -> tuple[list[str | int], str]:
    """Sort words in any letter case, with site2 before site10."""
    pieces = re.split(r"(\d+)", word.casefold())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], word


def _condition(conditions: Sequence[str]) -> Variable:
    if len(conditions) < 2:
        raise DesignError(
            "The term 'condition' compares conditions within participants, and there is only one. Drop it or, for a "
            "column of the participants with that name, write C(condition)."
        )
    return Variable(Mention(CONDITION), "condition", np.zeros(0), tuple(conditions))


def _pair_variable(mention: Mention, matrix: np.ndarray, participants: Sequence[str]) -> Variable:
    values = np.array(matrix, float)
    np.fill_diagonal(values, 0)
    for faulty, fault in [
        (~np.isfinite(values), "has no value"),
        (~np.isclose(values, values.T, equal_nan=True), "has two different values"),
    ]:
        if faulty.any():
            first, second = np.argwhere(faulty)[0]
            raise DesignError(
                f"{mention.name} {fault} for the pair {participants[first]} and {participants[second]}. "
                "Give every pair one number, such as 0 where there is no tie."
            )
    if np.ptp(values[np.triu_indices(len(values), 1)]) == 0:
        raise DesignError(f"{mention.name} is the same for all pairs, so it explains nothing. Drop it.")
    return Variable(mention, "pair", values)
