"""Series that another pipeline has cleaned: which of the scan's volumes they hold, and which of those count.

XCP-D drops the first volumes without a trace in its tables, and removes or interpolates those that its
``_outliers.tsv`` marks. Events are timed on the scan, so every volume must get its place back.
"""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bids_isc.errors import AppError, BadData
from bids_isc.inputs.confounds import gapless
from bids_isc.inputs.dataset import XCP_D, Dataset
from bids_isc.inputs.discovery import Run, is_image_series
from bids_isc.inputs.images import Image, open_image
from bids_isc.inputs.names import BidsFile
from bids_isc.inputs.tables import read_table
from bids_isc.text import read_text

_DISPLACEMENT = "framewise_displacement"


@dataclass(frozen=True)
class Volumes:
    """What became of each volume of the scan."""

    stored: np.ndarray
    """Whether the series holds it."""
    censored: np.ndarray
    """Whether it was removed or interpolated."""
    displacement: np.ndarray | None
    sources: list[Path]


@dataclass(frozen=True)
class RestoredImage(Image):
    """A series with a volume for each of the scan's. A removed one is a copy of its neighbour, and must be censored."""

    shortened: Image = field(kw_only=True)
    rows: tuple[int, ...] = field(kw_only=True)
    """The volume of the shortened series that stands in each place."""

    def chunks(self) -> Iterator[np.ndarray]:
        rows = np.array(self.rows)
        first = 0
        for chunk in self.shortened.chunks():
            wanted = rows[(first <= rows) & (rows < first + len(chunk))] - first
            for start in range(0, len(wanted), self.chunk_volumes):
                yield chunk[wanted[start : start + self.chunk_volumes]]
            first += len(chunk)


def restore(image: Image, volumes: Volumes) -> Image:
    """Give the volumes that were removed from a series their places back."""
    if volumes.stored.all():
        return image
    rows = np.maximum(np.cumsum(volumes.stored) - 1, 0)
    return RestoredImage(image.paths, image.geometry, len(rows), image.tr, shortened=image, rows=tuple(rows.tolist()))


def trace_volumes(dataset: Dataset, run: Run, image: Image, notes: list[str]) -> Volumes:
    """Find the place of each of a series' volumes in the scan, and refuse a series where that is not settled."""
    neighbours = dataset.of_scan(dataset.fmriprep, run.entities)
    outliers_file = _table(neighbours, "outliers")
    motion_file = _table(neighbours, "motion")
    outliers = _outliers(outliers_file) if outliers_file else np.zeros(image.n_volumes, bool)
    if image.n_volumes not in (len(outliers), (~outliers).sum()):
        raise BadData(
            f"{outliers_file}: has {len(outliers)} rows and marks {outliers.sum()}, which does not fit the "
            f"{image.n_volumes} volumes of {run.bold[0].name}. Use the series and the table as they were made."
        )
    displacement = _displacement(motion_file) if motion_file else None
    if displacement is not None and len(displacement) != len(outliers):
        raise BadData(
            f"{motion_file}: has {len(displacement)} rows, and {run.bold[0].name} has {image.n_volumes} volumes. "
            f"Restore {run.name}_outliers.tsv, which says which volumes were removed."
        )
    dropped = _dropped_at_start(dataset, run, len(outliers), notes)
    stored = np.ones(len(outliers), bool) if image.n_volumes == len(outliers) else ~outliers
    return Volumes(
        stored=np.pad(stored, (dropped, 0), constant_values=False),
        censored=np.pad(outliers, (dropped, 0), constant_values=True),
        displacement=None if displacement is None else np.pad(displacement, (dropped, 0)),
        sources=[path for path in (outliers_file, motion_file) if path],
    )


def check_length(dataset: Dataset, run: Run, image: Image, notes: list[str], *, cut_by_events: bool) -> None:
    """Compare a series that another pipeline than fMRIPrep has preprocessed with the raw one."""
    scanned = _scan_length(dataset, run)
    if scanned in (None, image.n_volumes):
        return
    if cut_by_events:
        raise BadData(
            f"{run.bold[0]}: has {image.n_volumes} volumes, and the scan has {scanned}, so the events' times do not "
            "apply to it. Give the timing on the series' own clock with --segments-file, or analyse whole runs."
        )
    notes.append("The series has another length than the raw one. Check that everyone lost the same volumes.")


def _table(files: list[BidsFile], suffix: str) -> Path | None:
    tables = [file for file in files if (file.suffix, file.extension) == (suffix, ".tsv")]
    return min(tables, key=lambda file: len(file.entities)).path if tables else None


def _outliers(path: Path) -> np.ndarray:
    table = read_table(path)
    column = table.find(_DISPLACEMENT) or table.columns[0]
    marks = table.numbers(column)
    if not np.isin(marks, (0, 1)).all():
        raise BadData(f"{path}: the column '{column}' must hold 1 for each outlier volume and 0 for the others.")
    return marks == 1


def _displacement(path: Path) -> np.ndarray | None:
    table = read_table(path)
    return gapless(table, [_DISPLACEMENT])[_DISPLACEMENT] if table.find(_DISPLACEMENT) else None


def _dropped_at_start(dataset: Dataset, run: Run, accounted_for: int, notes: list[str]) -> int:
    """Count the scan's volumes that neither the series nor its table of outliers has."""
    scanned = _scan_length(dataset, run)
    by_xcpd = XCP_D in dataset.pipelines
    if scanned is None:
        if not by_xcpd:
            notes.append(
                "Neither the raw BOLD nor fMRIPrep's confounds table is at hand, so it could not be checked that the "
                "series has all volumes of the scan. If some were removed, its timing is wrong."
            )
            return 0
        if (logged := _logged_dummy_scans(dataset.fmriprep / run.subject)) is None:
            raise BadData(
                f"{run.bold[0]}: XCP-D may have dropped volumes at its start, and nothing says how many. Put "
                "fMRIPrep's output beside XCP-D's (its confounds tables are enough), or pass the raw dataset with "
                "its BOLD files as BIDS_DIR."
            )
        return logged
    if scanned == accounted_for or (by_xcpd and scanned > accounted_for):
        return scanned - accounted_for
    raise BadData(
        f"{run.bold[0]}: accounts for {accounted_for} volumes, and the scan has {scanned}. Nothing says which were "
        f"removed, so it cannot be lined up. Put a table {run.name}_outliers.tsv beside it, with one column that "
        "holds 1 for each removed volume of the scan and 0 for the others. Or leave the run out with --exclude."
    )


def _scan_length(dataset: Dataset, run: Run) -> int | None:
    """Count the scan's volumes in fMRIPrep's confounds table, or else in the raw series' header."""
    if run.confounds:
        return len(read_table(run.confounds))
    for file in filter(is_image_series, dataset.of_scan(dataset.raw, run.entities)):
        with suppress(AppError):
            return open_image([file.path]).n_volumes
    return None


def _logged_dummy_scans(folder: Path) -> int | None:
    """Read --dummy-scans from the settings that XCP-D saved for a participant, if they all give the same number."""
    values = set()
    for path in folder.glob("log/*/xcp_d.toml"):
        try:
            values.add(str(tomllib.loads(read_text(path))["workflow"]["dummy_scans"]))
        except (AppError, tomllib.TOMLDecodeError, KeyError, TypeError):
            return None
    value = values.pop() if len(values) == 1 else ""
    return int(value) if value.isdecimal() else None
