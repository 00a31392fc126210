"""Write a group result into a hidden folder, which then replaces the earlier result in one step."""

from __future__ import annotations

import ctypes
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_isc.errors import CannotCreate, listing
from bids_isc.execution.scratch import temporary_folder
from bids_isc.geometry import Geometry
from bids_isc.io.writing.column_descriptions import describe_columns
from bids_isc.io.writing.files import Columns, as_json, as_tsv, publish, stage
from bids_isc.io.writing.image_files import ImageSeries, image_names, write_map, write_series
from bids_isc.io.writing.output_folder import STAMP, column_entries, sidecar
from bids_isc.io.writing.output_names import file_name
from bids_isc.text import read_json

MANIFEST = "manifest.json"

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_PARTICIPANT = re.compile(r"sub-[A-Za-z0-9+]+")
_P_VALUE = re.compile(r"p(fdr|fdrby|fwe|bonferroni|cluster|tfce)?")
_NAN_IN_P_MAPS = (
    "NaN marks locations that were not tested. AFNI and programs built on ITK read NaN as 0, which in this map looks "
    "significant. There, use the thresholded map, or the map of z."
)


@dataclass(frozen=True)
class ResultFolder:
    """Writes a result's files. Each gets a sidecar with the description, `details`, sources and settings.

    Files with a `sub` entity go into that participant's folder.
    """

    folder: Path
    settings: dict[str, Any]
    _taken: set[Path] = field(default_factory=set, repr=False)
    _claimed: set[str] = field(default_factory=set, repr=False)

    def image(
        self,
        entities: Mapping[str, str],
        suffix: str,
        geometry: Geometry,
        values: np.ndarray | ImageSeries,
        description: str,
        sources: list[str],
        **details: Any,
    ) -> None:
        """Write a map (locations,), a stack of maps (maps, locations), or a time series that begins at `StartTime`."""
        names = image_names(geometry, entities, suffix, series=isinstance(values, ImageSeries))
        if _P_VALUE.fullmatch(entities.get("stat", "")):
            details |= {"MissingValues": _NAN_IN_P_MAPS}
        paths = [self.file(entities, name, description, sources, **details) for name in names]
        if isinstance(values, ImageSeries):
            write_series(paths, geometry, replace(values, start=details.get("StartTime", values.start)))
        else:
            write_map(paths, geometry, values)

    def table(
        self,
        entities: Mapping[str, str],
        suffix: str,
        columns: Columns,
        description: str,
        sources: list[str],
        **details: Any,
    ) -> None:
        """Write a TSV file. Its sidecar describes each column, by `details` or else by the column's usual meaning."""
        usual = column_entries(describe_columns(columns, suffix), "Statistic")
        path = self.file(entities, file_name(entities, suffix, ".tsv"), description, sources, **(usual | details))
        stage(path, as_tsv(columns))

    def file(
        self, entities: Mapping[str, str], name: str, description: str, sources: list[str], /, **details: Any
    ) -> Path:
        """Write a data file's sidecar, and return the path to write the data to with `stage` or `whole`."""
        path = self.folder / (f"sub-{entities['sub']}" if "sub" in entities else "") / name
        json = path.with_name(name.partition(".")[0] + ".json")
        if json in self._taken:
            raise ValueError(f"Two outputs share the sidecar {json.name}.")
        self._taken.add(json)
        details = ({"Statistic": entities["stat"]} if "stat" in entities else {}) | details
        stage(json, as_json(sidecar(description, self.settings, sources, **details)))
        return path

    def claim_files(self) -> list[str]:
        """List the data files that were written since the last call, for a section of the report.

        The folder itself is read, since workers on other machines write into it too.
        """
        new = _data_files(self.folder) - self._claimed
        self._claimed.update(new)
        return sorted(new, key=_participants_last)

    def descriptions(self) -> dict[str, str]:
        """Give each data file's description from its sidecar. Of a participants' file, only the first copy is read."""
        by_kind: dict[str, str] = {}
        descriptions = {}
        for name in sorted(_data_files(self.folder), key=_participants_last):
            kind = _PARTICIPANT.sub("sub-", name)
            if kind not in by_kind:
                json = self.folder / (name.partition(".")[0] + ".json")
                by_kind[kind] = read_json(json).get("Description", "") if json.exists() else ""
            descriptions[name] = by_kind[kind]
        return descriptions


def _data_files(folder: Path) -> set[str]:
    return {name for name in _files(folder) if not name.endswith(".json")}


def _participants_last(name: str) -> tuple[bool, str]:
    return "/" in name, name


@contextmanager
def replacing(final: Path, settings: dict[str, Any]) -> Iterator[ResultFolder]:
    """Yield results that become the folder `final` if the body ends well. Files that users put there move along."""
    recover(final)
    with temporary_folder(final.parent) as hidden:
        new = hidden / "new"
        new.mkdir()
        yield ResultFolder(new, settings)
        stage(new / MANIFEST, as_json({"Files": sorted(_files(new)), **STAMP}))
        if final.exists():
            _carry_over(final, new)
            _exchange(new, final)
        else:
            new.rename(final)


@contextmanager
def replacing_part(final: Path, name: str) -> Iterator[Path]:
    """Yield an empty folder, whose files replace ours in the result's subfolder `name` if the body ends well."""
    with temporary_folder(final.parent) as hidden:
        new = hidden / "new"
        (new / name).mkdir(parents=True)
        yield new / name
        manifest: dict[str, Any] = read_json(final / MANIFEST) if (final / MANIFEST).exists() else dict(STAMP)
        ours = set(manifest.get("Files", []))
        present = {f"{name}/{file}" for file in _files(final / name)}
        written = _files(new)
        _refuse_to_overwrite(final, (present - ours) & written)
        # The manifest lists the old and the new files meanwhile, so a job that is killed leaves none unaccounted for.
        publish(final / MANIFEST, as_json(manifest | {"Files": sorted(ours | written)}))
        for file in written:
            (final / file).parent.mkdir(exist_ok=True)
            (new / file).replace(final / file)
        outdated = {file for file in ours - written if file.startswith(f"{name}/")}
        for file in outdated & present:
            (final / file).unlink()
        publish(final / MANIFEST, as_json(manifest | {"Files": sorted((ours | written) - outdated)}))


def _files(folder: Path) -> set[str]:
    """List all that is not a real folder, as paths within this one."""
    names: set[str] = set()
    for parent, folders, files in os.walk(folder):
        within = Path(parent).relative_to(folder)
        prefix = f"{within.as_posix()}/" if within.parts else ""
        links = [name for name in folders if Path(parent, name).is_symlink()]
        names.update(prefix + name for name in [*files, *links])
    return names


def _refuse_to_overwrite(folder: Path, foreign: set[str]) -> None:
    if foreign:
        raise CannotCreate(
            f"{folder}: holds {listing(sorted(foreign))}, which bids-isc did not write. "
            "Move them, or choose another --name."
        )


def _carry_over(old: Path, new: Path) -> None:
    ours = {*read_json(old / MANIFEST).get("Files", []), MANIFEST} if (old / MANIFEST).exists() else set()
    foreign = _files(old) - ours
    _refuse_to_overwrite(old, foreign & _files(new))
    for folder in (
        path for path in old.rglob("*") if path.is_dir() and not path.is_symlink() and not any(path.iterdir())
    ):
        (new / folder.relative_to(old)).mkdir(parents=True, exist_ok=True)
    for name in foreign:
        (new / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(old / name, new / name, follow_symlinks=False)
        except (OSError, NotImplementedError):
            shutil.copy2(old / name, new / name, follow_symlinks=False)


def _exchange(new: Path, final: Path) -> None:
    """Swap two folders: in one system call where there is one, or else in two renames that `recover` can undo."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if rename is None or rename(_AT_FDCWD, os.fsencode(new), _AT_FDCWD, os.fsencode(final), _RENAME_EXCHANGE):
        final.rename(_set_aside(final))
        new.rename(final)
        _set_aside(final).rename(new)


def _set_aside(final: Path) -> Path:
    return final.with_name(f".{final.name}.previous")


def recover(final: Path) -> None:
    """Put back the earlier result if a job died between the two renames."""
    previous = _set_aside(final)
    if previous.exists() and final.exists():
        shutil.rmtree(previous)
    elif previous.exists():
        previous.rename(final)
