"""A named group result. It is built out of sight, and takes the earlier one's place in one step."""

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
from bids_isc.execution.folders import temporary_folder
from bids_isc.geometry import Geometry
from bids_isc.outputs.dataset import STAMP, sidecar
from bids_isc.outputs.files import Columns, as_json, as_tsv, stage
from bids_isc.outputs.images import Series, image_names, write_map, write_series
from bids_isc.outputs.names import file_name
from bids_isc.text import read_json

MANIFEST = "manifest.json"

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_P_VALUE = re.compile(r"p(fdr|fdrby|fwe|bonferroni|cluster|tfce)?")
_NAN_IN_P_MAPS = (
    "NaN marks locations that were not tested. AFNI and programs built on ITK read NaN as 0, which in this map looks "
    "significant. There, use the thresholded map, or the map of z."
)


@dataclass(frozen=True)
class Results:
    """Writes a result's files. Each gets a sidecar with the description, `details`, sources and settings.

    Files with a `sub` entity go into that participant's folder.
    """

    folder: Path
    settings: dict[str, Any]
    _taken: set[Path] = field(default_factory=set, repr=False)

    def image(
        self,
        entities: Mapping[str, str],
        suffix: str,
        geometry: Geometry,
        values: np.ndarray | Series,
        description: str,
        sources: list[str],
        **details: Any,
    ) -> None:
        """A map (locations,), a stack of maps (maps, locations), or a time series that begins at `StartTime`."""
        names = image_names(geometry, entities, suffix, series=isinstance(values, Series))
        if _P_VALUE.fullmatch(entities.get("stat", "")):
            details |= {"MissingValues": _NAN_IN_P_MAPS}
        paths = [self.file(entities, name, description, sources, **details) for name in names]
        if isinstance(values, Series):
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
        """A TSV file."""
        stage(
            self.file(entities, file_name(entities, suffix, ".tsv"), description, sources, **details), as_tsv(columns)
        )

    def file(
        self, entities: Mapping[str, str], name: str, description: str, sources: list[str], **details: Any
    ) -> Path:
        """Write a data file's sidecar, and give the path to write the data to with `stage` or `whole`."""
        path = self.folder / (f"sub-{entities['sub']}" if "sub" in entities else "") / name
        json = path.with_name(name.partition(".")[0] + ".json")
        if json in self._taken:
            raise ValueError(f"Two outputs share the sidecar {json.name}.")
        self._taken.add(json)
        details = ({"Statistic": entities["stat"]} if "stat" in entities else {}) | details
        stage(json, as_json(sidecar(description, self.settings, sources, **details)))
        return path


@contextmanager
def replacing(final: Path, settings: dict[str, Any]) -> Iterator[Results]:
    """Results that become the folder `final` if the body ends well. Files that users put there move along."""
    recover(final)
    with temporary_folder(final.parent) as hidden:
        new = hidden / "new"
        new.mkdir()
        yield Results(new, settings)
        stage(new / MANIFEST, as_json({"Files": sorted(_files(new)), **STAMP}))
        if final.exists():
            _carry_over(final, new)
            _exchange(new, final)
        else:
            new.rename(final)


def _files(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()}


def _carry_over(old: Path, new: Path) -> None:
    ours = {*read_json(old / MANIFEST).get("Files", []), MANIFEST} if (old / MANIFEST).exists() else set()
    foreign = _files(old) - ours
    if taken := sorted(foreign & _files(new)):
        raise CannotCreate(
            f"{old}: holds {listing(taken)}, which bids-isc did not write. Move them, or choose another --name."
        )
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
