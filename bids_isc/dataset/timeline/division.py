"""Dividing the stored segments among conditions: by task, and by trial type or stimulus where the user asks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath

from bids_isc.dataset.timeline.matching import Occurrence, is_stimulus, occurrences, stimulus_key
from bids_isc.dataset.timeline.stored_runs import Catalog
from bids_isc.errors import BadUsage, NothingMatched, listing, suggestion
from bids_isc.io.names import natural
from bids_isc.io.writing.output_names import labels


def divide(catalog: Catalog) -> list[tuple[str, dict[str, str], list[Occurrence]]]:
    """Give the occurrences of each condition, with its name and entities."""
    settings = catalog.settings
    tasks = _condition_of_each_task(catalog)
    divided = [
        item
        for task in tasks
        for item in occurrences([run for run in catalog.runs if run.run.entities["task"] == task])
    ]
    for wanted in settings.stimulus:
        if not any(is_stimulus(item, wanted) for item in divided):
            known = sorted({item.stimulus for item in divided if item.stimulus})
            raise NothingMatched(f"--stimulus {wanted} matches no segment. {suggestion(wanted, known)}")
    divided = [
        item for item in divided if not settings.stimulus or any(is_stimulus(item, name) for name in settings.stimulus)
    ]
    split = set(settings.split_by)
    if settings.contrast and not {name.removeprefix("task-") for name in settings.contrast} <= set(tasks.values()):
        types = {(item.segment.trial_type or "").casefold() for item in divided}
        split.add("trial-type" if any(name.casefold() in types for name in settings.contrast) else "stimulus")
    groups: dict[tuple[str, str], list[Occurrence]] = defaultdict(list)
    spellings: dict[str, str] = {}
    for item in divided:
        words = [
            item.segment.trial_type if "trial-type" in split else None,
            item.stimulus if "stimulus" in split else None,
        ]
        part = " ".join(filter(None, words))
        groups[tasks[item.task], spellings.setdefault(stimulus_key(part), part)].append(item)
    keys = _contrasted(settings.contrast, groups) if settings.contrast else sorted(groups)
    short = {part: PurePosixPath(part).stem if "stimulus" in split else part for _, part in keys}
    short = short if len(set(short.values())) == len(short) else {part: part for part in short}
    names = labels(short.values())
    parts = [part for _, part in keys]
    return [
        (
            part if part and parts.count(part) == 1 else f"{task} {part}".strip(),
            {"task": task} | ({"cond": names[short[part]]} if part else {}),
            groups[task, part],
        )
        for task, part in keys
    ]


def _condition_of_each_task(catalog: Catalog) -> dict[str, str]:
    """Map each task to the name that it is analysed under. The parts of a joined condition come in their order."""
    settings = catalog.settings
    tasks = sorted({run.run.entities["task"] for run in catalog.runs}, key=natural)
    joined: dict[str, str] = {}
    for name, parts in settings.joined.items():
        if settings.task_id and set(parts).isdisjoint(settings.task_id):
            continue
        if name in tasks and name not in parts:
            raise BadUsage(f"--join-tasks: another task is called {name} already. Choose another name.")
        for part in parts:
            if part not in tasks:
                raise NothingMatched(
                    f"--join-tasks: '{part}' is none of the selected tasks that have participant results. "
                    f"{suggestion(part, tasks)}"
                )
            joined[part] = name
    return joined | {task: task for task in tasks if task not in joined}


def _contrasted(contrast: Sequence[str], groups: dict[tuple[str, str], list[Occurrence]]) -> list[tuple[str, str]]:
    keys = []
    for name in contrast:
        fitting = [
            (task, part)
            for (task, part), in_group in groups.items()
            if name.removeprefix("task-") == task
            or (part and (name.casefold() == part.casefold() or is_stimulus(in_group[0], name)))
        ]
        if not fitting:
            items = [item for in_group in groups.values() for item in in_group]
            known = {task for task, _ in groups} | {item.segment.trial_type or "" for item in items} - {""}
            raise BadUsage(
                f"--contrast: '{name}' is none of the selected tasks, and no trial type that the participant level "
                f"cut. {suggestion(name, sorted(known))}"
            )
        if len(fitting) > 1:
            options = listing(f"{task} {part}" for task, part in fitting)
            raise BadUsage(f"--contrast: '{name}' fits several conditions ({options}). Narrow it with --task-id.")
        keys += fitting
    if keys[0] == keys[1]:
        raise BadUsage("--contrast names one condition twice. Name two different ones.")
    return keys
