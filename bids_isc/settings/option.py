"""How an option is declared. One declaration serves the flag, the TOML key and the help."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from bids_isc.errors import BadUsage, suggestion


@dataclass(frozen=True)
class Option:
    """What the parser knows about one setting."""

    help: str
    parse: Callable[[str], Any] | None = None
    """Turns one word into a value or raises ValueError. None makes the option a switch."""
    metavar: str | tuple[str, ...] | None = None
    nargs: int | str | None = None
    choices: tuple[str, ...] = ()
    other_words: str = ""
    """What it takes beside the choices, such as "a column". Then `parse` is its own."""
    aliases: tuple[str, ...] = ()
    common: bool = False
    """Shown by --help, and not only by --help-all."""


@dataclass(frozen=True, kw_only=True)
class OptionSection:
    """Options that share a heading in the help."""

    TITLE: ClassVar[str] = ""

    def problems(self) -> Iterator[BadUsage]:
        """Tell what is wrong with this combination of values."""
        yield from ()


def option(default: Any, help: str, parse: Callable[[str], Any] | None = None, **details: Any) -> Any:
    """Declare a field of a `OptionSection`; `details` are those of `Option`."""
    if "choices" in details and "other_words" not in details:
        parse = _one_of(details["choices"])
    return field(default=default, metadata={"option": Option(help, parse, **details)})


def _one_of(choices: Sequence[str]) -> Callable[[str], str]:
    def parse(word: str) -> str:
        choice = word.casefold().replace("_", "-")
        if choice not in choices:
            raise ValueError(f"is not a choice. {suggestion(word, choices)}")
        return choice

    return parse


def number(low: float = -math.inf, high: float = math.inf, *, inclusive: bool = True) -> Callable[[str], float]:
    """Parse a finite number within bounds. A fraction such as 1/128 is a number too."""

    def parse(word: str) -> float:
        above, slash, below = word.partition("/")
        try:
            value = float(above) / float(below) if slash else float(word)
        except (ValueError, ZeroDivisionError):
            raise ValueError("is not a number. Write it like 0.5.") from None
        if not math.isfinite(value) or not (low <= value <= high if inclusive else low < value < high):
            lower, upper = ("at least", "at most") if inclusive else ("above", "below")
            bounds = [f"{side} {bound:g}" for side, bound in ((lower, low), (upper, high)) if math.isfinite(bound)]
            raise ValueError(f"must be {' and '.join(bounds) or 'finite'}.")
        return value

    return parse


def integer(low: int, high: float = math.inf) -> Callable[[str], int]:
    """Parse a whole number within bounds."""

    def parse(word: str) -> int:
        if not re.fullmatch(r"[+-]?\d+", word):
            raise ValueError("is not a whole number.")
        number(low, high)(word)
        return int(word)

    return parse


def label(entity: str, *synonyms: str) -> Callable[[str], str]:
    """Parse a BIDS label, with or without the prefix of its entity or of a synonym."""

    def parse(word: str) -> str:
        value = re.sub(f"^({'|'.join([entity, *synonyms])})-", "", word)
        if not re.fullmatch(r"[A-Za-z0-9+]+", value):
            raise ValueError(f"is not a BIDS label. Use letters and digits only, as in 01 or {entity}-01.")
        return value

    return parse


def plain_name(word: str) -> str:
    """Parse a name that becomes part of a path."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+-]{0,63}", word):
        raise ValueError("cannot name a folder. Use up to 64 letters, digits, '-' and '_'.")
    return word


def path(word: str) -> Path:
    """Parse a path."""
    return Path(word).expanduser()


def megabytes(word: str) -> float:
    """Parse an amount of memory, such as 2G; a bare number is MB."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])(?:I?B)?)?", word.upper())
    if not match or not float(match[1]):
        raise ValueError("is not an amount of memory. Write it like 2G or 2000.")
    return float(match[1]) * 1024.0 ** ("KMGT".index(match[2] or "M") - 1)
