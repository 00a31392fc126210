"""Find the participants that the labels in a file or a data frame name."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from bids_isc.text import folded

ID_COLUMNS = ("participant_id", "participant", "subject", "subject_id", "sub")
"""The usual names of the column that says whom a row describes."""


def entity_key(entity: str, label: str) -> str:
    """Give what a label is compared by, without its letter case, its prefix and the zeros that spreadsheets drop.

    Examples
    --------
    >>> [entity_key("sub", label) for label in ("sub-07", "7.0", "SUB-P07")]
    ['7', '7', 'p07']
    """
    key = folded(label).removeprefix(f"{entity}-").removesuffix(".0")
    return (key.lstrip("0") or "0") if key.isdecimal() else key


def match_participants(labels: Iterable[str], participants: Iterable[str]) -> dict[str, list[str]]:
    """List the participants that each label may name. A label that is spelt exactly like one names no other."""
    exact: dict[str, list[str]] = {}
    alike: dict[str, list[str]] = {}
    for name in dict.fromkeys(participants):
        exact.setdefault(name.removeprefix("sub-"), []).append(name)
        alike.setdefault(entity_key("sub", name), []).append(name)
    return {
        label: exact.get(label.removeprefix("sub-")) or alike.get(entity_key("sub", label), [])
        for label in dict.fromkeys(labels)
    }


def are_positions(labels: Collection[str], analysed: Collection[str], known: Collection[str]) -> bool:
    """Tell whether labels merely count rows, from 0 as in pandas or from 1 as in R.

    Such numbers are the participants' own only if they leave nobody out. `known` are all participants of the dataset.
    """
    if not labels or not all(re.fullmatch(r"(0|[1-9]\d{0,8})(\.0)?", label) for label in labels):
        return False
    numbers = {int(float(label)) for label in labels}
    first = min(numbers)
    if first > 1 or len(numbers) != max(numbers) - first + 1:
        return False
    keys = set(map(str, numbers))
    of_analysed = {entity_key("sub", name) for name in analysed}
    of_known = of_analysed | {entity_key("sub", name) for name in known}
    counts_from_zero = first == 0 and "0" not in of_known and not of_known <= keys
    return counts_from_zero or any(len(keys) == len(people) and keys != people for people in (of_analysed, of_known))
