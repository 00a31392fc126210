"""Dividing the stored segments among conditions: by task, and by the labels that --split-by or --contrast name."""

from __future__ import annotations

import itertools
import re
import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

from bids_isc.cautions import Caution, Code
from bids_isc.dataset.timeline.matching import match
from bids_isc.dataset.timeline.segment_labels import Occurrence, SegmentLabels, is_stimulus, stimulus_key
from bids_isc.dataset.timeline.stored_runs import AbsentRun, Catalog
from bids_isc.errors import AppError, BadData, BadUsage, Choice, Refusal, listing, suggestion
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.model.formula import Mention, columns_of
from bids_isc.inference.model.variables import CONDITION
from bids_isc.io.names import natural
from bids_isc.io.user_tables.subjects_and_sessions import label_key, same_label
from bids_isc.io.writing import output_names
from bids_isc.settings import Settings
from bids_isc.settings.group_options import PRESENTATION, RUN, SESSION, SPLITS, STIMULUS, TRIAL_TYPE
from bids_isc.settings.participant_options import STIMULUS_COLUMN

_OF_SEGMENTS = (TRIAL_TYPE, STIMULUS)
"""The labels that can change within a run, and that --contrast splits by of its own accord."""
_SESSION_WORDS = ("session", "sessions", "ses", "session_id", "visit")


@dataclass(frozen=True)
class Division:
    """The segments that are to become one condition."""

    task: str
    """Its own label, or its name in --join-tasks."""
    labels: dict[str, str]
    """The values that set it apart within the task, by the label's name."""
    occurrences: list[Occurrence]
    absent: list[AbsentRun]
    """The runs with these labels that are not selected."""
    presentation: int | None = None
    """The one showing, from 0, that it is made of. With None, --repeats decides."""
    name: str = ""
    file_label: str = ""

    @property
    def part(self) -> str:
        """What sets it apart within its task, in words."""
        return " ".join(self.labels.values())

    @property
    def entities(self) -> dict[str, str]:
        """The entities that name its results."""
        return {"task": self.task} | ({"cond": self.file_label} if self.file_label else {})


def divide(catalog: Catalog) -> tuple[list[Division], list[Caution]]:
    """Give the segments of each condition, and warnings of runs that belong to none.

    With --contrast, there are only its two conditions, in its order.
    """
    settings = catalog.settings
    labels = SegmentLabels(catalog)
    cautions = [caution for name in settings.split_by for caution in _check_label(name, labels, settings)]
    divisions = _contrasted(labels, catalog) if settings.contrast else _split(labels, catalog, settings.split_by)
    return _named(divisions), cautions


def _is_column(name: str) -> bool:
    return name not in SPLITS


def _check_label(name: str, labels: SegmentLabels, settings: Settings) -> Iterator[Caution]:
    """Refuse a session or a column that no run has, and warn of the runs that lack a value."""
    if name != SESSION and not _is_column(name):
        return
    if _is_column(name) and not labels.tables.has(name):
        known = [*SPLITS, *labels.tables.columns_of_runs()]
        raise BadUsage(
            f"--split-by: '{name}' is neither a choice nor a column of sessions.tsv or scans.tsv. "
            f"{suggestion(name, known)} A table of your own, with participant_id and session_id, can be given with "
            "--participants-file."
        )
    lacking = [item.stored.run.name for item in labels.segments if labels.of_segment(item, name) is None]
    if len(lacking) == len(labels.segments):
        raise Refusal(f"--split-by {name}: none of the selected runs has one.", _without(name, settings))
    yield from labels.cautions(name)
    if lacking and _is_column(name):
        yield Caution(
            Code.LEFT_OUT, f"Not analysed, for lack of a value of '{name}': {listing(dict.fromkeys(lacking))}."
        )


def _without(name: str, settings: Settings) -> dict[str, Any]:
    return {"split_by": tuple(other for other in settings.split_by if other != name) or None}


def _split(labels: SegmentLabels, catalog: Catalog, split_by: Sequence[str]) -> list[Division]:
    """Make a division of each task, and of each combination of these labels' values in it."""
    of_runs = [name for name in dict.fromkeys(split_by) if name not in (*_OF_SEGMENTS, PRESENTATION)]
    names = [*(name for name in _OF_SEGMENTS if name in split_by), *of_runs]
    groups: dict[tuple[str, tuple[str | None, ...]], list[Occurrence]] = defaultdict(list)
    for item in labels.segments:
        values = tuple(labels.of_segment(item, name) for name in names)
        if all(value or not _is_column(name) for name, value in zip(names, values, strict=True)):
            groups[labels.tasks[item.task], values].append(item)
    divisions = []
    for (task, values), items in groups.items():
        own = {name: value for name, value in zip(names, values, strict=True) if value}
        absent = [
            run
            for run in catalog.absent
            if labels.tasks.get(run.entities["task"]) == task
            and all(labels.of_run(run.entities, name) == own.get(name) for name in of_runs)
        ]
        divisions.append(Division(task, own, items, absent))
    divisions.sort(key=_order)
    return _by_presentation(divisions, catalog.settings) if PRESENTATION in split_by else divisions


def _order(division: Division) -> tuple[str, list[list[str]]]:
    """Sort texts by their letters, and sessions, runs and the values of columns by their numbers."""
    return division.task, [[text] if name in _OF_SEGMENTS else natural(text) for name, text in division.labels.items()]


def _by_presentation(divisions: Sequence[Division], settings: Settings) -> list[Division]:
    """Make a division of each showing. They are counted within the other labels, such as within each session."""
    apart = []
    failures = []
    for division in divisions:
        try:
            segments, _ = match(division.occurrences, division.absent, settings)
        except BadData as error:  # It may be a side task, which is passed over when the conditions are lined up.
            failures.append(error)
            segments = []
        showings = [item.showing or 0 for shown in segments for items in shown.values() for item in items]
        for showing in range(max(showings, default=0) + 1):
            labels = division.labels | {PRESENTATION: str(showing + 1)}
            apart.append(replace(division, labels=labels, presentation=showing))
    if len(apart) > len(divisions):
        return apart
    if failures:
        raise failures[0]
    reason = f"--split-by {PRESENTATION}: nobody was shown the same trial type and stim_file twice in one task."
    raise Refusal(reason, _without(PRESENTATION, settings))


def _named(divisions: Sequence[Division]) -> list[Division]:
    """Name each division as briefly as keeps it apart, and give it the label of its files."""
    short = {division.part: _without_folder_and_extension(division) for division in divisions}
    if len(set(short.values())) < len(short):
        short = {part: part for part in short}
    file_labels = output_names.labels(short.values())
    parts = [division.part for division in divisions]
    return [
        replace(
            division,
            name=part if part and parts.count(part) == 1 else f"{division.task} {part}".strip(),
            file_label=file_labels[short[part]] if part else "",
        )
        for division, part in zip(divisions, parts, strict=True)
    ]


def _without_folder_and_extension(division: Division) -> str:
    if STIMULUS not in division.labels:
        return division.part
    shown = " ".join(text for name, text in division.labels.items() if name in _OF_SEGMENTS)
    others = [text for name, text in division.labels.items() if name not in _OF_SEGMENTS]
    return " ".join([PurePosixPath(shown).stem, *others])


def _is_called(division: Division, word: str) -> bool:
    """Tell whether a word of --contrast names a division: by its task, by one of its labels, or by several."""
    if word.removeprefix("task-") == division.task:
        return True
    for name, text in division.labels.items():
        if name in (SESSION, RUN):
            entity = "ses" if name == SESSION else RUN
            is_named = same_label(entity, word, text)
        elif name == STIMULUS:
            is_named = is_stimulus(division.occurrences[0], word)
        else:
            is_named = label_key(word) == label_key(text)
        if is_named:
            return True
    texts = [division.task, *division.labels.values()]
    phrases = (" ".join(some) for count in range(2, len(texts) + 1) for some in itertools.permutations(texts, count))
    return stimulus_key(word) in map(stimulus_key, phrases)


def _has_both(divisions: Sequence[Division], contrast: Sequence[str]) -> bool:
    return all(any(_is_called(division, word) for division in divisions) for word in contrast)


def _contrasted(labels: SegmentLabels, catalog: Catalog) -> list[Division]:
    """Find the two conditions of --contrast. Trial types and stimuli need no --split-by."""
    settings = catalog.settings
    for more in ((), (TRIAL_TYPE,), (STIMULUS,), _OF_SEGMENTS):
        divisions = _split(labels, catalog, (*settings.split_by, *more))
        if _has_both(divisions, settings.contrast):
            break
    else:
        raise _unknown_contrast(divisions, labels, catalog)
    chosen = []
    for word in settings.contrast:
        fitting = [division for division in divisions if _is_called(division, word)]
        if len(fitting) > 1:
            options = listing((f"'{division.task} {division.part}'" for division in fitting), 8)
            raise BadUsage(
                f"--contrast: '{word}' fits several conditions ({options}). Name one of them in full, or narrow it "
                "with --task-id."
            )
        chosen += fitting
    if chosen[0] is chosen[1]:
        raise BadUsage("--contrast names one condition twice. Name two different ones.")
    return chosen


def _unknown_contrast(divisions: Sequence[Division], labels: SegmentLabels, catalog: Catalog) -> BadUsage:
    """Say which --split-by would make the conditions that --contrast names, or else which conditions there are."""
    settings = catalog.settings
    names = [SESSION]
    with suppress(AppError):
        names += labels.tables.columns_of_runs()
    for name in (*names, PRESENTATION, RUN):
        split_by = (*settings.split_by, name)
        with suppress(AppError):
            if _has_both(
                _split(labels, replace(catalog, settings=replace(settings, split_by=split_by)), split_by),
                settings.contrast,
            ):
                what = f"values of '{name}'" if _is_column(name) else f"{name}s"
                reason = (
                    f"--contrast names {what}, and these are conditions only on request, as in "
                    f"{shlex.join(['--split-by', *split_by, '--contrast', *settings.contrast])}."
                )
                return Refusal(reason, {"split_by": split_by})
    word = next(word for word in settings.contrast if not _has_both(divisions, [word]))
    known = {text for division in divisions for name, text in division.labels.items() if name != STIMULUS}
    known |= {division.task for division in divisions}
    split = ", no condition of --split-by," if settings.split_by else ","
    return BadUsage(
        f"--contrast: '{word}' is none of the selected tasks{split} and no trial type that the participant level cut. "
        f"{suggestion(word, sorted(known, key=natural))}"
    )


def refuse_visits_as_columns(divisions: Sequence[Division], catalog: Catalog) -> None:
    """Refuse --groups or a term of --model that stands for visits, since these differ within each participant.

    The `divisions` hold only the runs that are in use.
    """
    settings = catalog.settings
    labels = SegmentLabels(catalog)
    mentions: list[Mention] = []
    with suppress(DesignError):  # A formula that cannot be read is refused when the model is planned.
        mentions = columns_of(settings.model) if settings.model else []
    if settings.groups and (name := _label_meant(Mention(settings.groups, "C"), divisions, labels, settings)):
        values = list(dict.fromkeys(filter(None, (labels.of_segment(item, name) for item in labels.segments))))
        contrast = tuple(values) if len(values) == 2 else Choice("{} A B")
        remedy = _splitting(name, settings) | {"contrast": contrast, "groups": None}
        raise Refusal(
            f"--groups {settings.groups} names conditions within participants, and no groups of them.", remedy
        )
    for mention in mentions:
        if mention == Mention(CONDITION):
            if len(divisions) == 1 and labels.varying(SESSION, divisions[0].occurrences):
                reason = "--model names condition, and there is only one. Sessions are conditions only on request."
                raise Refusal(reason, _splitting(SESSION, settings))
        elif name := _label_meant(mention, divisions, labels, settings):
            column = rf"(?:`{re.escape(mention.column)}`|(?<![\w.]){re.escape(mention.column)}(?![\w.]))"
            formula = re.sub(rf"\w+\s*\(\s*{column}\s*\)|{column}", CONDITION, str(settings.model))
            reason = f"--model: '{mention.column}' differs within participants, and a formula calls that {CONDITION}."
            raise Refusal(reason, _splitting(name, settings) | {"model": formula})


def _splitting(name: str, settings: Settings) -> dict[str, Any]:
    return {} if name in settings.split_by else {"split_by": (*settings.split_by, name)}


def _label_meant(
    mention: Mention, divisions: Sequence[Division], labels: SegmentLabels, settings: Settings
) -> str | None:
    """Give the label of runs that a column stands for, or None if the column can describe participants."""
    column = mention.column
    if column == STIMULUS_COLUMN:
        return None
    sessions = {item.session for item in labels.segments} - {""}
    with suppress(AppError):  # What is wrong with a table is said when the column is read.
        is_known = labels.tables.has(column)
        names_sessions = column.casefold() in _SESSION_WORDS or any(same_label("ses", column, one) for one in sessions)
        if len(sessions) > 1 and names_sessions and not (is_known or settings.pairs_file):
            return SESSION
        if column in settings.split_by:
            return column
        if not (is_known and _is_column(column)):
            return None
        if not any(labels.varying(column, division.occurrences) for division in divisions):
            return None
        if column.casefold() == "session_id":
            return SESSION
        # Numbers are scores, whose mean over a participant's runs describes the participant.
        values = {labels.of_segment(item, column) for item in labels.segments}
        if mention.function == "C" or all(isinstance(label_key(value), str) for value in values if value):
            return column
    return None
