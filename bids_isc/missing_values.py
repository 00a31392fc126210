"""Tell the marks for a missing value from the real values of a column, for files and data frames alike."""

from __future__ import annotations

import math
import re
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from bids_isc.cautions import Caution, Code
from bids_isc.errors import listing
from bids_isc.text import folded

_WORDS_FOR_MISSING = (
    r"missing([ _](data|value))?|unknown|unspecified|undisclosed|unavailable|refused|declined|"
    r"not[ _](applicable|available|known|reported|recorded|collected|specified|given|assessed)|"
    r"no[ _](data|answer|response|value)|prefer not to (say|answer)|don.?t know"
)
_MARK = re.compile(
    r"[\s.?_/*\u2010-\u2015\u2212-]*|n[./\\] ?[ad]|na|<na>|nan|nat|null|unk|tbd|"
    rf"#(n/a|nv|(value|div/0|null|num|ref)!)|{_WORDS_FOR_MISSING}"
)
_NONE = ("none", "nil")
_OPPOSITES = {r"[\u2010-\u2015\u2212-]": {"+"}, "unknown": {"known", "familiar"}, "missing": {"present"}}
"""Marks that are real levels in a column that also holds their opposite."""
_USUAL_CODE = re.compile(r"-99?|-?(9{3,}|8{3,}|7{3,})")
_RARE_CODE = re.compile(r"-1|-[78]{1,2}|99?|88|77")
_SMALL_FAMILY = 3
_FEWEST_FAMILIES = 3
_CROWDED = 3  # times the usual size of a family


class Marks(NamedTuple):
    """The cells of a column that stand for a missing value, and cautions about these and the doubtful ones."""

    cells: set[Any]
    cautions: list[Caution]


def is_missing(value: Any) -> bool:
    """Tell whether a table's cell is None, NaN or pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True


def is_mark(text: str) -> bool:
    """Tell whether a text is a usual mark for a missing value, such as a dash, '?' or 'unknown'."""
    return bool(_MARK.fullmatch(_plain(text)))


def find_marks(column: str, cells: Iterable[tuple[str, Any]], levels: Mapping[str, str] | None = None) -> Marks:
    """Find the cells that stand for a missing value.

    Parameters
    ----------
    column : str
        The column's name, for messages.
    cells : iterable of (str, value)
        Each participant's name and their text or number. A participant may have several.
    levels : mapping, optional
        The values that the table's sidecar declares, with their descriptions. These decide before the rules do.

    Examples
    --------
    >>> sorted(find_marks("age", zip("ABCD", ["23", "-999", "31", "?"])).cells)
    ['-999', '?']
    >>> find_marks("amyloid", zip("ABCD", "+-+-")).cells
    set()
    """
    cells = [(participant, cell) for participant, cell in cells if not is_missing(cell)]
    holders: dict[str, dict[str, None]] = {}
    for participant, cell in cells:
        holders.setdefault(_plain(cell), {})[participant] = None
    described = {_plain(level): _plain(description) for level, description in (levels or {}).items()}
    verdicts = dict(_verdicts({text: len(people) for text, people in holders.items()}, described))
    spellings = {_plain(cell): _spelling(cell) for _, cell in reversed(cells)}
    cautions = [_caution(column, spellings[text], holders[text], missing) for text, missing in verdicts.items()]
    return Marks({cell for _, cell in cells if verdicts.get(_plain(cell))}, cautions)


def numeric_marks(numbers: Iterable[float]) -> list[float]:
    """Find the codes such as -999 among numbers that belong to no single participant, as those of pairs do."""
    distinct = {number for number in numbers if math.isfinite(number)}
    if not any(number.is_integer() and _USUAL_CODE.fullmatch(f"{number:.0f}") for number in distinct):
        return []
    return sorted(find_marks("", (("", number) for number in distinct)).cells)


def crowded_label(column: str, labels: Iterable[Any]) -> list[Caution]:
    """Warn if one label among those of small families is shared by far more, as a 0 for 'no family' would be."""
    counts = Counter(label for label in labels if not is_missing(label)).most_common()
    others = [count for _, count in counts[1:]]
    if not _are_families(others) or counts[0][1] < _CROWDED * max(statistics.median(others), 2):
        return []
    label, count = counts[0]
    message = (
        f"The {count} participants who have '{_spelling(label)}' in '{column}' count as belonging together, though "
        f"most other values are shared by {_SMALL_FAMILY} or fewer. If it means that they belong to nobody, give each "
        "a value of their own."
    )
    return [Caution(Code.SAMPLE, message)]


def _verdicts(counts: Mapping[str, int], described: Mapping[str, str]) -> Iterator[tuple[str, bool]]:
    """Yield each text that is missing, with True, and each that may be, with False."""
    words = {*counts, *described.values()}
    real = {text: count for text, count in counts.items() if not is_mark(text) and text not in _NONE}
    numbers = [number for text in real if not _USUAL_CODE.fullmatch(text) and (number := _number(text)) is not None]
    for text in counts:
        meaning = described.get(text) or text
        if any(re.fullmatch(mark, meaning) and words & opposites for mark, opposites in _OPPOSITES.items()):
            continue
        if text in described:
            looks_missing = is_mark(text) or _USUAL_CODE.fullmatch(text)
            if is_mark(meaning) or (looks_missing and re.search(_WORDS_FOR_MISSING, meaning)):
                yield text, True
        elif is_mark(text):
            yield text, True
        elif text in _NONE:
            # Among families it means that there is none. Beside a few drugs it is a level.
            yield text, _are_families(real.values())
        elif _USUAL_CODE.fullmatch(text) or _RARE_CODE.fullmatch(text):
            yield from _verdict_on_code(text, [number for number in numbers if number != float(text)])


def _verdict_on_code(text: str, others: list[float]) -> Iterator[tuple[str, bool]]:
    """Judge a number such as -999 by how far it lies from the column's other numbers."""
    code = float(text)
    is_usual = bool(_USUAL_CODE.fullmatch(text))
    if not others:
        if is_usual:
            yield text, True
        return
    low = min(others)
    high = max(others)
    gap = max(low - code, code - high)
    alone_below_zero = code < 0 <= low
    if is_usual and (gap > high - low or (alone_below_zero and code <= -99)):
        yield text, True
    elif (is_usual and gap > 0) or (high > low and (gap > high - low or (alone_below_zero and high > 1))):
        yield text, False


def _are_families(sizes: Collection[int]) -> bool:
    """Tell whether labels that are shared by so many participants each name families rather than groups."""
    return len(sizes) >= _FEWEST_FAMILIES and statistics.median(sizes) <= _SMALL_FAMILY


def _caution(column: str, mark: str, participants: Collection[str], missing: bool) -> Caution:
    whom = listing(participants)
    if missing:
        message = f"In '{column}', '{mark}' was read as a missing value, for {whom}. If it is a real value,"
        return Caution(Code.SAMPLE, f"{message} write it differently in a copy of the column.")
    message = f"In '{column}', '{mark}' was read as a real value, for {whom}. If it means that the value is missing,"
    return Caution(Code.SAMPLE, f"{message} leave these cells empty in a copy of the column.")


def _spelling(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _plain(cell: Any) -> str:
    """Give what a cell is judged by: its text in lower case, or a whole number without its decimals."""
    text = folded(_spelling(cell).strip())
    whole = re.fullmatch(r"([-\u2212]?\d+)([.,]0{1,2})?", text)
    return whole[1].replace("\u2212", "-") if whole else text


def _number(text: str) -> float | None:
    try:
        number = float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) else None
