"""Read and apply --bids-filter-file, --exclude and --exclude-file."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bids_isc.errors import BadUsage, suggestion
from bids_isc.io.names import ACQUISITION, BidsFile, further_entities, pick
from bids_isc.io.runs.spaces import Space
from bids_isc.io.tables import read_table
from bids_isc.io.user_tables.subjects_and_sessions import same_label
from bids_isc.text import read_json

_OTHER_QUERIES = ("t1w", "t2w", "fmap", "sbref", "flair", "roi", "mask", "pet", "dwi", "asl")


@cache
def _pybids_entities() -> dict[str, Any]:
    from bids.layout.models import Config

    return {name: entity for config in ("bids", "derivatives") for name, entity in Config.load(config).entities.items()}


def read_filter(path: Path | None, further: Collection[str] = ()) -> dict[str, list[Any]]:
    """Return the accepted values of each entity in the file's 'bold' query: one of pybids', or a `further` one."""
    if path is None:
        return {}
    queries = {key.strip().casefold(): query for key, query in read_json(path).items()}
    for key in queries.keys() - {"bold", *_OTHER_QUERIES}:
        raise BadUsage(f"{path}: '{key}' is not a query. Put entities under \"bold\". {suggestion(key, ['bold'])}")
    if not isinstance(queries.get("bold", {}), dict):
        raise BadUsage(f'{path}: "bold" must hold entities, as in {{"bold": {{"task": "film"}}}}.')
    query = {key.strip().casefold(): value for key, value in queries.get("bold", {}).items()}
    known = [*_pybids_entities(), "cohort", *further]
    for key in query.keys() - set(known):
        meant = next((name for name in known if name.startswith(key)), key)
        raise BadUsage(
            f"{path}: '{key}' is not a pybids entity, nor one in the names of the series. {suggestion(meant, known)}"
        )
    return {key: value if isinstance(value, list) else [value] for key, value in query.items()}


def passes(file: BidsFile, query: Mapping[str, list[Any]]) -> bool:
    """Tell whether a file fits a query, in which null asks for an entity's absence and "*" for its presence."""
    if not query:
        return True
    # The name is put together again so that pybids sees old files under today's names.
    name = "_".join([*(f"{key}-{value}" for key, value in file.entities.items()), file.suffix + file.extension])
    for key, accepted in query.items():
        if not any(_fits(key, label, value) for label in _labels(key, name, file) for value in accepted):
            return False
    return True


def _labels(key: str, name: str, file: BidsFile) -> list[str | None]:
    """Return the spellings of a file's entity. A cohort may stand in the label of its space."""
    space = Space.of(file.entities)
    if key == "cohort":
        return [space.cohort or None]
    if key in further_entities(file.entities) or key not in _pybids_entities():
        return [file.entities.get(key)]
    if key == "space" and space.cohort_in_label:
        return [space.space, file.entities["space"]]
    return [_pybids_value(key, f"/func/{name}", file)]


def _pybids_value(key: str, name: str, file: BidsFile) -> str | None:
    match = _pybids_entities()[key].regex.search(f"/sub-{file.entities['sub']}{name}")
    return match[1] if match else None


def _fits(key: str, found: str | None, value: Any) -> bool:
    if value is None or found is None:
        return value is None and found is None
    return value == "*" or same_label(key, str(value).strip().lstrip("."), found.lstrip("."))


@dataclass(frozen=True)
class Exclusion:
    """A participant, or some of their runs, that the user leaves out."""

    entities: dict[str, str]
    reason: str

    def covers(self, run: Mapping[str, str]) -> bool:
        return self.entities.items() <= ({"run": "1"} | pick(run, ACQUISITION)).items()


def read_exclusions(names: Sequence[str], path: Path | None) -> list[Exclusion]:
    """Read the exclusions of --exclude and --exclude-file."""
    exclusions = [_exclusion(name, "left out with --exclude", "--exclude") for name in names]
    if path is not None:
        table = read_table(path, ["name"])
        for row, (name, reason) in enumerate(zip(table.texts("name"), table.optional("reason"), strict=True)):
            exclusions.append(_exclusion(name or "", reason or f"listed in {path.name}", table.where(row)))
    return exclusions


def _exclusion(name: str, reason: str, where: str) -> Exclusion:
    text = Path(name).name if "-" in name else f"sub-{name}"
    entities = {key.casefold(): value for key, value in re.findall(r"([A-Za-z]+)-([A-Za-z0-9+]+)", text)}
    unknown = entities.keys() - {*ACQUISITION, "echo", "part", "space", "res", "den", "desc", "hemi", "cohort"}
    if "sub" not in entities or unknown or not re.fullmatch(r"(\w+-[\w+]+?)+(_bold[.\w]*)?", text):
        raise BadUsage(
            f"{where}: '{name}' names no participant or run. Write it like sub-03 or sub-03_task-film_run-2."
        )
    return Exclusion(pick(entities, ACQUISITION), reason)
