"""Deciding which segment of one participant is which of another. Where that is not settled, it is refused."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import NamedTuple

from bids_isc.cautions import Caution, Code
from bids_isc.dataset.timeline.numbering import RunNumber, Scan, Series, places, presentations, without_doubtful
from bids_isc.dataset.timeline.run_contents import Columns
from bids_isc.dataset.timeline.stored_runs import AbsentRun, StoredRun
from bids_isc.errors import BadData, listing
from bids_isc.io.names import normal, pick
from bids_isc.io.runs.discovery import scan_name
from bids_isc.io.writing.records import StoredSegment

_SAME_LENGTH_VOLUMES = 3
_PROTOCOL = ("acq", "ce", "rec", "dir")


@dataclass(frozen=True)
class Occurrence:
    """A segment of one participant's run."""

    stored: StoredRun
    segment: StoredSegment
    first_row: int
    stimulus: str | None
    """Its stim_file; for a whole run, those of its events."""
    other_columns: Columns = field(default_factory=dict)

    @property
    def subject(self) -> str:
        return self.stored.run.subject

    @property
    def task(self) -> str:
        return self.stored.run.entities["task"]


Runs = dict[RunNumber, list[Occurrence]]


class Key(NamedTuple):
    """What makes segments of different participants the same one."""

    trial_type: str
    stimulus: str
    run: int = 0
    repetition: int = 0


@dataclass
class Match:
    """For each segment and participant, the occurrences that show it, in the order shown."""

    segments: dict[Key, dict[str, list[Occurrence]]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(list))
    )
    cautions: list[Caution] = field(default_factory=list)


def occurrences(runs: Sequence[StoredRun]) -> list[Occurrence]:
    """Give the segments of one task's runs."""
    items = []
    for run in runs:
        rows = itertools.accumulate((segment.volumes for segment in run.record.segments), initial=0)
        for segment, row, columns in zip(run.record.segments, rows, run.other_columns, strict=False):
            items.append(Occurrence(run, segment, row, segment.stim_file, columns))
    return name_whole_runs(items)


def by_task(items: Sequence[Occurrence]) -> dict[str, list[Occurrence]]:
    """Divide a condition's occurrences among the tasks that it joins, keeping their order."""
    tasks: dict[str, list[Occurrence]] = defaultdict(list)
    for item in items:
        tasks[item.task].append(item)
    return tasks


def name_whole_runs(items: Sequence[Occurrence]) -> list[Occurrence]:
    """Name whole runs by their events' stimuli if all have some, or if those that do reveal different stimuli.

    Participants whose runs are all excluded have no say in this.
    """
    taking_part = {item.subject for item in items if not item.stored.exclusion}
    runs = [item.stored for item in items if item.subject in taking_part]
    named: dict[str, set[str]] = defaultdict(set)
    for run in runs:
        named[run.run.subject].update(map(stimulus_key, run.record.whole_run_stimuli))
    by_stimulus = all(run.record.whole_run_stimuli for run in runs) or _any_disjoint(filter(None, named.values()))
    renamed = []
    for item in items:
        whole = " + ".join(item.stored.record.whole_run_stimuli) if by_stimulus else None
        renamed.append(replace(item, stimulus=item.segment.stim_file or whole or None))
    return renamed


def _any_disjoint(sets: Iterable[Set[str]]) -> bool:
    return any(not first & second for first, second in itertools.combinations(set(map(frozenset, sets)), 2))


def stimulus_key(name: str | None) -> str:
    """Give a stim_file as it is compared."""
    return (name or "").replace("\\", "/").casefold()


def is_stimulus(occurrence: Occurrence, wanted: str) -> bool:
    """Tell whether the user's word names an occurrence's stimulus, with or without its folder and extension."""
    names = [
        PurePosixPath(stimulus_key(name))
        for name in (occurrence.stimulus or "", *occurrence.stored.record.whole_run_stimuli)
    ]
    return any(stimulus_key(wanted) in (str(name), name.name, name.stem) for name in names)


def match(
    found: Sequence[Occurrence], absent: Sequence[AbsentRun], *, pool_stimuli: bool, repeats: str | None
) -> Match:
    """Match one condition's segments. `absent` are the task's runs that are not selected."""
    if not pool_stimuli:
        _check_one_stimulus(found)
    kinds: dict[Key, dict[str, list[Occurrence]]] = defaultdict(lambda: defaultdict(list))
    for item in found:
        key = Key((item.segment.trial_type or "").casefold(), "" if pool_stimuli else stimulus_key(item.stimulus))
        kinds[key][item.subject].append(item)
    result = Match()
    for key, by_subject in kinds.items():
        placed = {item.segment.stimulus_onset is not None for items in by_subject.values() for item in items}
        if len(placed) > 1:
            lacking = {
                item.stored.run.name
                for items in by_subject.values()
                for item in items
                if item.segment.stimulus_onset is None
            }
            raise BadData(
                f"{listing(sorted(lacking))} have no stimulus_onset where others do. Give it for all, or for none."
            )
        if placed == {True}:
            _check_stimulus_clock(by_subject)
            result.cautions.append(
                Caution(Code.NOTICE, "Segments were placed on the stimulus's clock by their stimulus_onset.")
            )
            result.segments[key] = by_subject
        else:
            _match_by_run(key, by_subject, absent, repeats, result)
    return result


def _check_one_stimulus(found: Sequence[Occurrence]) -> None:
    """Refuse participants who have no stimulus in common."""
    stimuli = defaultdict(set)
    for item in found:
        stimuli[item.subject].add(stimulus_key(item.stimulus))
    kinds = Counter(frozenset(of_subject - {""} or of_subject) for of_subject in stimuli.values())
    if _any_disjoint(kinds):
        spelling = {stimulus_key(item.stimulus): item.stimulus or "no stim_file" for item in found}
        shown = (
            f"{listing(sorted(spelling[key] for key in of_subject), 3)} ({count})"
            for of_subject, count in kinds.items()
        )
        raise BadData(
            f"task-{found[0].stored.run.entities['task']}: participants got different stimuli: {listing(shown, 6)}. "
            "Choose one with --stimulus, analyse each with --split-by stimulus, or, if they share their timing, "
            "compare them with --groups stim_file or join them with --pool-stimuli."
        )


def _check_stimulus_clock(by_subject: Mapping[str, list[Occurrence]]) -> None:
    """Refuse a column of that name which a lab has used for times on the run's clock."""
    firsts = [items[0] for items in by_subject.values()]
    onsets = [item.segment.onset or 0 for item in firsts]
    segments = [item.segment for items in by_subject.values() for item in items]
    leads = [(segment.onset or 0) - (segment.stimulus_onset or 0) for segment in segments]
    tolerance = firsts[0].stored.record.repetition_time / 2
    if max(leads) - min(leads) < tolerance < max(onsets) - min(onsets):
        raise BadData(
            f"stimulus_onset follows onset in {listing((item.stored.run.name for item in firsts), 3)}, so it seems "
            "to be "
            "on the run's clock. It must say how many seconds into the stimulus a segment begins. Rename the column, "
            "or give the timing with --segments-file."
        )


def _match_by_run(
    key: Key,
    by_subject: Mapping[str, list[Occurrence]],
    absent: Sequence[AbsentRun],
    repeats: str | None,
    result: Match,
) -> None:
    absent = _showing(key, by_subject, absent)
    sessions = {
        subject: {item.stored.run.entities.get("ses") for item in items} for subject, items in by_subject.items()
    }
    for run in absent:
        if run.excluded:
            sessions[f"sub-{run.entities['sub']}"].add(run.entities.get("ses"))
    several_sessions = any(len(labels) > 1 for labels in sessions.values())
    if not several_sessions:
        absent = [run for run in absent if run.entities.get("ses") in sessions[f"sub-{run.entities['sub']}"]]
    runs = {subject: _by_number(items, several_sessions) for subject, items in by_subject.items()}
    series = without_doubtful(_series(runs, absent, several_sessions), result.cautions)
    runs = {
        subject: {scan.number: runs[subject][scan.number] for scan in scans if scan.volumes is not None}
        for subject, scans in series.items()
    }
    if repeats == "average":
        slots = {subject: dict.fromkeys(numbers, 0) for subject, numbers in runs.items()}
    elif repeats == "first" or (repeats is None and _are_repeats(runs)):
        _check_order_known(runs)
        slots = {subject: dict.fromkeys(numbers, 0) for subject, numbers in presentations(series).items()}
    else:
        slots = places(series, result.cautions)
    for subject, numbers in slots.items():
        for number, slot in numbers.items():
            for repetition, item in enumerate(runs[subject].get(number, [])):
                result.segments[key._replace(run=slot, repetition=repetition)][subject].append(item)


def _showing(key: Key, by_subject: Mapping[str, list[Occurrence]], absent: Sequence[AbsentRun]) -> list[AbsentRun]:
    """Give the absent runs that may show a kind of segment, and were acquired as some selected run was."""
    protocols = [pick(item.stored.run.entities, _PROTOCOL) for items in by_subject.values() for item in items]

    def shows(run: AbsentRun) -> bool:
        return run.segments is None or any(
            trial_type.casefold() == key.trial_type and key.stimulus in ("", stimulus_key(stimulus))
            for trial_type, stimulus in run.segments
        )

    return [
        run
        for run in absent
        if f"sub-{run.entities['sub']}" in by_subject and pick(run.entities, _PROTOCOL) in protocols and shows(run)
    ]


def _series(runs: Mapping[str, Runs], absent: Sequence[AbsentRun], several_sessions: bool) -> Series:
    """Give each participant's selected and absent runs together, in the order of scanning."""
    positioned: dict[str, dict[RunNumber, tuple[int, Scan]]] = {subject: {} for subject in runs}
    for run in absent:
        number = _number(run.entities, several_sessions)
        doubtful = run.false_start or run.segments is None
        scan = Scan(number, scan_name(run.entities), volumes=None, usable=False, doubtful=doubtful)
        positioned[f"sub-{run.entities['sub']}"][number] = (run.position, scan)
    for subject, numbered in runs.items():
        for number, items in numbered.items():
            stored = items[0].stored
            volumes = sum(item.segment.volumes for item in items)
            scan = Scan(number, stored.run.name, volumes, usable=not stored.exclusion, doubtful=stored.false_start)
            positioned[subject][number] = (stored.position, scan)
    return {
        subject: [scan for _, scan in sorted(scans.values(), key=lambda entry: entry[0])]
        for subject, scans in positioned.items()
    }


def _number(entities: Mapping[str, str], several_sessions: bool) -> RunNumber:
    return entities.get("ses", "") if several_sessions else "", normal("run", entities.get("run", "1"))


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


def _check_order_known(runs: Mapping[str, Runs]) -> None:
    for of_subject in runs.values():
        stored = [items[0].stored for items in of_subject.values()]
        if len({session for session, _ in of_subject}) > 1 and not stored[0].sessions_ordered:
            raise BadData(
                f"Which of {listing(run.run.name for run in stored)} came first is not known. Add acq_time to the "
                "participant's sessions.tsv, choose with --session-label, or pass --repeats average."
            )


def _are_repeats(runs: Mapping[str, Runs]) -> bool:
    """Tell whether runs are repeats: the same stim_file for as long is the same stimulus, and not its next part."""
    for of_subject in runs.values():
        lengths = [sum(item.segment.volumes for item in items) for items in of_subject.values()]
        stimuli = {stimulus_key(item.stimulus) for items in of_subject.values() for item in items}
        if len(of_subject) > 1 and (
            "" in stimuli or len(stimuli) > 1 or max(lengths) - min(lengths) > _SAME_LENGTH_VOLUMES
        ):
            return False
    return any(len(of_subject) > 1 for of_subject in runs.values())
