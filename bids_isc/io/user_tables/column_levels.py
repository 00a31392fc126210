"""The `Levels` that the JSON sidecars of tables declare for a column."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path

from bids_isc.errors import AppError
from bids_isc.io.tables import TextTable
from bids_isc.text import folded, read_json

log = logging.getLogger(__name__)


def declared_levels(tables: Iterable[TextTable], column: str, root: Path) -> dict[str, str]:
    """Give the values that the tables' sidecars declare for a column, with their descriptions."""
    spellings = {table.path: str(table.find(column)) for table in tables}
    sidecars = {sidecar: name for path, name in spellings.items() for sidecar in _sidecars(path, root)}
    levels: dict[str, str] = {}
    for sidecar, name in sidecars.items():
        levels |= _levels_in(sidecar, name) if sidecar.is_file() else {}
    return levels


def _sidecars(table: Path, root: Path) -> list[Path]:
    """List where a table's sidecars may lie, the nearest last. All scans.tsv and sessions.tsv may share one."""
    suffix = table.stem.rpartition("_")[2]
    inherited = []
    if suffix in ("scans", "sessions"):
        subject = table.name.partition("_")[0]
        inherited = [root / f"{suffix}.json", root / subject / f"{subject}_{suffix}.json"]
    return [*inherited, table.with_suffix(".json")]


def _levels_in(sidecar: Path, column: str) -> dict[str, str]:
    try:
        entries = read_json(sidecar)
    except AppError as error:
        log.warning("The levels of '%s' were not looked up. %s", column, error)
        return {}
    entry = entries.get(column) or {folded(name): entry for name, entry in entries.items()}.get(folded(column))
    levels = entry.get("Levels") if isinstance(entry, dict) else None
    if not isinstance(levels, dict):
        return {}
    # A level is described by a text, or by an object that may hold one.
    return {
        level: str(text.get("Description", "") if isinstance(text, dict) else text) for level, text in levels.items()
    }
