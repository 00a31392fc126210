"""What --dry-run says about a dataset that has no results yet: its tasks and tables, and the commands that fit."""

from __future__ import annotations

import shlex
import statistics
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bids_isc.errors import AppError, flag, listing
from bids_isc.io.runs.discovery import Run
from bids_isc.io.runs.input_folders import FMRIPREP, Dataset, variants
from bids_isc.io.runs.timing import same_tr
from bids_isc.io.user_tables import events, stimuli
from bids_isc.io.user_tables.participant_tables import ParticipantTables
from bids_isc.settings import OPTIONS, Settings
from bids_isc.settings.participant_options import STIMULUS_COLUMN
from bids_isc.settings.reading import plain_values
from bids_isc.workflows.survey import TaskSurvey, survey

_MOST_TASKS = 24
_MOST_TYPES = 4
_MOST_COLUMNS = 8
_NOT_REPEATED = ("dry_run", "debug", "config_file", "task_id")

_Options = dict[str, Any]


def guide(dataset: Dataset, runs: Sequence[Run], settings: Settings) -> Iterator[str]:
    """Yield about a screen of lines, which ends with the commands."""
    tasks = survey(dataset, runs, settings)
    if not tasks:
        return
    yield f"{len({run.subject for run in runs})} participant(s) and {len(tasks)} task(s) in {runs[0].space}:"
    yield from _task_table(tasks)
    yield from _tables(dataset, runs)
    yield from _other_series(dataset, settings)
    yield from _remarks(tasks)
    usable = [task for task in tasks if not task.obstacle]
    if usable:
        yield "Commands that fit. Check them against what you know of the study; --dry-run shows what each would use:"
        yield from (f"  {command}" for command in _commands(usable, tasks, dataset, settings))
    else:
        yield "No task can be lined up as it is. The manual's recipes show how to write a --segments-file."


def lacks_confounds(dataset: Dataset, runs: Sequence[Run]) -> bool:
    """Tell whether the series come from a pipeline that writes no confounds tables, so that the default fails."""
    return not (dataset.cleaned or FMRIPREP in dataset.pipelines or any(run.confounds for run in runs))


def _span(values: Collection[float]) -> str:
    return f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"


def _task_table(tasks: Sequence[TaskSurvey]) -> Iterator[str]:
    rows = [("task", "participants", "runs each", "length of a run", "events")]
    for task in tasks[:_MOST_TASKS]:
        runs_each = Counter(scan.run.subject for scan in task.scans).values()
        volumes = _span([scan.clock.n_volumes for scan in task.scans])
        length = f"{volumes} volumes of {_span([scan.clock.tr for scan in task.scans])} s"
        rows.append((task.task, str(len(task.participants)), _span(runs_each), length, _events(task)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
    if len(tasks) > _MOST_TASKS:
        yield f"  and {len(tasks) - _MOST_TASKS} more; --task-id shows them"


def _events(task: TaskSurvey) -> str:
    """Name the trial types that take the most time, each with its usual duration, and the further columns."""
    tables = [scan.events for scan in task.scans if scan.events]
    durations = defaultdict(list)
    for table in tables:
        for name, seconds in zip(table.optional("trial_type"), table.numbers("duration"), strict=True):
            durations[name or "no trial type"].append(np.nan_to_num(seconds))
    names = sorted(durations, key=lambda name: -sum(durations[name]))
    types = listing((f"{name} ({statistics.median(durations[name]):.4g} s)" for name in names), _MOST_TYPES)
    columns = dict.fromkeys(column for table in tables for column in events.other_columns(table))
    return (types or "none") + (f"; columns {listing(columns, _MOST_TYPES)}" if columns else "")


def _tables(dataset: Dataset, runs: Sequence[Run]) -> Iterator[str]:
    by_subject = defaultdict(list)
    for run in runs:
        by_subject[run.subject].append(run.entities)
    try:
        columns = ParticipantTables(dataset, by_subject).columns()
    except AppError as error:
        yield f"The tables of groups and scores cannot be read. {error}"
        return
    yield "Columns for --groups, --covariates and --model:" + ("" if columns else " none; see --participants-file")
    for kind, names in columns.items():
        yield f"  {kind}: {listing(names, _MOST_COLUMNS)}"


def _other_series(dataset: Dataset, settings: Settings) -> Iterator[str]:
    available = variants(settings.fmriprep_dir or settings.bids_dir)
    others = [f"{desc} ({root.name})" for root, descs in available.items() for desc in descs if desc != dataset.desc]
    if others:
        yield f"Other series, for --desc: {listing(others)}"


def _remarks(tasks: Sequence[TaskSurvey]) -> Iterator[str]:
    left_out = defaultdict(list)
    for task in tasks:
        if task.obstacle:
            left_out[task.obstacle].append(task.task)
        else:
            yield from (f"{task.task}: {remark}." for remark in task.remarks)
    for obstacle, names in left_out.items():
        yield f"Left out below: {listing(names)} ({obstacle})."


def _commands(
    usable: Sequence[TaskSurvey], tasks: Sequence[TaskSurvey], dataset: Dataset, settings: Settings
) -> Iterator[str]:
    """Give a participant command for each set of tasks that are cut alike, and then those of the group level."""
    given = plain_values(settings, [name for name in OPTIONS if name in settings.given and name not in _NOT_REPEATED])

    def command(level: str, chosen: Sequence[TaskSurvey], options: _Options, *, named: bool) -> str:
        selection = {
            "task_id": [task.task for task in chosen] if named or settings.task_id else [],
            "exclude": [*settings.exclude, *(name for task in chosen for name in task.exclusions)],
        }
        return _command_line(settings, level, options | given | selection)

    cut_alike = defaultdict(list)
    for task in usable:
        cut_alike[task.trial_types, task.stimulus_column].append(task)
    for (trial_types, column), alike in cut_alike.items():
        cutting = {"trial_type": list(trial_types), "stimulus_column": None if column == STIMULUS_COLUMN else column}
        yield command("participant", alike, cutting | _for_all_runs(usable, dataset), named=len(alike) < len(tasks))
    shared = [task for task in usable if not task.several_stimuli]
    varied = [task for task in usable if task.several_stimuli]
    if shared:
        joins = stimuli.likely_parts({task.task: task.participants for task in shared}, [task.task for task in tasks])
        yield command("group", shared, {"join_tasks": joins}, named=bool(varied))
    if varied:
        splitting = {"name": "stimuli" if shared else None, "split_by": ["stimulus"]}
        yield command("group", varied, splitting, named=bool(shared))


def _for_all_runs(tasks: Sequence[TaskSurvey], dataset: Dataset) -> _Options:
    """Choose the options of cleaning, which must be the same for every task."""
    options: _Options = {}
    scans = [scan for task in tasks for scan in task.scans]
    if lacks_confounds(dataset, [scan.run for scan in scans]):
        options["confounds"] = "none"
    for task in tasks:
        usual = task.scans[0].clock.tr
        if not all(same_tr(scan.clock.tr, usual, scan.clock.n_volumes) for scan in task.scans):
            options["interpolate_tr"] = max(scan.clock.tr for scan in scans)
    return options


def _command_line(settings: Settings, level: str, options: Mapping[str, Any]) -> str:
    words = ["bids-isc", str(settings.bids_dir), str(settings.output_dir), level]
    for name, value in options.items():
        if value is True:
            words.append(flag(name))
        elif value is not None and value is not False and value != []:
            words += [flag(name), *map(str, value if isinstance(value, list) else [value])]
    return shlex.join(words)
