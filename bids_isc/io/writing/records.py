"""Read and write a run's record, which is all that the group level knows of the participant level.

A finished run's record is the sidecar of its series, and an excluded run's is a file of its own. A record is
written after the files that it lists, so a run without one counts as unfinished.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import Any

from isal import isal_zlib

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData, CorruptFile
from bids_isc.io.names import list_files
from bids_isc.io.runs.input_folders import Dataset, data_folders, func_folder, subjects
from bids_isc.io.writing.output_names import file_name
from bids_isc.text import read_json, require
from bids_isc.version import FORMAT_VERSION

_SAMPLE_BYTES = 2**16
_KINDS = (("denoised", "bold"), ("excluded", "record"))
_OPTIONAL = ("compcor_masks", "cardiac_triggers", "listed_as")
"""The fields that are written only where they apply."""
_BEFORE_THEY_WERE_OPTIONS = {"desc": "preproc", "stimulus_column": "stim_file", "parcellation": None, "runs_file": None}
"""What a release did that did not have these options yet."""


class Reason(StrEnum):
    """Why a volume is censored."""

    NON_STEADY_STATE = "NonSteadyState"
    MOTION = "Motion"
    REMOVED = "Removed"
    """Another pipeline's tables say that it was removed or interpolated."""
    BLANK = "Blank"
    """Its values show that it is empty or filled."""
    FITTED = "FittedExactly"


@dataclass(frozen=True)
class StoredSegment:
    """A segment of the stored series. Times are in seconds."""

    trial_type: str | None
    stim_file: str | None
    onset: float | None
    """On the run's clock; None for a whole run."""
    duration: float
    stimulus_onset: float | None
    delay: float
    """From the onset, or from the start of a whole run, to the first stored volume."""
    volumes: int


@dataclass(frozen=True)
class Record:
    """What the participant level did with a run."""

    repetition_time: float
    segments: list[StoredSegment]
    censored_volumes: list[int]
    """Counted in the stored series, from 0."""
    regressors: list[str]
    degrees_of_freedom: int
    mean_framewise_displacement: float | None
    whole_run_events: list[list[Any]] | None
    """Onset, duration, trial type and stimulus of the first events, where the whole run is the segment."""
    whole_run_stimuli: list[str]
    warnings: list[str]
    exclusion: str | None
    settings: dict[str, Any]
    inputs: dict[str, str]
    """The fingerprint of each input, by its URI."""
    files: dict[str, int]
    """The size of each output beside the record."""
    software_version: str
    censoring_reasons: dict[str, int] | None
    """How many of the scan's volumes each `Reason` applies to. None if stored by release 0.2.0 or an earlier one."""
    compcor_masks: str | None = None
    """Where the components of --confounds acompcor are from. None if stored by release 0.2.0 or an earlier one."""
    cardiac_triggers: bool | None = None
    """With --physio hr, whether the channel marked the beats itself, so that no detector ran."""
    listed_as: dict[str, Any] | None = None
    """With --runs-file, the `ListedRun.summary` of the run's row."""

    @property
    def cautions(self) -> list[Caution]:
        """The stored warnings, whose codes are not stored."""
        return [Caution(Code.PREPROCESSING, warning) for warning in self.warnings]

    def to_json(self) -> dict[str, Any]:
        content = asdict(self) | {"segments": [_bids_keys(asdict(segment)) for segment in self.segments]}
        return _bids_keys(
            {name: value for name, value in content.items() if value is not None or name not in _OPTIONAL}
        )


def _bids_key(name: str) -> str:
    return name.title().replace("_", "")


def _bids_keys(content: Mapping[str, Any]) -> dict[str, Any]:
    return {_bids_key(name): value for name, value in content.items()}


def run_folder(output_dir: Path, entities: Mapping[str, str]) -> Path:
    """Tell where a run's outputs go."""
    return func_folder(output_dir, entities)


def record_paths(output_dir: Path, entities: Mapping[str, str], *, gifti: bool) -> tuple[Path, Path]:
    """Tell where a run's record is if it finished, and if it was excluded."""
    folder = run_folder(output_dir, entities)
    return (
        folder / file_name({**entities, "desc": "denoised", **({"hemi": "L"} if gifti else {})}, "bold", ".json"),
        folder / file_name({**entities, "desc": "excluded"}, "record", ".json"),
    )


def read_record(paths: Iterable[Path]) -> Record | None:
    """Return the record at the first of these paths that has one."""
    path = next((path for path in paths if path.exists()), None)
    if path is None:
        return None
    content = read_json(path)
    version = content.get("FormatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise BadData(
            f"{path}: has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade bids-isc."
        )
    try:
        if version != FORMAT_VERSION:
            raise KeyError("FormatVersion")
        for name in ("censoring_reasons", *_OPTIONAL):
            content.setdefault(_bids_key(name), None)
        values = {field.name: content[_bids_key(field.name)] for field in fields(Record)}
        values["settings"] = _BEFORE_THEY_WERE_OPTIONS | values["settings"]
        values["segments"] = [
            StoredSegment(**{field.name: segment[_bids_key(field.name)] for field in fields(StoredSegment)})
            for segment in values["segments"]
        ]
    except (KeyError, TypeError) as error:
        raise CorruptFile(f"{path}: not a record of bids-isc (no {error}). Run the participant level again.") from error
    return Record(**values)


def is_whole(record: Record, folder: Path) -> bool:
    """Tell whether the files that a record lists are there as they were written."""
    return all(
        (folder / name).is_file() and (folder / name).stat().st_size == size for name, size in record.files.items()
    )


def stored_runs(output_dir: Path) -> list[dict[str, str]]:
    """Return the entities of the runs that have a record."""
    return [
        file.entities
        for label in (subjects(output_dir) if output_dir.is_dir() else [])
        for folder in data_folders(output_dir, label)
        for file in list_files(folder)
        if (file.entities.get("desc"), file.suffix) in _KINDS
        and file.extension == ".json"
        and {"sub", "task"} <= file.entities.keys()
    ]


def fingerprint(path: Path) -> str:
    """Return a digest of a file's content, so that copying a dataset leaves its results valid.

    A gzip file ends in a checksum of all it holds, so its two ends are enough.
    """
    require(path)
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(_SAMPLE_BYTES)
        if start.startswith(b"\x1f\x8b"):
            file.seek(max(size - _SAMPLE_BYTES, 0))
        checksum = 0
        while block := file.read(2**22):
            checksum = isal_zlib.crc32(block, checksum)
    return hashlib.sha256(start + f"{size} {checksum}".encode()).hexdigest()[:16]


def fingerprints(dataset: Dataset, paths: Iterable[Path]) -> dict[str, str]:
    """Return the fingerprint of each file, by its URI."""
    return {dataset.uri(path): fingerprint(path) for path in paths}
