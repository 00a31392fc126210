"""List every participant and series that is not analysed, each with the reason."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bids_isc.cautions import Caution, Code
from bids_isc.errors import AppError, listing
from bids_isc.io.names import BidsFile, natural, parse_name, scan_key
from bids_isc.io.runs.discovery import (
    Run,
    Selection,
    is_series,
    outside_selection,
    scan_name,
    why_unusable,
    with_atlas_entity,
)
from bids_isc.io.runs.input_folders import Dataset, archives, data_folders, other_layout, subjects
from bids_isc.io.runs.joins import scan_of
from bids_isc.io.runs.selection import passes
from bids_isc.io.runs.spaces import Space
from bids_isc.io.runs.versions import filter_for, version_of
from bids_isc.io.tables import read_table
from bids_isc.io.user_tables.subjects_and_sessions import same_label
from bids_isc.settings.job_options import SelectionSettings

_IMAGE = re.compile(r"(?!\.).*((_bold|_bold_.*_preproc)\.(nii|nii\.gz|dtseries\.nii)|\.func\.gii)")
_PARTICIPANT = re.compile(r"sub-([a-z0-9+]+)|([a-z]*[0-9][a-z0-9]*)", re.IGNORECASE | re.ASCII)
"""A label without its prefix needs a digit, so that a row of totals is no participant."""
_SCAN_QUERIES = ("subject", "session", "task", "acquisition", "ceagent", "reconstruction", "direction", "run")
_GONE = "results are stored, but {} no longer has the series; restore it to use them"
_JOINED = "it was joined from runs that lie beside it"
_PERHAPS_JOINED = (
    "XCP-D may have joined it from other runs; if it is a scan of its own, put fMRIPrep's output beside XCP-D's"
)


@dataclass(frozen=True)
class Unused:
    """A participant, scan or file that takes no part."""

    name: str
    reason: str
    expected: bool
    """Whether the user's options ask for this, or the same scan is used in another form."""
    lacks_bold: bool = False
    """Whether the reason is that fMRIPrep wrote nothing for it."""
    lost_scan: Mapping[str, str] | None = field(default=None, compare=False)
    """Its entities, if it is a scan that fMRIPrep's output lacks."""


def account(
    dataset: Dataset, settings: SelectionSettings, selection: Selection, stored: Sequence[Mapping[str, str]] = ()
) -> list[Unused]:
    """List all that is neither selected nor named by an exclusion. `stored` are the runs that have results."""
    unused = [
        Unused(scan_name(scan.entities), scan.reason, expected=True)
        for scan in selection.passed_over
        if not scan.excluded
    ]
    unused += _files(dataset, settings, selection)
    unused += _participants(dataset, settings, selection, stored)
    unused += _scans_without_output(dataset, settings, selection, stored)
    return list(dict.fromkeys(unused))


def unused_cautions(unused: Sequence[Unused]) -> list[Caution]:
    """Say what was not used, in one sentence for each reason. What is expected gets only a notice."""
    names = defaultdict(list)
    for item in unused:
        names[item.reason, item.lacks_bold, item.expected].append(item.name)
    cautions = []
    for (reason, lacks_bold, expected), concerned in names.items():
        listed = listing(concerned, 3 if expected else len(concerned))
        message = f"Not used: {reason} for {listed}." if lacks_bold else f"Not used: {listed} ({reason})."
        cautions.append(Caution(Code.NOTICE if expected else Code.LEFT_OUT, message))
    return cautions


def _is_excluded(entities: Mapping[str, str], selection: Selection) -> bool:
    return any(exclusion.covers(entities) for exclusion in selection.exclusions)


def _series(dataset: Dataset, label: str) -> Iterator[Path]:
    """Yield everything below a participant's folder that is named like a series to read, wherever it lies."""
    if dataset.runs_file:
        return
    folder = dataset.fmriprep / f"sub-{label}"
    for parent, folders, names in os.walk(folder, followlinks=True):
        too_deep = len(Path(parent).relative_to(folder).parts) > 3
        folders[:] = [] if too_deep else sorted(name for name in folders if name not in ("figures", "log"))
        for path in (Path(parent, name) for name in sorted(names)):
            file = parse_name(path)
            if is_series(file, dataset) if file else not dataset.parcellation and _IMAGE.fullmatch(path.name):
                yield path


def _files(dataset: Dataset, settings: SelectionSettings, selection: Selection) -> Iterator[Unused]:
    """Yield the series that no run reads, apart from those of scans that are passed over as a whole."""
    used = {path for run in selection.runs for path in run.bold}
    in_use = {scan_key(run.entities): run for run in selection.runs}
    passed_over = {scan_key(scan.entities) for scan in selection.passed_over}
    for label in selection.labels:
        folders = data_folders(dataset.fmriprep, label)
        for path in _series(dataset, label):
            if path in used:
                continue
            file = parse_name(path)
            if file is None:
                beside_a_run = any(run.bold[0].parent == path.parent for run in selection.runs)
                yield Unused(path.name, "not a BIDS name", expected=beside_a_run)
                continue
            key = scan_key(file.entities)
            reason = why_unusable(file, dataset)
            if file.entities.get("sub") != label:
                yield Unused(path.name, f"it lies in the folder of sub-{label}", expected=False)
            elif path.parent not in folders:
                yield Unused(path.name, "it lies outside the participant's func folders", expected=key in in_use)
            elif reason:
                unwanted = bool(outside_selection(file.entities, settings)) or _is_excluded(file.entities, selection)
                yield Unused(path.name, reason, expected=unwanted or key in passed_over or key in in_use)
            elif (is_certain := selection.joins.get(scan_of(file.entities))) is not None:
                yield Unused(path.name, _JOINED if is_certain else _PERHAPS_JOINED, expected=is_certain)
            elif key in in_use:
                yield _other_form(with_atlas_entity(file), in_use[key])


def _other_form(file: BidsFile, run: Run) -> Unused:
    """Describe a series whose scan is used. If a plain series was preferred to it, it may be another scan."""
    if Space.of(file.entities) != run.space:
        return Unused(file.path.name, "the same scan is used in another space", expected=True)
    if version_of(file.entities) == version_of(run.entities):
        return Unused(file.path.name, "the same scan is used in another echo or file format", expected=True)
    reason = "another version of the scan is used"
    if version_of(file.entities):
        reason += f"; for this one, pass a --bids-filter-file with {filter_for(file.entities)}"
    return Unused(file.path.name, reason, expected=bool(version_of(run.entities)))


def _listed(dataset: Dataset) -> list[str]:
    """Return the labels in participants.tsv. Its faults are reported where its columns are needed."""
    path = (dataset.raw or dataset.fmriprep) / "participants.tsv"
    with suppress(AppError):
        cells = read_table(path, ["participant_id"]).texts("participant_id") if path.is_file() else []
        return [match[1] or match[2] for cell in cells if (match := _PARTICIPANT.fullmatch(cell or ""))]
    return []


def _bold_files(dataset: Dataset, root: Path, label: str) -> list[BidsFile]:
    files = (file for folder in data_folders(root, label) for file in dataset.files(folder))
    return [file for file in files if file.suffix == "bold" and file.extension != ".json" and "task" in file.entities]


def _participants(
    dataset: Dataset, settings: SelectionSettings, selection: Selection, stored: Sequence[Mapping[str, str]]
) -> Iterator[Unused]:
    """Yield those who are known from anywhere, and have no series from fMRIPrep."""
    labels = set(selection.labels)
    if not settings.participant_label:
        labels.update(subjects(dataset.raw) if dataset.raw else [])
        packed = [] if dataset.runs_file else archives(dataset.fmriprep)
        labels.update(re.split(r"[_.]", path.name)[0].removeprefix("sub-") for path in packed)
        labels.update(entities["sub"] for entities in stored)
        labels.update(
            [cell for cell in _listed(dataset) if not any(same_label("sub", cell, known) for known in labels)]
        )
    tasks = {run.entities["task"] for run in selection.runs}
    with_results = {entities["sub"] for entities in stored}
    with_scans = {scan.entities["sub"] for scan in selection.passed_over}
    with_scans.update(run.entities["sub"] for run in selection.runs)
    for label in sorted(labels - with_scans, key=natural):
        raw_tasks = (
            {file.entities["task"] for file in _bold_files(dataset, dataset.raw, label)} if dataset.raw else set()
        )
        only_other_tasks = bool(raw_tasks) and raw_tasks.isdisjoint(tasks)
        lacks_bold = False
        if not dataset.runs_file and (layout := other_layout(dataset.fmriprep, label)):
            reason = layout.removesuffix(".")
        elif any(_series(dataset, label)):
            reason = "none of their BOLD files can be used"
        elif label in with_results:
            reason = _GONE.format(dataset.source)
        else:
            reason = f"{dataset.source} has no BOLD of any task"
            lacks_bold = True
        expected = only_other_tasks or _is_excluded({"sub": label}, selection)
        yield Unused(f"sub-{label}", reason, expected, lacks_bold)


def _scans_without_output(
    dataset: Dataset, settings: SelectionSettings, selection: Selection, stored: Sequence[Mapping[str, str]]
) -> Iterator[Unused]:
    """Yield the scans of the analysed tasks that are in the raw dataset or have results, and that fMRIPrep's output
    lacks.
    """
    tasks = {run.entities["task"] for run in selection.runs}
    present = [run.entities for run in selection.runs] + [scan.entities for scan in selection.passed_over]
    keys = set(map(scan_key, present))
    labels = sorted({entities["sub"] for entities in present}, key=natural)
    of_scan = {key: values for key, values in selection.query.items() if key in _SCAN_QUERIES}
    with_results = set(map(scan_key, stored))
    known = [BidsFile(Path(), dict(scan), "bold", ".json") for scan in stored if scan_of(scan) not in selection.joins]
    if dataset.raw:
        known += [file for label in labels for file in _bold_files(dataset, dataset.raw, label)]
    for file in known:
        entities = file.entities
        key = scan_key(entities)
        if entities.get("sub") not in labels or entities["task"] not in tasks or key in keys:
            continue
        keys.add(key)
        selected = passes(file, of_scan) and not outside_selection(entities, settings)
        expected = not selected or _is_excluded(entities, selection)
        if key in with_results:
            yield Unused(scan_name(entities), _GONE.format(dataset.source), expected, lost_scan=entities)
        else:
            reason = f"{dataset.source} has no BOLD of task-{entities['task']}"
            yield Unused(scan_name(entities), reason, expected, lacks_bold=True, lost_scan=entities)
