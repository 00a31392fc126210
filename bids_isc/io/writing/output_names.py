"""Build the names of output files, and turn users' text into BIDS labels."""

from __future__ import annotations

import hashlib
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from bids_isc.io.names import ACQUISITION, SPATIAL, VARIANT, stem

_FIRST = (*ACQUISITION, *VARIANT, "hemi", *SPATIAL, "atlas")
_LAST = ("contrast", "stat", "desc")
_LONGEST_LABEL = 40

WITHIN_VS_BETWEEN = "withinVsBetween"
"""The contrast that every analysis of groups has, whatever the groups are called."""


def file_name(entities: Mapping[str, str], suffix: str, extension: str = "") -> str:
    """Give a name with entities in BIDS order. Those that BIDS does not know stand after atlas and before contrast."""
    if not all(re.fullmatch(r"[A-Za-z0-9+]+", value) for value in entities.values()):
        raise ValueError(f"Not all of {dict(entities)} are BIDS labels; users' text must pass through `label`.")
    order = [*_FIRST, *(key for key in entities if key not in _FIRST + _LAST), *_LAST]
    return f"{stem({key: entities[key] for key in order if key in entities})}_{suffix}{extension}"


def label(text: str) -> str:
    """Turn users' text into a BIDS label: 'word scramble' becomes 'wordScramble'."""
    first, *rest = re.findall(
        r"[A-Za-z0-9]+", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    ) or [""]
    plain = first + "".join(word[0].upper() + word[1:] for word in rest)
    return plain if 0 < len(plain) <= _LONGEST_LABEL else plain[:_LONGEST_LABEL] + _digest(text)


def labels(texts: Iterable[str]) -> dict[str, str]:
    """Return a label for each text, distinct even on file systems that ignore letter case."""
    return _distinct({text: label(text) for text in texts})


def _distinct(names: Mapping[str, str], reserved: Sequence[str] = ()) -> dict[str, str]:
    """Add a digest of its key to each name that another has too, until no two are alike."""
    counts = Counter(name.casefold() for name in [*names.values(), *reserved])
    shared = {key for key, name in names.items() if counts[name.casefold()] > 1}
    if not shared:
        return dict(names)
    longer = {key: name + _digest(key) if key in shared else name for key, name in names.items()}
    # The keys change too, so that two with the same digest part in the next round.
    settled = _distinct({f"{key}+": name for key, name in longer.items()}, reserved)
    return dict(zip(names, settled.values(), strict=True))


def contrast_label(first: str, second: str, relation: str = "Vs") -> str:
    """Return the label of `first` minus `second` or, with the relation "With", of their correlation."""
    names = labels([first, second])
    return f"{names[first]}{relation}{names[second]}"


def contrast_labels(groups: Sequence[str]) -> dict[tuple[str, str], str]:
    """Label the difference of every two groups, in their order. No other contrast has that label."""
    names = labels(groups)
    pairs = list(itertools.combinations(groups, 2))
    joined = {repr((first, second)): f"{names[first]}Vs{names[second]}" for first, second in pairs}
    return dict(zip(pairs, _distinct(joined, [WITHIN_VS_BETWEEN]).values(), strict=True))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:6]
