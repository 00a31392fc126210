"""Deciding which segment of one participant is which of another, and which showing of its stimulus each one is.

Segments are of one kind if their trial type and stimulus agree. A participant's segments of one kind are either its
parts, which are matched by their runs and their order, or repeated showings. What is not settled is refused.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.dataset.timeline.numbering import (
    RunNumber,
    Scan,
    Series,
    by_showing,
    places,
    presentations,
    without_doubtful,
)
from bids_isc.dataset.timeline.segment_labels import (
    Occurrence,
    Shown,
    any_disjoint,
    by_participant,
    by_task,
    stimulus_key,
)
from bids_isc.dataset.timeline.stored_runs import AbsentRun
from bids_isc.errors import BadData, listing
from bids_isc.io.names import normal, pick
from bids_isc.io.runs.discovery import scan_name
from bids_isc.settings import Settings

_SAME_LENGTH_VOLUMES = 3
_PROTOCOL = ("acq", "ce", "rec", "dir")

Runs = dict[RunNumber, list[Occurrence]]
"""One participant's segments of one kind, by their run."""


class Kind(NamedTuple):
    """The labels that segments must share to be matched. An empty one stands for none, or for any."""

    trial_type: str
    stimulus: str


def match(
    found: Sequence[Occurrence], absent: Sequence[AbsentRun], settings: Settings
) -> tuple[list[Shown], list[Caution]]:
    """Match one condition's segments across participants.

    Parameters
    ----------
    found : sequence of Occurrence
        Task by task, and for each participant in the order of scanning.
    absent : sequence of AbsentRun
        The condition's runs that are not selected. They keep their places.
    settings : Settings

    Returns
    -------
    segments : list of Shown
        In the order in which most participants got them. Each occurrence says which showing it is.
    cautions : list of Caution
    """
    cautions: list[Caution] = []
    kinds = _by_kind(found, pooled=settings.pools_stimuli)
    across = {kind for kind, items in kinds.items() if _is_one_across_tasks(kind, items, settings, cautions)}
    if not settings.pools_stimuli:
        for items in [found] if across else by_task(found).values():
            _check_one_stimulus(items)
    together: dict[tuple[Kind, str], list[Occurrence]] = defaultdict(list)
    for item in found:
        kind = _kind(item, pooled=settings.pools_stimuli)
        together[kind, "" if kind in across else item.task].append(item)
    segments = []
    for (kind, task), items in together.items():
        by_subject = by_participant(items)
        showing_it = _showing(kind, by_subject, [run for run in absent if task in ("", run.entities["task"])])
        if _have_stimulus_onsets(items):
            segments.append(_on_stimulus_clock(by_subject, showing_it, cautions))
        else:
            segments += _by_runs(kind, by_subject, showing_it, settings, cautions)
    return _in_usual_order(segments, found), cautions


def _kind(item: Occurrence, *, pooled: bool) -> Kind:
    return Kind((item.segment.trial_type or "").casefold(), "" if pooled else stimulus_key(item.stimulus))


def _by_kind(items: Iterable[Occurrence], *, pooled: bool) -> dict[Kind, list[Occurrence]]:
    kinds = defaultdict(list)
    for item in items:
        kinds[_kind(item, pooled=pooled)].append(item)
    return kinds


def _is_dealt_out(items: Sequence[Occurrence]) -> bool:
    """Tell whether more participants agree in how often they got a kind of segment than in the tasks that held it."""
    tasks = [tuple(sorted(item.task for item in own)) for own in by_participant(items).values()]
    return max(Counter(map(len, tasks)).values()) > max(Counter(tasks).values())


def _is_one_across_tasks(kind: Kind, items: Sequence[Occurrence], settings: Settings, cautions: list[Caution]) -> bool:
    """Tell whether a kind of segment is the same in all joined tasks. Otherwise each task holds another part of it."""
    tasks = list(by_task(items))
    if len(tasks) == 1:
        return False
    if kind.stimulus:
        return _is_dealt_out(items) or (settings.asks_about_repeats and _last_alike([item] for item in items))
    if any(len(by_task(own)) > 1 for own in by_participant(items).values()):
        return False
    message = f"Nobody has more than one of the tasks {listing(tasks)}, so they were matched as labels of one stimulus."
    cautions.append(Caution(Code.SAMPLE, message))
    return True


def dealt_out_tasks(items: Sequence[Occurrence]) -> list[list[str]]:
    """Find the sets of tasks that the same people have, and over which their stimuli were dealt out in other orders."""
    families: list[set[str]] = []
    for kind, of_kind in _by_kind(items, pooled=False).items():
        if kind.stimulus and _is_dealt_out(of_kind):
            tasks = set(by_task(of_kind))
            overlapping = [family for family in families if family & tasks]
            families = [family for family in families if not family & tasks] + [tasks.union(*overlapping)]
    having = {task: set(by_participant(of_task)) for task, of_task in by_task(items).items()}
    shared = []
    for family in families:
        participants = [having[task] for task in family]
        if 2 * len(set.intersection(*participants)) > len(set.union(*participants)):
            shared.append([task for task in having if task in family])
    return shared


def _in_usual_order(segments: list[Shown], found: Sequence[Occurrence]) -> list[Shown]:
    """Order segments by their mean place among the joined tasks, and then within the participants' tasks."""
    where: dict[tuple[str, int], tuple[int, int]] = {}
    for number, of_task in enumerate(by_task(found).values()):
        for own in by_participant(of_task).values():
            where |= {(item.stored.run.name, item.first_row): (number, place) for place, item in enumerate(own)}

    def mean_place(shown: Shown) -> list[float]:
        firsts = [where[items[0].stored.run.name, items[0].first_row] for items in shown.values()]
        return np.mean(firsts, axis=0).tolist()

    return sorted(segments, key=mean_place)


def _check_one_stimulus(found: Sequence[Occurrence]) -> None:
    """Refuse participants who have no stimulus in common."""
    stimuli = defaultdict(set)
    for item in found:
        stimuli[item.subject].add(stimulus_key(item.stimulus))
    kinds = Counter(frozenset(of_subject - {""} or of_subject) for of_subject in stimuli.values())
    if any_disjoint(kinds):
        spelling = {stimulus_key(item.stimulus): item.stimulus or "no stim_file" for item in found}
        shown = (
            f"{listing(sorted(spelling[key] for key in of_subject), 3)} ({count})"
            for of_subject, count in kinds.items()
        )
        raise BadData(
            f"task-{found[0].stored.run.entities['task']}: participants got different stimuli: {listing(shown, 6)}. "
            "Choose one with --stimulus, analyse each with --split-by stimulus, or, if they share their timing, "
            "compare them with --groups stim_file or join them with --pool-stimuli. If another column names the "
            "stimuli, give it to the participant level with --stimulus-column."
        )


def _have_stimulus_onsets(items: Sequence[Occurrence]) -> bool:
    """Tell whether segments say where in the stimulus they begin. If only some do, that is refused."""
    lacking = [item.stored.run.name for item in items if item.segment.stimulus_onset is None]
    if 0 < len(lacking) < len(items):
        raise BadData(
            f"{listing(sorted(set(lacking)))} have no stimulus_onset where others do. Give it for all, or for none."
        )
    return not lacking


def _on_stimulus_clock(by_subject: Shown, absent: Sequence[AbsentRun], cautions: list[Caution]) -> Shown:
    """Take all segments for one, to be placed by their stimulus_onset, and count the showings of each one's middle."""
    _check_stimulus_clock(by_subject)
    cautions.append(Caution(Code.NOTICE, "Segments were placed on the stimulus's clock by their stimulus_onset."))
    counted: dict[str, list[Occurrence]] = {}
    for subject, items in by_subject.items():
        unseen = [run.position for run in absent if run.subject == subject and run.excluded and not run.false_start]
        counted[subject] = []
        spans: list[tuple[float, float]] = []
        for item in items:
            start = item.segment.stimulus_onset or 0
            middle = start + item.segment.duration / 2
            showing = sum(first <= middle < last for first, last in spans)
            is_known = all(position > item.stored.position for position in unseen)
            counted[subject].append(replace(item, showing=showing if is_known else None))
            spans.append((start, start + item.segment.duration))
    return counted


def _check_stimulus_clock(by_subject: Shown) -> None:
    """Refuse a column of that name which a lab has used for times on the run's clock."""
    firsts = [items[0] for items in by_subject.values()]
    onsets = [item.segment.onset or 0 for item in firsts]
    segments = [item.segment for items in by_subject.values() for item in items]
    leads = [(segment.onset or 0) - (segment.stimulus_onset or 0) for segment in segments]
    tolerance = firsts[0].stored.record.repetition_time / 2
    if max(leads) - min(leads) < tolerance < max(onsets) - min(onsets):
        raise BadData(
            f"stimulus_onset follows onset in {listing((item.stored.run.name for item in firsts), 3)}, so it seems "
            "to be on the run's clock. It must say how many seconds into the stimulus a segment begins. Rename the "
            "column, or give the timing with --segments-file."
        )


def _by_runs(
    kind: Kind, by_subject: Shown, absent: Sequence[AbsentRun], settings: Settings, cautions: list[Caution]
) -> list[Shown]:
    """Match segments of one kind as repeated showings, or else as parts, by their run and their order in it."""
    runs, series = _numbered(kind, by_subject, absent, settings, cautions)
    showings, showings_in_order = runs, series
    if _repeat_within_runs(runs, settings, cautions):
        showings_in_order = by_showing(series)
        showings = {subject: _one_by_one(numbered) for subject, numbered in runs.items()}
    segments: dict[tuple[int, int], dict[str, list[Occurrence]]] = defaultdict(lambda: defaultdict(list))
    if settings.asks_about_repeats or (settings.repeats is None and _are_repeats(showings)):
        if settings.repeats == "average":  # for which their order does not matter
            counts = {subject: dict(zip(own, itertools.count())) for subject, own in showings.items()}
        else:
            _check_order_known(showings)
            counts = presentations(showings_in_order)
        for subject, numbers in counts.items():
            for number, showing in numbers.items():
                for part, item in enumerate(showings[subject][number]):
                    segments[0, part][subject].append(replace(item, showing=showing))
    else:
        for subject, numbers in places(series, cautions).items():
            for number, place in numbers.items():
                for part, item in enumerate(runs[subject].get(number, [])):
                    segments[place, part][subject].append(item)
    return [dict(shown) for shown in segments.values()]


def _one_by_one(runs: Runs) -> Runs:
    """Give each segment of a run a number of its own."""
    return {
        number._replace(showing=showing): [item] for number, items in runs.items() for showing, item in enumerate(items)
    }


def _last_alike(showings: Iterable[Sequence[Occurrence]]) -> bool:
    """Tell whether showings, each of one or more segments, are about equally long."""
    lengths = [sum(item.segment.volumes for item in items) for items in showings]
    return max(lengths) - min(lengths) <= _SAME_LENGTH_VOLUMES


def _repeat_within_runs(runs: Mapping[str, Runs], settings: Settings, cautions: list[Caution]) -> bool:
    """Tell whether the segments that share a run are showings of one stimulus, and not its parts.

    They are if they have the same stim_file and length. Without a stim_file, they are only if the user says that
    there are repeats, and no further runs can be meant by that.
    """
    several = [items for numbered in runs.values() for items in numbered.values() if len(items) > 1]
    names = [{stimulus_key(item.stimulus) for item in items} for items in several]
    if not several or max(map(len, names)) > 1 or not all(_last_alike([item] for item in items) for items in several):
        return False
    if {""} not in names:
        return True
    in_one_run = 2 * sum(len(numbered) == 1 for numbered in runs.values()) > len(runs)
    if settings.asks_about_repeats and not in_one_run:
        trial_type = several[0][0].segment.trial_type
        message = (
            f"Whole runs count as the repeats. The segments{f' of {trial_type}' if trial_type else ''} within a run "
            "have no stim_file, and count as its parts. If these are repeats too, name the column that identifies them "
            "at the participant level, as in --stimulus-column trial_type."
        )
        cautions.append(Caution(Code.SAMPLE, message))
    return settings.asks_about_repeats and in_one_run


def _are_repeats(showings: Mapping[str, Runs]) -> bool:
    """Tell whether the labels alone show repeats: the same stim_file for as long is not its next part."""
    several = [list(own.values()) for own in showings.values() if len(own) > 1]
    for own in several:
        stimuli = {stimulus_key(item.stimulus) for items in own for item in items}
        if "" in stimuli or len(stimuli) > 1 or not _last_alike(own):
            return False
    return bool(several)


def _check_order_known(showings: Mapping[str, Runs]) -> None:
    for own in showings.values():
        for items in by_task(items[0] for items in own.values()).values():
            if len({item.session for item in items}) > 1 and not items[0].stored.sessions_ordered:
                raise BadData(
                    f"Which of {listing(dict.fromkeys(item.stored.run.name for item in items))} came first is not "
                    "known. Make each session a condition with --split-by session, add acq_time to the participant's "
                    "sessions.tsv, choose with --session-label, or pass --repeats average."
                )


def _count_in(run: AbsentRun, kind: Kind) -> int | None:
    """Count the segments of a kind that an absent run's events hold. None if they cannot be read."""
    if run.segments is None:
        return None
    return sum(
        trial_type.casefold() == kind.trial_type and kind.stimulus in ("", stimulus_key(stimulus))
        for trial_type, stimulus in run.segments
    )


def _showing(kind: Kind, by_subject: Shown, absent: Sequence[AbsentRun]) -> list[AbsentRun]:
    """Give the absent runs that may show a kind of segment, and were acquired as some selected run was."""
    protocols = [pick(item.stored.run.entities, _PROTOCOL) for items in by_subject.values() for item in items]
    return [
        run
        for run in absent
        if run.subject in by_subject and pick(run.entities, _PROTOCOL) in protocols and _count_in(run, kind) != 0
    ]


def _numbered(
    kind: Kind, by_subject: Shown, absent: Sequence[AbsentRun], settings: Settings, cautions: list[Caution]
) -> tuple[dict[str, Runs], Series]:
    """Give each participant's segments by their runs, and all of their runs that hold a place, in order."""
    sessions = {subject: {item.session for item in items} for subject, items in by_subject.items()}
    for run in absent:
        if run.excluded:
            sessions[run.subject].add(run.entities.get("ses", ""))
    several_sessions = any(len(labels) > 1 for labels in sessions.values())
    task_order = {task: place for tasks in settings.joined.values() for place, task in enumerate(tasks)}
    runs = {subject: _by_number(items, several_sessions) for subject, items in by_subject.items()}
    scans: dict[str, dict[RunNumber, tuple[int, Scan]]] = {subject: {} for subject in runs}
    for run in absent:
        if several_sessions or run.entities.get("ses", "") in sessions[run.subject]:
            number = _number(run.entities, several_sessions)
            doubtful = run.false_start or run.segments is None
            scan = Scan(number, scan_name(run.entities), None, False, doubtful, _count_in(run, kind))
            scans[run.subject][number] = (run.position, scan)
    for subject, numbered in runs.items():
        for number, items in numbered.items():
            stored = items[0].stored
            volumes = sum(item.segment.volumes for item in items)
            scan = Scan(number, stored.run.name, volumes, items[0].is_usable, stored.false_start, len(items))
            scans[subject][number] = (stored.position, scan)
    in_order = {}
    for subject, own in scans.items():
        entries = sorted(own.values(), key=lambda entry: (task_order.get(entry[1].number.task, 0), entry[0]))
        in_order[subject] = [scan for _, scan in entries]
    series = without_doubtful(in_order, cautions)
    kept = {
        subject: {scan.number: runs[subject][scan.number] for scan in own if scan.volumes is not None}
        for subject, own in series.items()
    }
    return kept, series


def _number(entities: Mapping[str, str], several_sessions: bool) -> RunNumber:
    session = entities.get("ses", "") if several_sessions else ""
    return RunNumber(entities["task"], session, normal("run", entities.get("run", "1")))


def _by_number(items: Sequence[Occurrence], several_sessions: bool) -> Runs:
    """Key runs by their numbers, in the order of scanning."""
    runs: Runs = defaultdict(list)
    for item in items:
        of_run = runs[_number(item.stored.run.entities, several_sessions)]
        if of_run and of_run[0].stored is not item.stored:
            raise BadData(
                f"{of_run[0].stored.run.name} and {item.stored.run.name} have the same run number, so they may be two "
                "versions of one scan. Choose with --bids-filter-file or --exclude, or tell them apart by stim_file "
                "in a --segments-file."
            )
        of_run.append(item)
    return runs
