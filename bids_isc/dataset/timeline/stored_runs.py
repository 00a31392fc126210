"""Collecting the participant level's results, and refusing those that are unfinished, stale or mixed."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from bids_isc.cautions import Caution, Code, merged_over_runs
from bids_isc.dataset.timeline.earlier_releases import brought_up_to_date
from bids_isc.dataset.timeline.run_tables import Columns, RunContents, checked_offsets, unused_segment_rows
from bids_isc.errors import AppError, BadData, BadUsage, MissingInput, Problems, either, flag, listing
from bids_isc.execution.workers import Workers
from bids_isc.io.images import open_image
from bids_isc.io.names import natural
from bids_isc.io.runs.accounting import Unused, account, unused_cautions
from bids_isc.io.runs.custom_confounds import find_custom
from bids_isc.io.runs.discovery import Run, Selection, discover, outside_selection, scan_name
from bids_isc.io.runs.input_folders import Dataset, locate
from bids_isc.io.user_tables.events import find_events
from bids_isc.io.user_tables.offsets_file import Offset
from bids_isc.io.user_tables.subjects_and_sessions import session_order
from bids_isc.io.writing.records import (
    Record,
    fingerprint,
    is_whole,
    read_record,
    record_paths,
    run_folder,
    stored_runs,
)
from bids_isc.preprocessing.run_plans import SERIES_OPTIONS, STORED_OPTIONS
from bids_isc.preprocessing.saving import PATH_OPTIONS, comparable, records_of
from bids_isc.settings import Settings
from bids_isc.settings.reading import plain_values

_PER_TASK = ("trial_type", "segments_file", "stimulus_column")
_ALIKE_IN_ALL_RUNS = re.compile(r"(?!.*(comp_?cor|cosine|outlier|edge_comp|aroma))", re.IGNORECASE)
_AGAIN = "Run the participant level again"
_FALSE_START = 0.9
"""A run that is left out, and shorter than this share of the next one, may have been broken off and begun again."""


@dataclass(frozen=True)
class StoredRun:
    """A run as the participant level left it."""

    run: Run
    record: Record
    folder: Path
    exclusion: str | None
    """Why it takes no part: the participant level's reason, or a limit on motion."""
    sessions_ordered: bool = True
    """Whether the order of the participant's sessions is known."""
    position: int = 0
    """Its place in the order of scanning, among all of the participant's runs of the task."""
    false_start: bool = False
    """Whether it is excluded, and much shorter than the next run."""
    other_columns: Sequence[Columns] = ()
    """For each segment, what else its events say."""
    offset: Offset = field(default_factory=Offset)
    """What --offsets says of it."""

    @property
    def shift(self) -> int:
        """The volumes by which its response is late, and by which it is moved earlier."""
        return self.offset.volumes(self.record.repetition_time)

    def _files(self, ending: str) -> list[Path]:
        names = [name for name in self.record.files if ending in name and not name.endswith(".json")]
        return [self.folder / name for name in sorted(names)]

    @property
    def series(self) -> list[Path]:
        return self._files("_desc-denoised_bold.")

    @property
    def series_uris(self) -> list[str]:
        """The series' BIDS URIs, within the output dataset."""
        return [f"bids::{(run_folder(Path(), self.run.entities) / path.name).as_posix()}" for path in self.series]

    @property
    def mask(self) -> list[Path]:
        return self._files("_desc-denoised_mask.")


@dataclass(frozen=True)
class AbsentRun:
    """A run that is not selected, of a participant who has others in its task. It keeps its place among them."""

    entities: Mapping[str, str]
    position: int
    excluded: bool
    """Whether an exclusion names it."""
    segments: list[tuple[str, str]] | None
    """The trial type and stimulus of its segments, if they are known."""
    false_start: bool
    """Whether it may have been broken off: it is much shorter than the next run, or was never preprocessed."""

    @property
    def subject(self) -> str:
        return f"sub-{self.entities['sub']}"


@dataclass(frozen=True)
class Catalog:
    """Every selected run, and the job's settings, in which the participant level's options are the stored ones."""

    dataset: Dataset
    runs: list[StoredRun]
    unselected: list[tuple[dict[str, str], str]]
    """The entities of the runs that the user left out, and why."""
    settings: Settings
    cautions: list[Caution]
    absent: Sequence[AbsentRun] = ()
    unused: Sequence[Unused] = ()
    """Every other participant, scan and file that takes no part."""


def locate_inputs(settings: Settings) -> Dataset:
    """Find the datasets. Unless the user says which series to read, they are those that the stored results are of."""
    one_of_each_kind = {
        (run["task"], run.get("space"), run.get("atlas")): run for run in stored_runs(settings.output_dir)
    }
    kinds: dict[str, dict[str, Any]] = {}
    for entities in one_of_each_kind.values():
        scan = {key: value for key, value in entities.items() if key != "hemi"}
        with suppress(AppError):
            if record := read_record(record_paths(settings.output_dir, scan, gifti="hemi" in entities)):
                kind = {name: record.settings[name] for name in SERIES_OPTIONS}
                kinds[repr(kind)] = kind | {"runs_file": kind["runs_file"] and Path(kind["runs_file"])}
    given = [name for name in SERIES_OPTIONS if name in settings.given]
    fitting = [kind for kind in kinds.values() if all(kind[name] == getattr(settings, name) for name in given)]
    if len(fitting) == 1:
        settings = replace(settings, **fitting[0])
    elif not given and fitting and all(kind["parcellation"] or kind["runs_file"] for kind in fitting):
        options = {f"{flag(name)} {kind[name]}" for kind in fitting for name in SERIES_OPTIONS[1:] if kind[name]}
        raise BadUsage(
            f"{settings.output_dir}: holds the results of several kinds of series. Pass {either(sorted(options))}."
        )
    return locate(settings.bids_dir, settings)


def read_catalog(dataset: Dataset, settings: Settings, workers: Workers) -> Catalog:
    """Find the record of every run that fMRIPrep has for the selection."""
    stored = stored_runs(settings.output_dir)
    if not stored:
        raise MissingInput(
            f"{settings.output_dir}: holds no participant results. Run 'bids-isc BIDS_DIR OUTPUT_DIR participant' "
            "first. With --dry-run, it describes the dataset and suggests the options."
        )
    settings = replace(settings, runs_file=dataset.runs_file.path if dataset.runs_file else None)
    selection = discover(dataset, settings, stored)
    problems = Problems()
    runs = []
    unfinished = []
    for run in selection.runs:
        with problems.collect():
            record = read_record(records_of(settings.output_dir, run))
            folder = run_folder(settings.output_dir, run.entities)
            if record and is_whole(record, folder):
                runs.append(StoredRun(run, record, folder, record.exclusion))
            else:
                unfinished.append(run)
    if unfinished:
        problems.add(
            MissingInput(
                f"{settings.output_dir}: has no finished participant results in {unfinished[0].space} for "
                f"{listing(run.name for run in unfinished)}. Run the participant level on them, or leave them out on "
                "purpose with --participant-label or --exclude."
            )
        )
    _check_settings(runs, settings, problems)
    cautions = _check_inputs(runs, dataset, workers, problems)
    problems.raise_any()
    if earlier := [run for run in runs if run.record.censoring_reasons is None]:
        runs = _with_records_of_today(runs, earlier, dataset, settings, workers)
        cautions.append(
            Caution(
                Code.NOTICE,
                f"{len(earlier)} run(s) were stored by an earlier release, and were checked against their inputs. "
                "Once the participant level has run again, that takes no more time.",
            )
        )
    catalog = catalog_of(dataset, settings, selection, runs, stored)
    return replace(catalog, cautions=[*cautions, *catalog.cautions])


def catalog_of(
    dataset: Dataset,
    settings: Settings,
    selection: Selection,
    runs: Sequence[StoredRun],
    stored: Sequence[Mapping[str, str]],
) -> Catalog:
    """Apply the limits on motion and the offsets to the selected runs, and put them in the order of scanning.

    `stored` are the entities of all runs that have a record, selected or not.
    """
    runs = _without_too_much_motion(runs, settings)
    unused = account(dataset, settings, selection, stored)
    runs, absent = _in_order_of_scanning(runs, selection, unused, dataset, settings)
    cautions = [*_about_cleaning(runs), *selection.cautions]
    for label in dataset.participants:
        if label not in selection.labels:
            unused.append(Unused(f"sub-{label}", str(outside_selection({"sub": label}, settings)), expected=True))
    cautions += unused_cautions(unused)
    if selection.other_tasks:
        cautions.append(
            Caution(
                Code.NOTICE,
                "Not analysed, for lack of participant results: "
                f"{listing(f'task-{task}' for task in selection.other_tasks)}.",
            )
        )
    cautions += unused_segment_rows([run.record for run in runs], stored)
    if settings.offsets:
        offsets, of_offsets = checked_offsets(settings.offsets, [(run.run, run.record) for run in runs], stored)
        runs = [replace(run, offset=offset) for run, offset in zip(runs, offsets, strict=True)]
        cautions += of_offsets
    return Catalog(dataset, runs, selection.left_out, _completed(settings, runs), cautions, absent, unused)


def _in_order_of_scanning(
    runs: Sequence[StoredRun], selection: Selection, unused: Sequence[Unused], dataset: Dataset, settings: Settings
) -> tuple[list[StoredRun], list[AbsentRun]]:
    """Number each participant's runs of a task, those that are left out among them, and read what they showed."""
    stored = {run.run.name: run for run in runs}
    passed_over = {scan_name(scan.entities): scan for scan in selection.passed_over}
    series = {name: scan.bold for name, scan in passed_over.items()} | {run.run.name: run.run.bold for run in runs}
    scans: dict[tuple[str, str], list[Mapping[str, str]]] = defaultdict(list)
    for run in runs:
        scans[run.run.entities["sub"], run.run.entities["task"]].append(run.run.entities)
    options_of = {run.run.entities["task"]: run.record.settings for run in runs}
    siblings = {task: tasks for tasks in settings.joined.values() for task in tasks}
    selected_tasks = set(scans)
    for other in filter(
        None, [*(scan.entities for scan in selection.passed_over), *(item.lost_scan for item in unused)]
    ):
        label, task = other["sub"], other["task"]
        if task in options_of and any((label, sibling) in selected_tasks for sibling in siblings.get(task, [task])):
            scans[label, task].append(other)
    contents = RunContents(dataset)
    ordered = []
    absent = []
    for (label, task), of_task in scans.items():
        selected = {entities.get("ses", "") for entities in of_task if scan_name(entities) in stored}
        sessions, known = _sessions(dataset, f"sub-{label}", selected, {scan.get("ses", "") for scan in of_task})
        of_task.sort(key=lambda scan: (sessions.index(scan.get("ses", "")), natural(scan.get("run", "1"))))
        names = [scan_name(entities) for entities in of_task]
        for position, (name, entities) in enumerate(zip(names, of_task, strict=True)):
            following = series.get(names[position + 1], ()) if position + 1 < len(names) else ()
            if name in stored:
                run = stored[name]
                false_start = bool(run.exclusion) and _much_shorter(series[name], following)
                columns = contents.other_columns(entities, run.record)
                ordered.append(
                    replace(
                        run, sessions_ordered=known, position=position, false_start=false_start, other_columns=columns
                    )
                )
            else:
                excluded = name in passed_over and passed_over[name].excluded
                false_start = not series.get(name) or _much_shorter(series[name], following)
                absent.append(
                    AbsentRun(entities, position, excluded, contents.segments(entities, options_of[task]), false_start)
                )
    return ordered, absent


def _sessions(dataset: Dataset, subject: str, selected: set[str], scanned: set[str]) -> tuple[list[str], bool]:
    """Put the scanned sessions in order, and tell whether the order of the selected ones is known."""
    order = session_order(dataset, subject, scanned) or session_order(dataset, subject, selected)
    return [*(order or []), *sorted(scanned.difference(order or []), key=natural)], order is not None


def _much_shorter(bold: Sequence[Path], following: Sequence[Path]) -> bool:
    """Compare two runs' lengths. A run that is left out need not be readable."""
    with suppress(AppError):
        return bool(following) and open_image(bold).n_volumes < _FALSE_START * open_image(following).n_volumes
    return False


def _with_records_of_today(
    runs: Sequence[StoredRun], earlier: Sequence[StoredRun], dataset: Dataset, settings: Settings, workers: Workers
) -> list[StoredRun]:
    def check(stored: StoredRun) -> Record:
        return brought_up_to_date(stored.record, stored.run, dataset, _completed(settings, [stored]))

    task_bytes = max(open_image(run.series).reading_bytes if run.series else 0 for run in earlier)
    checked = replace(workers, client=None).map(check, earlier, label="Checking earlier results", task_bytes=task_bytes)
    records = {run.run.name: record for run, record in zip(earlier, checked, strict=True)}
    return [replace(run, record=records.get(run.run.name, run.record)) for run in runs]


def _without_too_much_motion(runs: Sequence[StoredRun], settings: Settings) -> list[StoredRun]:
    problems = Problems()
    judged = []
    for run in runs:
        with problems.collect():
            exclusion = run.record.exclusion or _too_much_motion(run.run, run.record, settings)
            judged.append(replace(run, exclusion=exclusion))
    problems.raise_any()
    return judged


def _too_much_motion(run: Run, record: Record, settings: Settings) -> str | None:
    share = len(record.censored_volumes) / sum(segment.volumes for segment in record.segments)
    motion = record.mean_framewise_displacement
    if share > settings.max_censored:
        return f"{share:.0%} of its volumes are censored, more than --max-censored {settings.max_censored:g}"
    if settings.max_mean_fd and motion is None:
        raise BadData(
            f"--max-mean-fd: the confounds of {run.name} hold no motion. Drop the option, or --exclude the run."
        )
    if motion is not None and 0 < settings.max_mean_fd < motion:
        return f"its mean framewise displacement is {motion:.2f} mm, more than --max-mean-fd {settings.max_mean_fd:g}"
    return None


def _shown(value: Any) -> str:
    return (" ".join(map(str, value)) or "none") if isinstance(value, list) else str(value)


def _check_settings(runs: Sequence[StoredRun], settings: Settings, problems: Problems) -> None:
    given = comparable(plain_values(settings, STORED_OPTIONS))
    stored = [comparable(run.record.settings) for run in runs]
    for name in STORED_OPTIONS:
        users: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        for run, values in zip(runs, stored, strict=True):
            users[run.run.entities["task"] if name in _PER_TASK else ""][_shown(values[name])].append(run.run.name)
        for variants in (variants for variants in users.values() if len(variants) > 1):
            mixed = "; ".join(f"{value} for {listing(names, 3)}" for value, names in variants.items())
            problems.add(BadData(f"The participant results mix values of {flag(name)}: {mixed}. {_AGAIN} with one."))
        contrary = [run for run, values in zip(runs, stored, strict=True) if values[name] != given[name]]
        if name in settings.given and (contrary := contrary or _made_from_other_file(runs, settings, name)):
            problems.add(
                BadUsage(
                    f"{flag(name)} {_shown(plain_values(settings, [name])[name])} contradicts the stored results, "
                    f"which were made with {_shown(contrary[0].record.settings[name])}. Drop the option. "
                    f"Or {_AGAIN.lower()} with it."
                )
            )


def _made_from_other_file(runs: Sequence[StoredRun], settings: Settings, name: str) -> list[StoredRun]:
    """Give the runs that never read what a path option names. A file that has moved is recognised by its content."""
    # A table of runs is compared row by row, with the other inputs.
    path = getattr(settings, name) if name in PATH_OPTIONS and name != "runs_file" else None
    others = [run for run in runs if path and run.record.settings[name] != str(path)]
    if not path or not others:
        return []
    contents = {fingerprint(file) for file in (path.rglob("*.[tc]sv") if path.is_dir() else [path])}
    return [run for run in others if not contents & set(run.record.inputs.values())]


def _check_inputs(runs: Sequence[StoredRun], dataset: Dataset, workers: Workers, problems: Problems) -> list[Caution]:
    task = partial(_compare_inputs, dataset=dataset)
    outcomes = list(replace(workers, client=None).map(task, runs, label="Checking results"))
    for run, (changed, _) in zip(runs, outcomes, strict=True):
        if changed:
            problems.add(
                BadData(f"The results of {run.run.name} are stale: {listing(changed)} changed since. {_AGAIN}.")
            )
    gone = sorted({uri for _, absent in outcomes for uri in absent})
    if not gone:
        return []
    return [Caution(Code.NOTICE, f"Inputs that are gone could not be checked for changes: {listing(gone)}.")]


def _compare_inputs(stored: StoredRun, dataset: Dataset) -> tuple[list[Path], list[str]]:
    """Give the inputs that differ from what the record says, and the URIs of those that cannot be read."""
    changed = []
    absent = []
    for uri, digest in stored.record.inputs.items():
        try:
            if (path := dataset.resolve(uri)) is None:
                absent.append(uri)
            elif fingerprint(path) != digest:
                changed.append(path)
        except MissingInput:
            absent.append(uri)
    current: list[Path | None] = list(stored.run.bold)
    # Earlier releases could take another table for that of a cleaned series. `brought_up_to_date` sees if it matters.
    if stored.record.censoring_reasons is not None or not dataset.cleaned:
        current.append(stored.run.confounds)
    if stored.record.settings["trial_type"] and not stored.record.settings["segments_file"]:
        current.append(find_events(dataset, stored.run.entities))
    if (folder := stored.record.settings["custom_confounds"]) and Path(folder).is_dir():
        with suppress(MissingInput):
            current += find_custom(Path(folder), stored.run)
    if dataset.runs_file and (row := dataset.row_of(stored.run.entities)):
        current.append(row.mask)
        changed += [dataset.runs_file.path] if row.summary != stored.record.listed_as else []
    return changed + [path for path in current if path and not _was_read(path, stored.record, dataset)], absent


def _was_read(path: Path, record: Record, dataset: Dataset) -> bool:
    """Tell whether a file is among a run's inputs. One that has moved is recognised by its content."""
    if dataset.uri(path) in record.inputs:
        return True
    with suppress(MissingInput):
        return fingerprint(path) in record.inputs.values()
    return False


def _completed(settings: Settings, runs: Sequence[StoredRun]) -> Settings:
    """Give the settings, with the participant level's where all runs agree on them."""
    values: dict[str, Any] = {}
    for name in STORED_OPTIONS:
        first = runs[0].record.settings[name]
        if all(_same(run.record.settings[name], first) for run in runs):
            values[name] = (
                Path(first) if name in PATH_OPTIONS and first else tuple(first) if isinstance(first, list) else first
            )
    spaces = {run.run.space for run in runs}
    space = spaces.pop() if len(spaces) == 1 else spaces.pop().template
    values["runs_file"] = settings.runs_file  # It may have moved since.
    return replace(settings, **values, space=str(space) if space.space else None)


def _same(first: Any, second: Any) -> bool:
    return set(first) == set(second) if isinstance(first, list) else bool(first == second)


def _about_cleaning(runs: Sequence[StoredRun]) -> list[Caution]:
    stored = [caution.about(run.run.name) for run in runs if not run.exclusion for caution in run.record.cautions]
    cautions = merged_over_runs(stored, len(runs))
    for task in sorted({run.run.entities["task"] for run in runs}):
        used = [run for run in runs if run.run.entities["task"] == task and not run.exclusion]
        regressors = {run.run.name: set(filter(_ALIKE_IN_ALL_RUNS.match, run.record.regressors)) for run in used}
        everything = set().union(*regressors.values())
        if lacking := {name: everything - of_runs for name, of_runs in regressors.items() if of_runs != everything}:
            absent = sorted(set().union(*lacking.values()), key=natural)
            some = "" if all(len(names) == len(absent) for names in lacking.values()) else "all "
            cautions.append(
                Caution(
                    Code.PREPROCESSING,
                    f"{', '.join(absent)} were regressed out of some runs, but not {some}of {', '.join(lacking)}.",
                )
            )
    return cautions
