"""Recognise a series that concatenates other runs, so that those do not count twice.

XCP-D writes the scans of a task once more in one file, whose name lacks ``run`` and, since 2023, ``dir``.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from bids_isc.errors import AppError
from bids_isc.io.images import count_volumes
from bids_isc.io.names import ACQUISITION, BidsFile, is_image_series, pick
from bids_isc.io.runs.input_folders import XCP_D, Dataset, func_folder
from bids_isc.settings.job_options import PREPROCESSED

_JOINED_OVER = {"run", "dir"}


def find_joins(dataset: Dataset, series: Sequence[BidsFile]) -> dict[frozenset[tuple[str, str]], bool]:
    """Find the series that concatenate others among these. Return the `scan_of` each, and whether that is certain."""
    by_participant = defaultdict(list)
    for file in series:
        by_participant[file.entities["sub"]].append(file)
    joins = {}
    for whole in {scan_of(file.entities): file for file in series}.values():
        parts = [
            file
            for file in by_participant[whole.entities["sub"]]
            if _is_part(file.entities, whole.entities) and _form(file) == _form(whole)
        ]
        if not parts or scan_of(whole.entities) in map(scan_of, _scans(dataset, whole.entities)):
            continue
        by_xcpd = dataset.program == XCP_D
        if by_xcpd and spans_scans(dataset, whole.entities):
            joins[scan_of(whole.entities)] = True
            continue
        surplus = _surplus(whole, parts)
        # XCP-D also joins a single run. But a scan without a number may be as long as the second one beside it.
        is_complete = len(parts) > 1 or (by_xcpd and pick(parts[0].entities, ["run"]).get("run", "1") == "1")
        if surplus == 0 and is_complete:
            joins[scan_of(whole.entities)] = True
        elif by_xcpd and (surplus is None or surplus >= 0):
            joins[scan_of(whole.entities)] = False
    return joins


def scan_of(entities: Mapping[str, str]) -> frozenset[tuple[str, str]]:
    """Return the entities that all files of a scan share, as a key."""
    return frozenset(pick(entities, ACQUISITION).items())


def spans_scans(dataset: Dataset, entities: Mapping[str, str]) -> bool:
    """Tell whether no scan was taken under this name, but some were with a run or a direction added to it."""
    scans = _scans(dataset, entities)
    return scan_of(entities) not in map(scan_of, scans) and any(_is_part(scan, entities) for scan in scans)


def _scans(dataset: Dataset, entities: Mapping[str, str]) -> list[dict[str, str]]:
    """List a session's scans that are known from a raw series, a preprocessed one, or a confounds table."""
    files = (file for root in dataset.links.values() for file in dataset.files(func_folder(root, entities)))
    return [
        file.entities
        for file in files
        if file.entities.get("desc") == "confounds"
        or (is_image_series(file) and file.entities.get("desc", PREPROCESSED) == PREPROCESSED)
    ]


def _is_part(part: Mapping[str, str], whole: Mapping[str, str]) -> bool:
    added = {key for key, _ in scan_of(part) - scan_of(whole)}
    return "run" not in whole and scan_of(whole) < scan_of(part) and added <= _JOINED_OVER


def _form(file: BidsFile) -> tuple[dict[str, str], str]:
    return {key: value for key, value in file.entities.items() if key not in ACQUISITION}, file.extension


def _surplus(whole: BidsFile, parts: Sequence[BidsFile]) -> int | None:
    """Count the volumes that a series has more than its supposed parts together, if all can be read."""
    try:
        return count_volumes(whole.path) - sum(count_volumes(part.path) for part in parts)
    except AppError:
        return None
