"""Where the raw dataset and fMRIPrep's output are."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_isc.errors import AppError, BadUsage, MissingInput, listing
from bids_isc.inputs.names import ACQUISITION, VARIANT, BidsFile, applies, list_files, natural
from bids_isc.text import read_json

_SEARCH_DEPTH = 3
_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2", ".7z")


@dataclass(frozen=True)
class Dataset:
    """The input folders. Each folder is listed once, and only when it is asked for."""

    fmriprep: Path
    raw: Path | None
    _listed: dict[Path, list[BidsFile]] = field(default_factory=dict, repr=False)

    @property
    def links(self) -> dict[str, Path]:
        """The datasets by their names in BIDS URIs, the inner one first."""
        return {"preprocessed": self.fmriprep} | ({"raw": self.raw} if self.raw else {})

    @property
    def version(self) -> str:
        """fMRIPrep's version, if it says."""
        return str(generator(description(self.fmriprep)).get("Version", ""))

    @property
    def simulated(self) -> bool:
        return any(description(root).get("Simulated") is True for root in self.links.values())

    def files(self, folder: Path) -> list[BidsFile]:
        """The BIDS files directly in a folder."""
        if folder not in self._listed:
            self._listed[folder] = list_files(folder)
        return self._listed[folder]

    def inherited(
        self, root: Path, run: Mapping[str, str], suffix: str, extension: str, free: Sequence[str] = ()
    ) -> list[BidsFile]:
        """The files of this kind that apply to a run, from the dataset's top down to the run's folder.

        A file with an entity that scans do not have, such as desc-old, applies only if that entity is `free`.
        """
        folders = [root]
        for name in (f"sub-{run['sub']}", *([f"ses-{run['ses']}"] if "ses" in run else []), "func"):
            folders.append(folders[-1] / name)
        files = [
            file
            for folder in folders
            for file in self.files(folder)
            if file.entities.keys() <= {*ACQUISITION, *VARIANT, *free}
        ]
        return [file for file in files if (file.suffix, file.extension) == (suffix, extension) and applies(file, run)]

    def uri(self, path: Path) -> str:
        """A file's BIDS URI, or its own URI if it lies outside the datasets."""
        for name, root in self.links.items():
            if path.is_relative_to(root):
                return f"bids:{name}:{path.relative_to(root).as_posix()}"
        return path.as_uri()

    def resolve(self, uri: str) -> Path | None:
        """The path that `uri` gave this for."""
        from urllib.request import url2pathname

        if uri.startswith("file://"):
            return Path(url2pathname(uri.removeprefix("file://")))
        _, name, relative = uri.split(":", 2)
        return self.links[name] / relative if name in self.links else None


def locate(bids_dir: Path, fmriprep_dir: Path | None) -> Dataset:
    """Find fMRIPrep's output and the raw dataset from the folders that the user named."""
    for folder in (bids_dir, fmriprep_dir):
        if folder is not None and not folder.is_dir():
            raise MissingInput(f"{folder}: no such folder. Check the path and, in a container, that it is mounted.")
    fmriprep = _find_fmriprep(fmriprep_dir or bids_dir)
    is_raw = fmriprep_dir not in (None, bids_dir) or fmriprep.is_relative_to(bids_dir / "derivatives")
    return Dataset(fmriprep, bids_dir if is_raw and not bids_dir.samefile(fmriprep) else _find_raw(fmriprep))


def description(root: Path) -> dict[str, Any]:
    """A folder's dataset_description.json, or nothing if it cannot be had."""
    with suppress(AppError):
        return read_json(root / "dataset_description.json")
    return {}


def generator(content: Mapping[str, Any]) -> dict[str, Any]:
    """The entry of the pipeline that wrote a dataset, in the old or the new form."""
    entries = content.get("GeneratedBy") or content.get("PipelineDescription")
    entry = entries[0] if isinstance(entries, list) and entries else entries
    return entry if isinstance(entry, dict) else {}


def subjects(root: Path) -> list[str]:
    """The labels of a dataset's participant folders."""
    names = (entry.name for entry in os.scandir(root) if entry.is_dir())
    return sorted((name[4:] for name in names if re.fullmatch(r"sub-[A-Za-z0-9+]+", name)), key=natural)


def data_folders(root: Path, subject: str, datatype: str = "func") -> list[Path]:
    """A participant's folders of one data type, in every session."""
    folder = root / f"sub-{subject}"
    return sorted([*folder.glob(datatype), *folder.glob(f"ses-*/{datatype}")])


def archives(root: Path) -> list[Path]:
    """The archives in a folder that are named after a participant."""
    return sorted(path for path in root.glob("sub-*") if path.name.endswith(_ARCHIVES))


def other_layout(root: Path, label: str = "*") -> str | None:
    """What to do if a participant's output, or anyone's, is there in a layout that is not read."""
    packed = [path for path in archives(root) if label == "*" or re.split(r"[_.]", path.name)[0] == f"sub-{label}"]
    if packed:
        return (
            f"fMRIPrep's output is packed in archives such as {packed[0]}. "
            f"Unpack them, so that the participants' folders lie side by side in {root}."
        )
    outer_folders = sorted({*root.glob(f"sub-{label}"), *root.glob(f"sub-{label}_*")})
    for outer in outer_folders:
        name = outer.name.partition("_")[0]
        for inner in (outer / name, outer / "fmriprep" / name):
            if inner.is_dir():
                return (
                    f"fMRIPrep's output has an extra folder for each participant, as in {inner}. "
                    f"Move the inner sub-* folders, so that they lie side by side in {root}."
                )
    return None


def _find_fmriprep(top: Path) -> Path:
    if _says_fmriprep(top):
        return top
    below = [top, top / "fmriprep", *_descend(top / "derivatives", _SEARCH_DEPTH)]
    folders = [folder for folder in below if folder.is_dir()]
    found = [folder for folder in folders if _says_fmriprep(folder)] or list(filter(_looks_like_fmriprep, folders))
    if len(found) > 1:
        raise BadUsage(f"{top} holds several fMRIPrep outputs: {listing(found)}. Choose one with --fmriprep-dir.")
    if not found:
        for folder in reversed(folders):
            if advice := other_layout(folder):
                raise MissingInput(f"{top}: {advice}")
        raise MissingInput(
            f"{top}: found no fMRIPrep output in it or under its derivatives folder. "
            "Run fMRIPrep first, or name its output with --fmriprep-dir."
        )
    return found[0]


def _descend(folder: Path, depth: int) -> Iterator[Path]:
    if folder.is_dir() and os.access(folder, os.R_OK | os.X_OK):
        yield folder
        if depth and not _says_fmriprep(folder):
            for name in sorted(entry.name for entry in os.scandir(folder)):
                if not name.startswith((".", "sub-")) and name not in {"sourcedata", "work"}:
                    yield from _descend(folder / name, depth - 1)


def _says_fmriprep(folder: Path) -> bool:
    name = str(generator(description(folder)).get("Name", ""))
    return "fmriprep" in name.casefold() and any(folder.glob("sub-*"))


def _looks_like_fmriprep(folder: Path) -> bool:
    files = (
        file for label in subjects(folder)[:5] for func in data_folders(folder, label) for file in list_files(func)
    )
    return any(file.entities.get("desc") == "preproc" and file.suffix == "bold" for file in files)


def _find_raw(fmriprep: Path) -> Path | None:
    """The raw dataset around fMRIPrep's output, or the one inside it, or the one that it links to."""
    links = description(fmriprep).get("DatasetLinks")
    candidates = [
        parent.parent for parent in (fmriprep, *fmriprep.parents[:_SEARCH_DEPTH]) if parent.name == "derivatives"
    ]
    candidates.append(fmriprep / "sourcedata/raw")
    if isinstance(links, dict) and isinstance(links.get("raw"), str):
        linked = fmriprep / links["raw"].removeprefix("file://")
        if _may_be_source(linked, fmriprep):
            candidates.append(linked)
    return next((root for root in candidates if os.path.lexists(root / "dataset_description.json")), None)


def _may_be_source(linked: Path, fmriprep: Path) -> bool:
    """Tell whether a link leads to the raw dataset. It names a mount of fMRIPrep's container, now perhaps another."""
    if not os.access(linked, os.R_OK | os.X_OK) or not linked.is_dir() or linked.samefile(fmriprep):
        return False
    if "fmriprep" in str(generator(description(linked)).get("Name", "")).casefold():
        return False
    labels = set(subjects(linked))
    return not labels or not labels.isdisjoint(subjects(fmriprep))
