"""Read ``boilerplate/references.bib`` and format its entries.

Only the BibTeX that the file uses is read: one ``field = {value},`` per line, authors as ``Last, First``, accents in
UTF-8, and ``others`` to end a long list of authors.
"""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass
from pathlib import Path

_ENTRY = re.compile(r"^@\w+\{(?P<key>[^,\s]+),\n.*?^\}", re.MULTILINE | re.DOTALL)
_FIELD = re.compile(r"^\s*(\w+)\s*=\s*\{(.*)\},?$", re.MULTILINE)


def boilerplate_dir() -> Path:
    """Give the folder of templates: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "boilerplate" if (package / "boilerplate").is_dir() else package.parent / "boilerplate"


@dataclass(frozen=True)
class Reference:
    """One work."""

    key: str
    bibtex: str
    fields: dict[str, str]

    @property
    def cited_authors(self) -> str:
        """The authors as named in running text: "Nastase et al."."""
        names = [author.split(",")[0] for author in self.fields["author"].split(" and ")]
        if any(self._is_confused_with(other) for other in references().values()):
            names[0] = f"{self._first_author[1][0]}. {names[0]}"
        return f"{names[0]} et al." if len(names) > 2 or "others" in names else " & ".join(names)

    @property
    def _first_author(self) -> tuple[str, str]:
        last, _, given = self.fields["author"].split(" and ")[0].partition(", ")
        return last, given

    def _is_confused_with(self, other: Reference) -> bool:
        """Tell whether another first author has the same surname, and a work of the same year."""
        same_surname = self._first_author[0] == other._first_author[0]
        return same_surname and self.year == other.year and self._first_author != other._first_author

    @property
    def year(self) -> str:
        return self.fields["year"]

    @property
    def doi(self) -> str:
        return self.fields.get("doi", "")

    @property
    def text(self) -> str:
        """The entry in a list of references, without its DOI."""
        authors = ", ".join(_with_initials(author) for author in self.fields["author"].split(" and "))
        venue = self.fields.get("journal") or self.fields.get("booktitle") or self.fields.get("publisher", "")
        source = ", ".join(filter(None, [venue, self.fields.get("volume"), self.fields.get("pages")]))
        title = self.fields["title"]
        return f"{authors} ({self.year}). {title}{'' if title.endswith('?') else '.'} {source}."


@functools.cache
def references() -> dict[str, Reference]:
    """Give every entry, by key."""
    source = (boilerplate_dir() / "references.bib").read_text(encoding="utf-8")
    return {
        entry["key"]: Reference(entry["key"], entry[0], {name: _plain(text) for name, text in _FIELD.findall(entry[0])})
        for entry in _ENTRY.finditer(source)
    }


def _plain(value: str) -> str:
    return re.sub(r"[{}\\]", "", value).replace("--", "–")


def _with_initials(author: str) -> str:
    if author == "others":
        return "et al."
    last, _, given = author.partition(", ")
    initials = " ".join("-".join(f"{piece[0]}." for piece in name.split("-")) for name in given.split())
    return f"{last}, {initials}" if initials else last
