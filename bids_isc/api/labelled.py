"""Match the data frames, series and mappings of a call to each other by their labels.

An array has no labels, and is taken in the order of the data. So is an index that only counts 0, 1, 2 and so on.
"""

import itertools
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_isc.api.python_warnings import warn
from bids_isc.errors import listing
from bids_isc.participant_labels import ID_COLUMNS, are_positions, entity_key, match_participants

_BY_POSITION = "To go by position instead, pass it as a NumPy array."


@dataclass(frozen=True)
class Labels:
    """What an argument says of whom its rows describe.

    Attributes
    ----------
    names : tuple of str
        Labels that are surely meant as such. Empty if there are none.
    numbers : tuple of int
        An index of whole numbers without a name. They may be labels, or the row numbers of a larger table.
    """

    names: tuple[str, ...] = ()
    numbers: tuple[int, ...] = ()

    @property
    def counts_rows(self) -> bool:
        return bool(self.numbers) and self.numbers == tuple(range(len(self.numbers)))

    @property
    def texts(self) -> tuple[str, ...]:
        """The names, or else the numbers unless they only count the rows."""
        return self.names or (() if self.counts_rows else tuple(map(str, self.numbers)))


def is_pandas(values: Any) -> bool:
    """Recognise a series or a data frame without importing pandas."""
    return hasattr(values, "iloc")


def index_labels(index: Iterable[Any]) -> Labels:
    """Read the labels of a pandas index, or of the keys of a mapping."""
    keys = list(index)
    are_numbers = all(isinstance(key, numbers.Integral) for key in keys)
    if are_numbers and getattr(index, "name", None) is None:
        return Labels(numbers=tuple(map(int, keys)))
    return Labels(names=tuple(map(str, keys)))


def labels_of(values: Any) -> Labels:
    """Read the labels of an argument's rows. A data frame may keep them in a column such as participant_id."""
    if isinstance(values, Mapping):
        return index_labels(values)
    if not is_pandas(values):
        return Labels()
    labels = index_labels(values.index)
    return Labels(labels.names or id_column(values), labels.numbers) if values.ndim == 2 else labels


def id_column(table: Any) -> tuple[str, ...]:
    """Give the labels in a table's column participant_id, or in one of a like name."""
    columns = {str(name).casefold(): name for name in table}
    return next((tuple(map(str, entries(table[columns[name]]))) for name in ID_COLUMNS if name in columns), ())


def entries(values: Any) -> list[Any]:
    """List the values of a mapping, a series or a sequence."""
    return list(values.values() if isinstance(values, Mapping) else values)


class Roster:
    """The participants of a call, in the order of the data.

    If the data have no labels, the first argument that has some is taken to be in their order.

    Parameters
    ----------
    owner : str
        The argument that holds the data, for messages.
    groups : sequence of Labels
        The labels of the data, or of each group in turn.
    sizes : sequence of int
        The number of participants in each.
    """

    def __init__(self, owner: str, groups: Sequence[Labels], sizes: Sequence[int]) -> None:
        self.size = sum(sizes)
        self._sizes = sizes
        self._leader = owner
        texts = tuple(itertools.chain.from_iterable(group.texts for group in groups))
        self._labels = Labels(texts) if len(texts) == self.size else Labels()
        self._unlabelled = [] if self._labels.names else [owner]
        self._reordered = ""

    @property
    def names(self) -> list[str]:
        """The participants as messages call them."""
        return list(self._labels.names) or [f"participant {number}" for number in range(self.size)]

    def places(self, labels: Labels, owner: str) -> list[int] | None:
        """Give the row of an argument that describes each participant, or None to take its rows as they stand."""
        places = self._matched(labels, owner)
        if places is None:
            self._take_by_position(labels, owner)
        elif places != sorted(places):
            self._reordered = self._reordered or owner
        self._learn(labels, places, owner)
        if self._reordered and self._unlabelled:
            warn(
                f"{self._reordered} and {self._leader} list the participants in different orders, and were matched by "
                f"their labels. What has no labels ({listing(self._unlabelled)}) is taken in the order of "
                f"{self._leader}."
            )
            self._unlabelled.clear()
        return places

    def _matched(self, labels: Labels, owner: str) -> list[int] | None:
        known = self._labels
        if labels.names and known.names:
            return _places_of(known.names, labels.names, owner, self._leader)
        if labels.counts_rows and self._reordered and labels.numbers != known.numbers:
            raise ValueError(
                f"The index of {owner} only counts its rows, while {self._reordered} and {self._leader} list the "
                f"participants in different orders. Index it by the participants' labels. {_BY_POSITION}"
            )
        # Unnamed numbers are labels only if another argument has exactly the same ones.
        for wanted, given in itertools.product(_readings(known), _readings(labels)):
            if sorted(entity_key("sub", text) for text in wanted) == sorted(entity_key("sub", text) for text in given):
                return _places_of(wanted, given, owner, self._leader)
        return None

    def _take_by_position(self, labels: Labels, owner: str) -> None:
        """Warn if an argument has labels that could not be used, and that suggest another order than the data's."""
        texts = labels.texts
        if not texts:
            self._unlabelled.append(owner)
        elif not labels.names and self._labels.names and not self._labels.numbers:
            warn(
                f"The index of {owner} ({listing(texts, 3)}) does not match {self._leader}, so it is read by position."
            )
        elif not all(_ascend(part.tolist()) for part in np.split(np.array(texts), np.cumsum(self._sizes)[:-1])):
            warn(
                f"The labels of {owner} are not in order ({listing(texts, 3)}), and the data have none to match them "
                "to, so it is read by position. If that is right, pass it as a NumPy array, or pass the data as a "
                "mapping from the participants' labels to their series."
            )

    def _learn(self, labels: Labels, places: list[int] | None, owner: str) -> None:
        """Keep an argument's names or numbers in the order of the data, unless such are known already."""
        rows = range(self.size) if places is None else places
        if places is None and self.size not in (len(labels.names), len(labels.numbers)):
            return
        if labels.texts and not self._labels.texts:
            self._leader = owner
        names = self._labels.names or tuple(labels.names[row] for row in rows if labels.names)
        numbers = self._labels.numbers or tuple(labels.numbers[row] for row in rows if labels.numbers)
        self._labels = Labels(names, numbers)


def _readings(labels: Labels) -> list[tuple[str, ...]]:
    return [texts for texts in (labels.names, Labels(numbers=labels.numbers).texts) if texts]


def _ascend(texts: list[str]) -> bool:
    """Tell whether labels are sorted as text, or by the numbers in them."""
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), text) for text in texts]
    return texts == sorted(texts) or padded == sorted(padded)


def _places_of(wanted: Sequence[str], given: Sequence[str], owner: str, leader: str) -> list[int]:
    """Find each participant among an argument's labels. Those that match nobody are reported."""
    if tuple(wanted) == tuple(given):
        return list(range(len(given)))
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"{owner} cannot be matched to {leader}, whose labels repeat. {_BY_POSITION}")
    matches = match_participants(given, wanted)
    rows: dict[str, list[int]] = {name: [] for name in wanted}
    for row, label in enumerate(given):
        for name in matches[label]:
            rows[name].append(row)
    unmatched = [label for label, names in matches.items() if not names]
    strangers = f"These labels of {owner} match no participant of {leader}: {listing(unmatched)}." if unmatched else ""
    if are_positions(given, wanted, ()):
        raise ValueError(f"The labels of {owner} count its rows, and are not those of {leader}. {_BY_POSITION}")
    if lacking := [name for name in wanted if not rows[name]]:
        raise ValueError(
            " ".join(filter(None, [f"{owner} has nothing for {listing(lacking)}.", strangers, _BY_POSITION]))
        )
    if unclear := [name for name in wanted if len(rows[name]) > 1 or len(matches[given[rows[name][0]]]) > 1]:
        raise ValueError(f"{owner} must have exactly one row for each of {listing(unclear)}, with the label in full.")
    if strangers:
        warn(f"{strangers} They were passed over.")
    return [rows[name][0] for name in wanted]


def same_labels(
    wanted: Labels, given: Labels, owner: str, leader: str, key: Callable[[str], str] = str
) -> list[int] | None:
    """Find the labels of one axis in another that must have the same ones. None means that they go by position."""
    first, second = ([key(str(label)) for label in labels.names or labels.numbers] for labels in (wanted, given))
    if not first or not second or first == second:
        return None
    if sorted(first) == sorted(second) and len(set(first)) == len(first):
        place_of = {label: place for place, label in enumerate(second)}
        return [place_of[label] for label in first]
    if wanted.counts_rows or given.counts_rows:
        return None
    odd = [label for label in dict.fromkeys((*first, *second)) if (label in first) != (label in second)]
    cause = f"only one of them has {listing(odd, 5)}" if odd else "some labels repeat"
    raise ValueError(f"{owner} must have the same labels as {leader}, and {cause}. {_BY_POSITION}")
