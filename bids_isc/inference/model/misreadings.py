"""Warn where a model may not be the one that its formula was meant to describe."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.inference.coded_numbers import slope_over_codes
from bids_isc.inference.model.formula import Mention, crossed_with_itself
from bids_isc.inference.model.variables import CONDITION, Variable
from bids_isc.missing_values import crowded_label


def misreadings(
    formula: str, variables: Sequence[Variable], columns: Mapping[str, Any], with_levels: Collection[str]
) -> Iterator[Caution]:
    """Warn of squares that are not fitted, of codes that are fitted as quantities, and of a 'family' of strangers."""
    for mention in crossed_with_itself(formula):
        message = (
            f"The model crosses {mention.name} with itself, which adds no term. To fit a square, put it in a column "
            "of its own."
        )
        yield Caution(Code.INTERPRETATION, message)
    for variable in variables:
        column, function = variable.mention
        declared = column in with_levels
        if variable.kind == "number":
            remedy = f"write {Mention(column, 'C').name}"
            yield from slope_over_codes(column, variable.values, remedy, declared=declared)
        elif function == "distance" and len(set(columns[column])) > 2:
            remedy = f"write {Mention(column, 'same').name}"
            yield from slope_over_codes(column, np.array(columns[column], float), remedy, declared=declared)
        elif function == "same":
            yield from crowded_label(column, columns[column])


def two_readings(mentions: Sequence[Mention], given: Collection[str], computed: Collection[str]) -> Iterator[Caution]:
    """Say which reading was taken of a word that has a meaning of its own, and also names one of the `given` columns.

    `computed` are the words for which a value would otherwise be computed from the data.
    """
    columns = [mention.column for mention in mentions]
    if Mention(CONDITION) in mentions and CONDITION in given and columns.count(CONDITION) == 1:
        message = (
            "The term 'condition' compares the conditions within participants, and the column of that name was not "
            "used. For a column of the participants, write C(condition)."
        )
        yield Caution(Code.INTERPRETATION, message)
    for column in dict.fromkeys(columns):
        if column in given and column in computed:
            message = (
                f"'{column}' is the table's column of that name, and not the value that is computed from the data."
            )
            yield Caution(Code.INTERPRETATION, message)
