"""Cut a run into segments, one for each event that holds the stimulus, and z-score them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData, Problems, listing
from bids_isc.io.runs.timing import RunClock
from bids_isc.io.user_tables.events import Event

MIN_VOLUMES = 3
"""A series of fewer values says nothing once it is z-scored."""

EARLY_END_VOLUMES = 2
"""A run may end this many volumes before its segment does."""
ONSET_TOLERANCE = 0.25
"""The share of a TR by which a segment's first volume may precede its onset."""

_SLACK = 1e-6
_CROP_SHARE = 0.1
_CROP_SECONDS = 30


@dataclass(frozen=True)
class Segment:
    """The output volumes of one event."""

    event: Event
    positions: np.ndarray
    """Where each lies among the run's volumes: whole numbers, unless it is interpolated."""
    censored: np.ndarray
    delay: float
    """Seconds from the event's onset to the first of them."""
    cropped: int = 0
    """How many more there would be, had the run not ended early."""

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def volumes(self) -> np.ndarray:
        """The nearest volume of the run for each."""
        return self.positions.round().astype(int)


def usual_crop(seconds: float, tr: float) -> float:
    """Return the seconds that may be cropped from a segment of this length, unless --max-crop says otherwise."""
    return max(EARLY_END_VOLUMES * tr, min(_CROP_SHARE * seconds, _CROP_SECONDS))


def without_cues(
    events: Sequence[Event], tr: float, trim: tuple[float, float], *, every_row: bool
) -> tuple[list[Event], list[Caution]]:
    """Pass over the events that are too short to be a segment, such as a cue beside a story, and warn of them.

    That is safe only if their trial type or stimulus tells them from those that stay, which are matched by their
    order otherwise. A trial type that the user has named must keep some events, unless `every_row` was asked for.
    """
    trimmed = sum(math.ceil(seconds / tr - _SLACK) for seconds in trim)
    long = [event for event in events if math.floor(event.duration / tr + _SLACK) - trimmed >= MIN_VOLUMES]
    names = {(event.trial_type, event.stim_file) for event in long}
    types = {event.trial_type for event in long}
    cues = [
        event
        for event in events
        if long and (event.trial_type, event.stim_file) not in names and (every_row or event.trial_type in types)
    ]
    if not cues:
        return list(events), []
    passed_over = sorted({" ".join(filter(None, [cue.trial_type, cue.stim_file])) or "no name" for cue in cues})
    message = f"Events that are too short to be a segment were passed over: {listing(passed_over)}."
    return [event for event in events if event not in cues], [Caution(Code.LEFT_OUT, message)]


def cut(
    events: Sequence[Event], clock: RunClock, censored: np.ndarray, trim: tuple[float, float], spacing: float
) -> list[Segment]:
    """Return the segments of events in time order.

    With a `spacing` they lie on stimulus time, not on the run's volumes.
    """
    problems = Problems()
    segments = []
    for event in events:
        with problems.collect():
            positions = _interpolated(event, clock, trim, spacing) if spacing else _on_volumes(event, clock, trim)
            segments.append(_segment(event, positions, clock, censored))
    for before, after in itertools.pairwise(segments):
        if after.positions[0] <= before.positions[-1]:
            problems.add(
                BadData(
                    f"{after.event.where}: the segment at {after.event.onset:g} s overlaps the one at "
                    f"{before.event.onset:g} s, so volumes would count twice. Select one of them, or shorten the "
                    "first with --trim-end or --segments-file."
                )
            )
    problems.raise_any()
    return segments


def _trimmed(first: int, stop: int, event: Event, tr: float, trim: tuple[float, float]) -> range:
    start, end = (math.ceil(seconds / tr - _SLACK) for seconds in trim)
    kept = range(first + start, stop - end)
    if kept.stop - kept.start < MIN_VOLUMES:
        raise BadData(
            f"{event.where}: the segment lasts {event.duration:g} s, and trimming {trim[0]:g} + {trim[1]:g} s leaves "
            f"fewer than {MIN_VOLUMES} volumes. Lower --trim-start and --trim-end, or choose longer events."
        )
    return kept


def _check_inside(event: Event, clock: RunClock, first: float, last: float) -> None:
    if first <= -1 or last >= clock.n_volumes + EARLY_END_VOLUMES:
        side, remedy = ("starts before", "--trim-start") if first <= -1 else ("runs past the end of", "--trim-end")
        raise BadData(
            f"{event.where}: the segment from {event.onset:g} to {event.onset + event.duration:g} s {side} the run, "
            f"whose {clock.n_volumes} volumes last {clock.n_volumes * clock.tr:g} s. Correct the timing (in seconds), "
            f"raise {remedy}, or leave the run out with --exclude."
        )


def _on_volumes(event: Event, clock: RunClock, trim: tuple[float, float]) -> np.ndarray:
    first = math.ceil((event.onset - clock.start) / clock.tr - ONSET_TOLERANCE)
    kept = _trimmed(first, first + math.floor(event.duration / clock.tr + _SLACK), event, clock.tr, trim)
    _check_inside(event, clock, kept[0], kept[-1])
    return np.array(kept, float)


def _interpolated(event: Event, clock: RunClock, trim: tuple[float, float], spacing: float) -> np.ndarray:
    offset = event.stimulus_onset or 0
    first = math.ceil(offset / spacing - _SLACK)
    stop = math.floor((offset + event.duration) / spacing + _SLACK)
    kept = _trimmed(first, stop, event, spacing, trim)
    ends = [(event.onset - offset + step * spacing - clock.start) / clock.tr for step in (kept[0], kept[-1])]
    _check_inside(event, clock, *ends)
    return np.linspace(ends[0], ends[1], len(kept)).round(9)


def _segment(event: Event, positions: np.ndarray, clock: RunClock, censored: np.ndarray) -> Segment:
    """Place one segment. A time point is censored beside a censored volume, and outside the run."""
    acquired = positions < clock.n_volumes
    cropped = int((~acquired).sum())
    if acquired.sum() < MIN_VOLUMES:
        raise BadData(
            f"{event.where}: the run ends after {acquired.sum()} volume(s) of the segment at {event.onset:g} s, and "
            f"{MIN_VOLUMES} are needed. Correct the timing (in seconds), or leave the run out with --exclude."
        )
    positions = positions[acquired]
    inside = positions.clip(0, clock.n_volumes - 1)
    unusable = censored[np.floor(inside).astype(int)] | censored[np.ceil(inside).astype(int)] | (inside != positions)
    if (~unusable).sum() < MIN_VOLUMES:
        unusable[:] = True
    return Segment(event, inside, unusable, clock.start + positions[0] * clock.tr - event.onset, cropped)


def extract(residuals: np.ndarray, kept: np.ndarray, segments: Sequence[Segment]) -> list[np.ndarray]:
    """Return each segment's rows of (volumes, locations).

    Between volumes, a cubic spline through the kept ones gives them.
    """
    if all((segment.positions % 1 == 0).all() for segment in segments):
        return [residuals[segment.volumes] for segment in segments]
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(np.flatnonzero(kept), residuals[kept], k=3, check_finite=False)
    return [spline(segment.positions) for segment in segments]


def zscore(values: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """Z-score the columns of (time, locations) in place over uncensored rows, and return their standard deviations.

    Censored rows become 0, and so do constant columns.
    """
    count = max(int((~censored).sum()), 1)
    values[censored] = 0
    values -= values.sum(axis=0) / count
    values[censored] = 0
    deviations = np.sqrt(np.einsum("tv,tv->v", values, values) / count)
    values *= np.divide(1, deviations, out=np.zeros_like(deviations), where=deviations > 0)
    return deviations
