"""The lists of result files that the page links to."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from urllib.parse import quote

_PARTICIPANT = re.compile(r"(?<![^/])sub-[A-Za-z0-9+]+")


class FileEntry(NamedTuple):
    """A file, or the files of all participants that differ in nothing but the participant."""

    name: str
    link: str
    description: str
    copies: int


def link_to(folder: str, path: str) -> str:
    """Return the address, relative to the page, of a file in the result's folder."""
    return quote(f"{folder}/{path}" if folder else path)


def file_entries(paths: Iterable[str], descriptions: Mapping[str, str], folder: str) -> list[FileEntry]:
    """List these files. The participants' copies of a file make one entry, which links to the first."""
    alike = defaultdict(list)
    for path in paths:
        alike[_PARTICIPANT.sub("sub-*", path)].append(path)
    entries = []
    for pattern, copies in alike.items():
        first = copies[0]
        name = pattern if len(copies) > 1 else first
        entries.append(FileEntry(name, link_to(folder, first), descriptions.get(first, ""), len(copies)))
    return entries
