"""Options of the group level that every analysis shares."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_isc.errors import BadUsage, Refusal
from bids_isc.settings.analysis_table import ANALYSES
from bids_isc.settings.option import OptionSection, label, number, option, path, plain_name

GREY_MATTER = "gm"

TRIAL_TYPE = "trial-type"
STIMULUS = "stimulus"
SESSION = "session"
RUN = "run"
PRESENTATION = "presentation"
SPLITS = (TRIAL_TYPE, STIMULUS, SESSION, RUN, PRESENTATION)
"""The labels that every segment has. Any other word of --split-by names a column."""


def _segment_label(word: str) -> str:
    if not word:
        raise ValueError(f"is empty. Name a column, or one of {', '.join(SPLITS)}.")
    choice = word.casefold().replace("_", "-")
    return choice if choice in SPLITS else word


def _mask(word: str) -> Path | str:
    return GREY_MATTER if word.casefold() == GREY_MATTER else path(word)


def _joined_task(word: str) -> str:
    name, equals, tasks = word.partition("=")
    parts = [task.strip() for task in tasks.split(",")]
    if not equals or len(parts) < 2 or not all(parts):
        raise ValueError("needs a name and two or more tasks. Write it like film=part1,part2, without spaces.")
    as_task = label("task")
    return f"{as_task(name.strip())}={','.join(map(as_task, parts))}"


def _file_or_name(word: str) -> Path | str:
    """Take a word without a folder or an extension for the name of an atlas."""
    return word if re.fullmatch(r"[A-Za-z0-9]+(:[A-Za-z0-9]+)*", word) else path(word)


@dataclass(frozen=True, kw_only=True)
class GroupSettings(OptionSection):
    """What is analysed, and where."""

    TITLE = "group level"

    name: str = option(
        "main",
        "The name of this analysis and of its folder. Results with different names are kept side by side.",
        plain_name,
        common=True,
    )
    analysis: tuple[str, ...] = option(
        ("isc",),
        "The analyses to run. The end of --help lists them, with what each computes.",
        choices=tuple(ANALYSES),
        nargs="+",
        common=True,
    )
    participants_file: tuple[Path, ...] = option(
        (),
        "Your own tables of groups and scores, with a column participant_id. participants.tsv, phenotype/ and "
        "sessions.tsv are read without being named.",
        path,
        nargs="+",
        metavar="FILE",
        common=True,
    )
    mask: Path | str | None = option(
        None,
        "Analyse only the locations in this mask, which may be on any grid of the template. 'gm' makes one from "
        "fMRIPrep's grey matter.",
        _mask,
        metavar="FILE",
        common=True,
    )
    min_coverage: float = option(
        0.8,
        "Analyse a location only if this share of the participants have data there.",
        number(0, 1),
        metavar="SHARE",
        common=True,
    )
    atlas: tuple[Path | str, ...] = option(
        (),
        "Analyse the mean of each region (ROI, parcel) of an atlas. Give its image, its left and right surfaces, or a "
        "name such as AAL3 or Schaefer2018:400Parcels7Networks.",
        _file_or_name,
        nargs="+",
        metavar="ATLAS",
        common=True,
    )


@dataclass(frozen=True, kw_only=True)
class MatchingSettings(OptionSection):
    """Which participants and segments are lined up with which."""

    TITLE = "group level: matching and exclusion"

    join_tasks: tuple[str, ...] = option(
        (),
        "Join tasks, in this order, into one condition, as in film=part1,part2. A stimulus is matched in whichever of "
        "them it was shown. The new name works wherever a task's does.",
        _joined_task,
        nargs="+",
        metavar="NAME=TASK,TASK",
        common=True,
    )
    events_file: Path | None = option(
        None,
        "Your own table of the events for --event-column, in place of the dataset's events files.",
        path,
        metavar="FILE",
    )
    split_by: tuple[str, ...] = option(
        (),
        "Make a condition of each trial type, stimulus, session, run, showing of a stimulus (named from 1), or value "
        "of a column such as drug.",
        _segment_label,
        choices=SPLITS,
        other_words="a column of sessions.tsv or scans.tsv",
        metavar="LABEL",
        common=True,
        nargs="+",
    )
    stimulus: tuple[str, ...] = option(
        (), "Use only the segments with these stim_file values. Default: all.", str, nargs="+", metavar="FILE"
    )
    pool_stimuli: bool = option(False, "Match segments whatever their stim_file, as for a story and its translation.")
    repeats: str | None = option(
        None,
        "Of a stimulus that is shown several times, within runs or across them, use the first showing, average them, "
        "or join them all. "
        "Default: first, where stim_file shows a repeat.",
        choices=("first", "average", "all"),
    )
    missing_segments: str = option(
        "drop-participant",
        "What to do when a participant lacks a segment that most have: leave out the participant, leave out the "
        "segment for everyone, or count it as censored.",
        choices=("drop-participant", "drop-segment", "censor"),
    )
    max_crop: float | None = option(
        None,
        "The most seconds that may be cropped to give a segment one length in all participants. Default: a tenth of "
        "the segment, from 2 volumes to 30 s.",
        number(0),
        metavar="S",
    )
    offsets: Path | None = option(
        None,
        "Shift runs in time by this table. Its columns are participant_id, optionally task or run, and offset: the "
        "seconds by which the response is late. The alignment check suggests such a table.",
        path,
        metavar="FILE",
    )
    max_mean_fd: float = option(
        0.0,
        "Leave out runs whose mean framewise displacement is above this, in mm. 0 turns the limit off.",
        number(0),
        metavar="MM",
    )
    max_censored: float = option(
        0.5,
        "Leave out runs in which more than this share of the segments' volumes are censored.",
        number(0, 1),
        metavar="SHARE",
    )

    @property
    def joined(self) -> dict[str, list[str]]:
        """The tasks that each name of --join-tasks stands for."""
        definitions = (word.partition("=") for word in self.join_tasks)
        return {name: tasks.split(",") for name, _, tasks in definitions}

    @property
    def splits_presentations(self) -> bool:
        """Whether each showing of a stimulus is a condition."""
        return PRESENTATION in self.split_by

    @property
    def asks_about_repeats(self) -> bool:
        """Whether the user says that there are repeats, so that no stim_file has to show it."""
        return self.repeats in ("first", "average") or self.splits_presentations

    def problems(self) -> Iterator[BadUsage]:
        if self.splits_presentations and self.repeats in ("average", "all"):
            reason = f"--split-by {PRESENTATION} keeps apart what --repeats {self.repeats} puts together."
            others = tuple(name for name in self.split_by if name != PRESENTATION)
            yield Refusal(reason, {"repeats": None}, {"split_by": others or None})
        if len(self.joined) < len(set(self.join_tasks)):
            yield BadUsage("--join-tasks gives one name to two conditions. Give each a name of its own.")
        counts = Counter(task for tasks in self.joined.values() for task in tasks)
        for task in (task for task, count in counts.items() if count > 1):
            yield BadUsage(f"--join-tasks names the task {task} twice. A task can be one part of one condition.")
