"""Tables and key figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_isc.reporting import parts
from bids_isc.reporting.html.markup import note, number, tag

_MAX_ROWS = 2500
_ROWS_WITHOUT_FILTER = 12
_ROWS_WITHOUT_SCROLLING = 24
_PRINTED_ROWS = 40  # as in page.css, which also prints every highlighted row


def draw_facts(part: parts.Facts) -> Markup:
    return key_figures(part.items)


def key_figures(items: Mapping[str, str]) -> Markup:
    """Show values with their names, in a row."""
    pairs = [tag("div", tag("dt", name), tag("dd", str(value))) for name, value in items.items()]
    return tag("dl", pairs, class_="facts") if pairs else Markup()


def draw_table(part: parts.Table) -> Markup:
    """Draw a table that ``assets/tables.js`` can sort and filter. Numbers stand to the right, text to the left."""
    length = max(map(len, part.columns.values()), default=0)
    if not length:
        return tag("p", part.empty, class_="empty")
    kinds = {name: _kind(column) for name, column in part.columns.items()}
    decimals = {name: _decimals(column) for name, column in part.columns.items()}
    head = tag("tr", (tag("th", name, class_=kind, scope="col") for name, kind in kinds.items()))
    alerts = set(part.highlighted)
    rows = []
    for index, row in enumerate(zip(*part.columns.values(), strict=True)):
        if index >= _MAX_ROWS and index not in alerts:
            continue
        cells = [
            tag("td", _cell(value, part.formats.get(name), decimals[name]), class_=kind)
            for value, (name, kind) in zip(row, kinds.items(), strict=True)
        ]
        rows.append(tag("tr", cells, class_="alert" if index in alerts else None))
    table = tag("div", tag("table", tag("thead", head), tag("tbody", rows)), class_="scroll", tabindex=0)
    if length <= _ROWS_WITHOUT_FILTER:
        return table
    search = tag("input", type="search", placeholder="Filter rows", aria_label="Filter rows")
    count = f"{length:,} rows."
    if length > len(rows):
        count = (
            f"The first {_MAX_ROWS:,} of {length:,} rows, and any that are marked. Only these are sorted and filtered."
        )
    pieces = [tag("div", search, tag("output"), class_="filter", hidden=""), table, note(count)]
    if length > _PRINTED_ROWS:
        pieces.append(
            tag("p", f"Only the first {_PRINTED_ROWS} are printed, and any that are marked.", class_="note printed")
        )
    return tag("div", pieces, class_="long" if length > _ROWS_WITHOUT_SCROLLING else None)


def _kind(column: Sequence[Any] | np.ndarray) -> str | None:
    """Give the column's class. Only long text may wrap."""
    if any(map(_is_number, column)):
        return "number"
    return "short" if all(len(str(value)) <= 32 for value in column) else None


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _decimals(column: Sequence[Any] | np.ndarray) -> int:
    """Count the decimals that give the largest number three digits, and no more than the column needs."""
    values = np.array([value for value in column if _is_number(value) and np.isfinite(value)], dtype=float)
    largest = np.abs(values).max(initial=0)
    most = 3 if largest <= 1 else max(2 - int(np.log10(largest)), 0)
    return next((places for places in range(most) if np.allclose(values, values.round(places), 1e-6, 0)), most)


def _cell(value: Any, spec: str | None, decimals: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not _is_number(value):
        return "n/a" if value is None else str(value)
    would_vanish = 0 < abs(value) < 10**-decimals  # a small p must never read as zero
    return number(value, spec or (".2g" if would_vanish else f",.{decimals}f"))
