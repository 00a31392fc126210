"""Select the runs to analyse. No series is opened, and only the folders of the chosen participants are listed.

The candidates are a derivative's images, its regional series, or the rows of a table of runs. From there on, all three
go through the same selection.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_isc.cautions import Caution
from bids_isc.errors import BadData, BadUsage, MissingInput, NothingMatched, Problems, listing, suggestion
from bids_isc.io.names import (
    ACQUISITION,
    KNOWN,
    SPATIAL,
    VOLUME_EXTENSIONS,
    BidsFile,
    further_entities,
    is_image_series,
    is_regional,
    most_specific,
    natural,
    parcellation_of,
    pick,
    stem,
)
from bids_isc.io.runs.confounds import is_preprocessing_table
from bids_isc.io.runs.input_folders import Dataset, data_folders, other_layout, other_series
from bids_isc.io.runs.joins import find_joins, scan_of
from bids_isc.io.runs.selection import Exclusion, passes, read_exclusions, read_filter
from bids_isc.io.runs.spaces import Space, choose_spaces
from bids_isc.io.runs.versions import choose_versions, mixed_versions
from bids_isc.io.user_tables.subjects_and_sessions import same_label
from bids_isc.settings.job_options import PREPROCESSED, SelectionSettings

_OF_IMAGES = ("suffix", "extension", "desc", "hemi", "echo", *SPATIAL)
"""Entities of a filter that a confounds table cannot be expected to share."""


@dataclass(frozen=True)
class Run:
    """One scan's series in the chosen space."""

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
    query: dict[str, list[Any]]
    """The filter of --bids-filter-file."""
    cautions: list[Caution]

    @property
    def left_out(self) -> list[tuple[dict[str, str], str]]:
        """The entities of the excluded runs, with the reasons."""
        return [(scan.entities, scan.reason) for scan in self.passed_over if scan.excluded]


def scan_name(entities: Mapping[str, str]) -> str:
    """Return a scan's name for messages, such as sub-01_task-film_run-2."""
    return stem({key: entities[key] for key in ACQUISITION if key in entities})


def discover(dataset: Dataset, settings: SelectionSettings, stored: Sequence[Mapping[str, str]] = ()) -> Selection:
    """Select runs. Unless the settings name them, tasks and spaces are those of the selected `stored` runs."""
    labels = _participants(dataset, settings.participant_label)
    everything = _files_of(dataset, labels)
    offered_series = [file for file in everything if is_series(file, dataset)]
    unusable = [file for file in offered_series if why_unusable(file, dataset)]
    series = [file for file in offered_series if not why_unusable(file, dataset)]
    joins = find_joins(dataset, series) if dataset.cleaned else {}
    series = [file for file in series if scan_of(file.entities) not in joins]
    if not series:
        raise MissingInput(_why_no_series(dataset, labels, unusable))
    exclusions = read_exclusions(settings.exclude, settings.exclude_file)
    _check_exclusions(exclusions, everything, labels, dataset)
    query = read_filter(settings.bids_filter_file, {key for file in series for key in further_entities(file.entities)})
    tables = [file for file in everything if _is_confounds(file) and scan_of(file.entities) not in joins]
    wanted = _wanted(series, tables, unusable, query, settings, dataset)
    included = [file for file in wanted if _reason(file, exclusions) is None]
    names = {scan_name(file.entities) for file in included}
    atlases = {file.entities.get("atlas") for file in included if not _is_confounds(file)}
    stored = [entities for entities in stored if scan_name(entities) in names and entities.get("atlas") in atlases]
    tasks = {file.entities["task"] for file in included}
    done = {entities["task"] for entities in stored}
    other_tasks = tasks - done if done and not settings.task_id else set()
    scans: dict[str, list[BidsFile]] = defaultdict(list)
    for file in included:
        if file.entities["task"] not in other_tasks:
            scans[scan_name(file.entities)] += [] if _is_confounds(file) else [file]
    if not scans:
        raise NothingMatched("Every selected run is excluded. Shorten --exclude or --exclude-file.")
    offered = {name: {Space.of(file.entities) for file in files} for name, files in scans.items()}
    regional = is_regional(series[0].path)
    spaces = choose_spaces(offered, settings.space, set(map(Space.of, stored)), regional=regional)
    in_space = {name: [file for file in scans[name] if Space.of(file.entities) == spaces[name]] for name in spaces}
    problems = Problems()
    runs = []
    for files in choose_versions(in_space, stored):
        with problems.collect():
            runs.append(_run(files, dataset))
    problems.raise_any()
    runs.sort(key=lambda run: natural(run.name))
    applying = [(file, None if file.entities["task"] in other_tasks else _reason(file, exclusions)) for file in wanted]
    passed_over = _passed_over(series, applying, runs, settings)
    cautions = [
        *(dataset.runs_file.cautions if dataset.runs_file else ()),
        *mixed_versions({run.name: run.entities for run in runs}),
    ]
    return Selection(runs, passed_over, sorted(other_tasks), labels, exclusions, joins, query, cautions)


def _files_of(dataset: Dataset, labels: Sequence[str]) -> list[BidsFile]:
    """List these participants' functional files. Regional series get the entity atlas, even if their names say seg."""
    if dataset.runs_file:
        chosen = set(labels)
        return [file for file in dataset.runs_file.files if file.entities["sub"] in chosen]
    return [
        with_atlas_entity(file)
        for label in labels
        for folder in data_folders(dataset.fmriprep, label)
        for file in dataset.files(folder)
        if file.entities.get("sub") == label and "task" in file.entities
    ]


def with_atlas_entity(file: BidsFile) -> BidsFile:
    """Replace the entity seg of a regional series by atlas. Any other file stays as it is."""
    if label := parcellation_of(file):
        entities = {key: value for key, value in file.entities.items() if key != "seg"}
        return replace(file, entities=entities | {"atlas": label})
    return file


def is_series(file: BidsFile, dataset: Dataset) -> bool:
    """Tell whether a file is a series of the kind that is read: listed, of the parcellation, or else an image."""
    if dataset.runs_file:
        return True
    return parcellation_of(file) == dataset.parcellation if dataset.parcellation else is_image_series(file)


def _reason(file: BidsFile, exclusions: list[Exclusion]) -> str | None:
    """Return the reason of the first exclusion that covers a file."""
    return next((exclusion.reason for exclusion in exclusions if exclusion.covers(file.entities)), None)


def _passed_over(
    series: list[BidsFile], wanted: list[tuple[BidsFile, str | None]], runs: list[Run], settings: SelectionSettings
) -> list[PassedOver]:
    """Give the scans that are not among the runs. Each of the `wanted` files comes with the reason that excludes it."""
    candidates = [(file, reason or "the task has no participant results", bool(reason)) for file, reason in wanted]
    for file in series:
        reason = outside_selection(file.entities, settings) or "not selected by --bids-filter-file"
        candidates.append((file, reason, False))
    accounted_for = {stem(pick(run.entities, ACQUISITION)) for run in runs}
    scans = []
    for file, reason, excluded in candidates:
        key = stem(pick(file.entities, ACQUISITION))
        if key not in accounted_for:
            accounted_for.add(key)
            entities = {name: file.entities[name] for name in ACQUISITION if name in file.entities}
            scans.append(PassedOver(entities, reason, _both_sides(file, series), excluded))
    return scans


def _both_sides(file: BidsFile, series: list[BidsFile]) -> tuple[Path, ...]:
    """Return the paths of the series that a file belongs to: none for a confounds table, and two for a hemisphere."""
    if _is_confounds(file):
        return ()
    if "hemi" not in file.entities:
        return (file.path,)
    sides = [file.entities | {"hemi": side} for side in "LR"]
    paths = tuple(other.path for side in sides for other in series if other.entities == side)
    return paths if len(paths) == len(sides) else ()


def outside_selection(entities: Mapping[str, str], settings: SelectionSettings) -> str | None:
    """Say which list of labels leaves a scan out, if one does."""
    for key, wanted, flag in (
        ("sub", settings.participant_label, "--participant-label"),
        ("task", settings.task_id, "--task-id"),
        ("ses", settings.session_label, "--session-label"),
    ):
        if wanted and not _is_among(key, entities.get(key), wanted):
            return f"not selected by {flag}"
    return None


def _is_among(key: str, label: str | None, labels: Sequence[str]) -> bool:
    """Tell whether a label is one of these. Sessions are compared as for --split-by, so that 2 is also 02."""
    if key == "ses" and label is not None:
        return any(same_label(key, label, other) for other in labels)
    return label in labels


def _why_no_series(dataset: Dataset, labels: list[str], unusable: list[BidsFile]) -> str:
    for label in labels or ["*"]:
        if advice := other_layout(dataset.fmriprep, label):
            return advice
    if unusable:
        reason = why_unusable(unusable[0], dataset)
        cause = f"{unusable[0].path}: cannot be used, since {reason}. No other series can be used either."
    elif dataset.parcellation:
        cause = f"{dataset.fmriprep}: holds no series of {dataset.source} for {_subjects(labels)}."
    else:
        cause = (
            f"{dataset.fmriprep}: holds no preprocessed BOLD for {_subjects(labels)}. "
            "Run fMRIPrep with --level full: the levels minimal and resampling write none."
        )
    top = dataset.raw if dataset.raw and dataset.fmriprep.is_relative_to(dataset.raw) else dataset.fmriprep
    return f"{cause} {other_series(top)}"


def _subjects(labels: Sequence[str]) -> str:
    return listing(f"sub-{label}" for label in labels)


def _participants(dataset: Dataset, wanted: Sequence[str]) -> list[str]:
    unknown = [label for label in wanted if label not in dataset.participants]
    if not unknown:
        return list(dict.fromkeys(wanted)) or dataset.participants
    advice = None if dataset.runs_file else other_layout(dataset.fmriprep, unknown[0])
    if not (advice or dataset.runs_file) and dataset.raw and (dataset.raw / f"sub-{unknown[0]}").is_dir():
        advice = f"sub-{unknown[0]} is in the raw dataset. Run fMRIPrep on them, or leave the label out."
    raise NothingMatched(
        f"--participant-label: {dataset.runs_file.path if dataset.runs_file else dataset.fmriprep} has no "
        f"{_subjects(unknown)}. {advice or suggestion(unknown[0], dataset.participants)}"
    )


def why_unusable(file: BidsFile, dataset: Dataset) -> str | None:
    """Say why a series can never be analysed, going by its name."""
    if dataset.runs_file:
        return None
    if "task" not in file.entities:
        return "its name has no task"
    if file.entities.get("part", "mag") != "mag":
        return "it is not a magnitude image"
    desc = file.entities.get("desc")
    # fMRIPrep gives its surfaces no desc, and XCP-D gives none to its regional series.
    needs_none = desc is None and file.extension not in VOLUME_EXTENSIONS
    if (PREPROCESSED if needs_none else desc) != dataset.desc:
        other = f"desc-{desc}; see --desc" if desc else "no desc"
        return f"only desc-{dataset.desc} series are read, and it has {other}"
    return None


def _is_confounds(file: BidsFile) -> bool:
    return file.entities.get("desc") == "confounds" and file.extension == ".tsv"


def _wanted(
    series: list[BidsFile],
    tables: list[BidsFile],
    unusable: list[BidsFile],
    query: dict[str, list[Any]],
    settings: SelectionSettings,
    dataset: Dataset,
) -> list[BidsFile]:
    """Return the selected series, and the confounds `tables` of the selected scans that have no series."""
    finished = {scan_of(file.entities) for file in series}
    files = [*series, *(file for file in tables if scan_of(file.entities) not in finished)]
    for key, wanted, flag in (
        ("task", settings.task_id, "--task-id"),
        ("ses", settings.session_label, "--session-label"),
    ):
        known = sorted({file.entities[key] for file in files if key in file.entities})
        # One participant's job may rightly lack a task or session that others have.
        unknown = [value for value in wanted if not _is_among(key, value, known)]
        if unknown and (len(unknown) == len(wanted) or not settings.participant_label):
            raise NothingMatched(f"{flag} {unknown[0]} matches no run. {suggestion(unknown[0], known)}")
        files = [file for file in files if not wanted or _is_among(key, file.entities.get(key), wanted)]
    further = {key for file in series for key in further_entities(file.entities)}
    of_scan = {key: values for key, values in query.items() if key not in (*_OF_IMAGES, *further)}
    files = [file for file in files if passes(file, of_scan if _is_confounds(file) else query)]
    if all(map(_is_confounds, files)):
        for file in unusable if query else ():
            if passes(file, query) and (reason := why_unusable(file, dataset)):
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
        has_folder = any((root / f"sub-{label}").is_dir() for root in dataset.links.values())
        elsewhere = label not in labels and (has_folder or label in dataset.participants)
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
    bold = [file for file in bold if file.extension in (".dtseries.nii", ".tsv")] or bold
    bold.sort(key=lambda file: file.entities.get("hemi", ""))
    first = bold[0]
    if first.extension == ".func.gii" and len(bold) == 1:
        raise MissingInput(f"{first.path}: the other hemisphere's file is missing. Run fMRIPrep again on this run.")
    if [file.entities.get("hemi") for file in bold] != (["L", "R"] if first.extension == ".func.gii" else [None]):
        raise BadData(
            f"{listing(file.path for file in bold)} are the same scan in the same space. "
            "Choose one with --bids-filter-file, by echo or extension."
        )
    keys = [key for key in (*KNOWN, *further_entities(first.entities)) if key not in ("hemi", "desc")]
    entities = {key: first.entities[key] for key in keys if key in first.entities}
    paths = tuple(file.path for file in bold)
    if row := dataset.row_of(entities):
        return Run(entities, paths, row.mask, row.confounds)
    of_scan = [file for file in dataset.files(first.path.parent) if scan_of(file.entities) == scan_of(entities)]
    upstream = dataset.of_scan(dataset.upstream, entities)
    mask = None
    if not dataset.parcellation:
        mask = _mask(of_scan, entities, first.extension) or _mask(upstream, entities, first.extension)
    confounds = _confounds(upstream, entities, dataset) or _confounds(of_scan, entities, dataset)
    return Run(entities, paths, mask, confounds)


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
