"""Finding the runs to analyse, by names alone and only in the folders of the participants asked for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_isc.errors import BadData, BadUsage, MissingInput, NothingMatched, Problems, listing, suggestion
from bids_isc.io.names import (
    ACQUISITION,
    SPATIAL,
    SURFACE_EXTENSIONS,
    VARIANT,
    VOLUME_EXTENSIONS,
    BidsFile,
    is_image_series,
    most_specific,
    natural,
    pick,
    stem,
)
from bids_isc.io.runs.confounds import is_preprocessing_table
from bids_isc.io.runs.input_folders import Dataset, data_folders, other_layout, subjects
from bids_isc.io.runs.joins import find_joins, scan_of
from bids_isc.io.runs.selection import Exclusion, passes, read_exclusions, read_filter
from bids_isc.io.runs.spaces import Space, choose_spaces
from bids_isc.settings.job_options import PREPROCESSED, SelectionSettings

ENTITIES = (*ACQUISITION, *VARIANT, "hemi", *SPATIAL, "desc")
_OF_IMAGES = ("suffix", "extension", "desc", "hemi", "echo", *SPATIAL)
"""Entities of a filter that a confounds table cannot be expected to share."""


@dataclass(frozen=True)
class Run:
    """One preprocessed scan in the chosen space."""

    entities: dict[str, str]
    """As its name spells them, without hemi and desc."""
    bold: tuple[Path, ...]
    """One file, or the left and the right hemisphere."""
    mask: Path | None
    confounds: Path | None

    @property
    def name(self) -> str:
        """What messages call it."""
        return scan_name(self.entities)

    @property
    def subject(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def space(self) -> Space:
        return Space.of(self.entities)


@dataclass(frozen=True)
class PassedOver:
    """A scan that the user's options leave out."""

    entities: dict[str, str]
    reason: str
    bold: tuple[Path, ...]
    """Its series in any one space, if there is one."""
    excluded: bool
    """Whether an exclusion names it. Otherwise it lies outside the selected tasks, sessions or filter."""


@dataclass(frozen=True)
class Selection:
    """The runs to analyse, and the other scans of the participants who were asked for."""

    runs: list[Run]
    passed_over: list[PassedOver]
    other_tasks: list[str]
    """Tasks that were passed over for lack of stored results."""
    labels: list[str]
    """The participants whose folders were searched."""
    exclusions: list[Exclusion]
    joins: dict[frozenset[tuple[str, str]], bool]
    """The series that are left out for being joined from others, and whether it is certain that they are."""

    @property
    def left_out(self) -> list[tuple[dict[str, str], str]]:
        """The entities of the excluded runs, with the reasons."""
        return [(scan.entities, scan.reason) for scan in self.passed_over if scan.excluded]


def scan_name(entities: Mapping[str, str]) -> str:
    """Tell what messages call a scan."""
    return stem({key: entities[key] for key in ACQUISITION if key in entities})


def discover(dataset: Dataset, settings: SelectionSettings, stored: Sequence[Mapping[str, str]] = ()) -> Selection:
    """Select runs. Unless the settings name them, tasks and spaces are those of the selected `stored` runs."""
    labels = _participants(dataset, settings.participant_label)
    everything = [
        file
        for label in labels
        for folder in data_folders(dataset.fmriprep, label)
        for file in dataset.files(folder)
        if file.entities.get("sub") == label and "task" in file.entities
    ]
    readable = [file for file in everything if file.entities.keys() <= set(ENTITIES)]
    unusable = [file for file in readable if is_image_series(file) and why_unusable(file, dataset.desc)]
    files = [file for file in readable if not (is_image_series(file) and why_unusable(file, dataset.desc))]
    joins = find_joins(dataset, list(filter(is_image_series, files))) if dataset.cleaned else {}
    files = [file for file in files if scan_of(file.entities) not in joins]
    if not any(map(is_image_series, files)):
        raise MissingInput(_why_no_bold(dataset, labels, everything))
    exclusions = read_exclusions(settings.exclude, settings.exclude_file)
    _check_exclusions(exclusions, readable, labels, dataset)
    wanted = _wanted(files, unusable, settings, dataset.desc)
    included = [file for file in wanted if _reason(file, exclusions) is None]
    names = {scan_name(file.entities) for file in included}
    stored = [entities for entities in stored if scan_name(entities) in names]
    tasks = {file.entities["task"] for file in included}
    done = {entities["task"] for entities in stored}
    other_tasks = tasks - done if done and not settings.task_id else set()
    scans = defaultdict(list)
    for file in included:
        if file.entities["task"] not in other_tasks:
            scans[scan_name(file.entities)].append(file)
    if not scans:
        raise NothingMatched("Every selected run is excluded. Shorten --exclude or --exclude-file.")
    offered = {
        name: {Space.of(file.entities) for file in scan if is_image_series(file)} for name, scan in scans.items()
    }
    problems = Problems()
    runs = []
    for name, space in choose_spaces(offered, settings.space, set(map(Space.of, stored))).items():
        with problems.collect():
            bold = [file for file in scans[name] if is_image_series(file) and Space.of(file.entities) == space]
            runs.append(_run(bold, dataset))
    problems.raise_any()
    runs.sort(key=lambda run: natural(run.name))
    applying = [(file, None if file.entities["task"] in other_tasks else _reason(file, exclusions)) for file in wanted]
    passed_over = _passed_over(files, applying, runs, settings)
    return Selection(runs, passed_over, sorted(other_tasks), labels, exclusions, joins)


def _reason(file: BidsFile, exclusions: list[Exclusion]) -> str | None:
    """Give the reason of the first exclusion that covers a file."""
    return next((exclusion.reason for exclusion in exclusions if exclusion.covers(file.entities)), None)


def _passed_over(
    files: list[BidsFile], wanted: list[tuple[BidsFile, str | None]], runs: list[Run], settings: SelectionSettings
) -> list[PassedOver]:
    """Give the scans that are not among the runs. Each of the `wanted` files comes with the reason that excludes it."""
    candidates = [(file, reason or "the task has no participant results", bool(reason)) for file, reason in wanted]
    for file in filter(is_image_series, files):
        reason = outside_selection(file.entities, settings) or "not selected by --bids-filter-file"
        candidates.append((file, reason, False))
    accounted_for = {stem(pick(run.entities, ACQUISITION)) for run in runs}
    scans = []
    for file, reason, excluded in candidates:
        key = stem(pick(file.entities, ACQUISITION))
        if key not in accounted_for:
            accounted_for.add(key)
            entities = {name: file.entities[name] for name in ACQUISITION if name in file.entities}
            scans.append(PassedOver(entities, reason, _both_sides(file), excluded))
    return scans


def _both_sides(file: BidsFile) -> tuple[Path, ...]:
    if not is_image_series(file):
        return ()
    if file.extension == ".func.gii":
        return tuple(file.path.with_name(file.path.name.replace("hemi-L", side)) for side in ("hemi-L", "hemi-R"))
    return (file.path,)


def outside_selection(entities: Mapping[str, str], settings: SelectionSettings) -> str | None:
    """Say which list of labels leaves a scan out, if one does."""
    for key, wanted, flag in (
        ("sub", settings.participant_label, "--participant-label"),
        ("task", settings.task_id, "--task-id"),
        ("ses", settings.session_label, "--session-label"),
    ):
        if wanted and entities.get(key) not in wanted:
            return f"not selected by {flag}"
    return None


def _why_no_bold(dataset: Dataset, labels: list[str], files: list[BidsFile]) -> str:
    for label in labels or ["*"]:
        if advice := other_layout(dataset.fmriprep, label):
            return advice
    for file in filter(is_image_series, files):
        reason = why_unusable(file, dataset.desc)
        return f"{file.path}: cannot be used, since {reason}. No other BOLD series can be used either."
    return (
        f"{dataset.fmriprep}: holds no preprocessed BOLD for {listing(f'sub-{label}' for label in labels)}. "
        "Run fMRIPrep with --level full: the levels minimal and resampling write none."
    )


def _participants(dataset: Dataset, wanted: Sequence[str]) -> list[str]:
    if unknown := [label for label in wanted if not (dataset.fmriprep / f"sub-{label}").is_dir()]:
        advice = other_layout(dataset.fmriprep, unknown[0])
        if not advice and dataset.raw and (dataset.raw / f"sub-{unknown[0]}").is_dir():
            advice = f"sub-{unknown[0]} is in the raw dataset. Run fMRIPrep on them, or leave the label out."
        raise NothingMatched(
            f"--participant-label: {dataset.fmriprep} has no {listing(f'sub-{label}' for label in unknown)}. "
            f"{advice or suggestion(unknown[0], subjects(dataset.fmriprep))}"
        )
    return list(dict.fromkeys(wanted)) or subjects(dataset.fmriprep)


def why_unusable(file: BidsFile, wanted_desc: str) -> str | None:
    """Say why a BOLD series can never be analysed, going by its name."""
    desc = file.entities.get("desc")
    if unknown := [key for key in file.entities if key not in ENTITIES]:
        return f"its name has an entity that is not read ({listing(unknown)})"
    if "task" not in file.entities:
        return "its name has no task"
    if file.entities.get("part", "mag") != "mag":
        return "it is not a magnitude image"
    # fMRIPrep gives its surfaces no desc.
    is_plain_surface = desc is None and file.extension in SURFACE_EXTENSIONS
    if (PREPROCESSED if is_plain_surface else desc) != wanted_desc:
        other = f"desc-{desc}; see --desc" if desc else "no desc"
        return f"only desc-{wanted_desc} series are read, and it has {other}"
    return None


def _is_confounds(file: BidsFile) -> bool:
    return file.entities.get("desc") == "confounds" and file.extension == ".tsv"


def _wanted(files: list[BidsFile], unusable: list[BidsFile], settings: SelectionSettings, desc: str) -> list[BidsFile]:
    """Give the selected BOLD files, and the confounds of scans that fMRIPrep wrote no BOLD for."""
    finished = {stem(pick(file.entities, ACQUISITION)) for file in files if is_image_series(file)}
    files = [
        file
        for file in files
        if is_image_series(file) or (_is_confounds(file) and stem(pick(file.entities, ACQUISITION)) not in finished)
    ]
    for key, wanted, flag in (
        ("task", settings.task_id, "--task-id"),
        ("ses", settings.session_label, "--session-label"),
    ):
        known = sorted({file.entities[key] for file in files if key in file.entities})
        # One participant's job may rightly lack a task or session that others have.
        unknown = [value for value in wanted if value not in known]
        if unknown and (len(unknown) == len(wanted) or not settings.participant_label):
            raise NothingMatched(f"{flag} {unknown[0]} matches no run. {suggestion(unknown[0], known)}")
        files = [file for file in files if not wanted or file.entities.get(key) in wanted]
    query = read_filter(settings.bids_filter_file)
    of_scan = {key: values for key, values in query.items() if key not in _OF_IMAGES}
    files = [file for file in files if passes(file, query if is_image_series(file) else of_scan)]
    if not any(map(is_image_series, files)):
        for file in unusable if query else ():
            if passes(file, query) and (reason := why_unusable(file, desc)):
                raise NothingMatched(
                    f"{settings.bids_filter_file} asks for files such as {file.path.name}, which cannot be used, "
                    f"since {reason}. Take that entity out of the filter."
                )
        raise NothingMatched(
            f"No preprocessed BOLD fits the selection{f' and {settings.bids_filter_file}' if query else ''}. Widen it."
        )
    return files


def _check_exclusions(exclusions: list[Exclusion], files: list[BidsFile], labels: list[str], dataset: Dataset) -> None:
    """Refuse an exclusion that matches nothing, since a misspelt one would keep what it was meant to leave out."""
    for exclusion in exclusions:
        label = exclusion.entities["sub"]
        elsewhere = label not in labels and any((root / f"sub-{label}").is_dir() for root in dataset.links.values())
        has_files = any(file.entities["sub"] == label for file in files)
        if (
            not elsewhere
            and (has_files or label not in labels)
            and not any(exclusion.covers(file.entities) for file in files)
        ):
            name = stem(exclusion.entities)
            known = {
                scan_name(file.entities) if len(exclusion.entities) > 1 else f"sub-{file.entities['sub']}"
                for file in files
            }
            raise BadUsage(f"The exclusion {name} matches no run. {suggestion(name, sorted(known))}")


def _run(bold: list[BidsFile], dataset: Dataset) -> Run:
    """Give a scan's series in one space, with its own mask if it has one, and fMRIPrep's confounds if there are any."""
    bold = [file for file in bold if "echo" not in file.entities] or bold
    bold = [file for file in bold if file.extension == ".dtseries.nii"] or bold
    bold.sort(key=lambda file: file.entities.get("hemi", ""))
    first = bold[0]
    if first.extension == ".func.gii" and len(bold) == 1:
        raise MissingInput(f"{first.path}: the other hemisphere's file is missing. Run fMRIPrep again on this run.")
    if [file.entities.get("hemi") for file in bold] != (["L", "R"] if first.extension == ".func.gii" else [None]):
        raise BadData(
            f"{listing(file.path for file in bold)} are the same scan in the same space. "
            "Choose one with --bids-filter-file, by echo or extension."
        )
    entities = {key: first.entities[key] for key in ENTITIES if key in first.entities and key not in ("hemi", "desc")}
    of_scan = [file for file in dataset.files(first.path.parent) if scan_of(file.entities) == scan_of(entities)]
    upstream = dataset.of_scan(dataset.upstream, entities)
    mask = _mask(of_scan, entities, first.extension) or _mask(upstream, entities, first.extension)
    confounds = _confounds(upstream, entities, dataset) or _confounds(of_scan, entities, dataset)
    return Run(entities, tuple(file.path for file in bold), mask, confounds)


def _mask(files: list[BidsFile], entities: Mapping[str, str], extension: str) -> Path | None:
    masks = [
        file
        for file in files
        if (file.suffix, file.entities.get("desc")) == ("mask", "brain")
        and file.extension in VOLUME_EXTENSIONS
        and Space.of(file.entities) == Space.of(entities)
    ]
    mask = most_specific([file for file in masks if file.extension == extension] or masks, entities)
    return mask.path if mask else None


def _confounds(files: list[BidsFile], entities: Mapping[str, str], dataset: Dataset) -> Path | None:
    tables = [file for file in files if _is_confounds(file) and file.suffix == "timeseries"]
    if dataset.cleaned or len(tables) > 1:  # a later pipeline may have written a table of the same name
        tables = [file for file in tables if is_preprocessing_table(file.path)]
    table = most_specific(tables, entities)
    return table.path if table else None
