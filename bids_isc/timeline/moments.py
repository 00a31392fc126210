"""Which time points of different conditions are the same moment of the same stimulus."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bids_isc.timeline.conditions import Condition, Span
from bids_isc.timeline.matching import stimulus_key

_Showing = tuple[str, int]
"""A stimulus's name, and how often the condition has shown it before."""


def stimuli_of(condition: Condition) -> list[list[Span]]:
    """Give the spans of each stimulus: those that follow each other on one clock."""
    stimuli: list[list[Span]] = []
    for span in condition.spans:
        last = stimuli[-1][-1] if stimuli else None
        if last and last.stimulus == span.stimulus and condition.times[span.start] > condition.times[last.stop - 1]:
            stimuli[-1].append(span)
        else:
            stimuli.append([span])
    return stimuli


def _showings(condition: Condition, attribute: str) -> list[_Showing]:
    seen: Counter[str] = Counter()
    showings = []
    for spans in stimuli_of(condition):
        name = stimulus_key(getattr(spans[0], attribute))
        showings.append((name, seen[name]))
        seen[name] += 1
    return showings


def share_a_name(conditions: Sequence[Condition], attribute: str = "stimulus") -> bool:
    """Tell whether all conditions have a segment with one and the same stim_file, or other `attribute` of a span."""
    names = [{name for name, _ in _showings(condition, attribute) if name} for condition in conditions]
    return bool(set.intersection(*names))


def stimulus_numbers(conditions: Sequence[Condition]) -> list[np.ndarray]:
    """Number the stimulus at each condition's time points, so that stimuli which go together have one number.

    Conditions that share a stim_file, or else a trial type, are matched by it. Others are matched in their order,
    which is made the same wherever two of them show the same files.
    """
    attribute = next((name for name in ("stimulus", "trial_type") if share_a_name(conditions, name)), None)
    showings = [_showings(condition, attribute or "stimulus") for condition in conditions]
    known = list(dict.fromkeys(showing for of_condition in showings for showing in of_condition))
    numbered = []
    for condition, of_condition in zip(conditions, showings, strict=True):
        numbers = np.array([known.index(showing) for showing in of_condition])
        if attribute is None:
            numbers = np.argsort(np.argsort(numbers))
        lengths = [spans[-1].stop - spans[0].start for spans in stimuli_of(condition)]
        numbered.append(np.repeat(numbers, lengths))
    return numbered


def shared_moments(conditions: Sequence[Condition]) -> np.ndarray:
    """Find the moments that all conditions have, to the nearest volume of the first.

    Returns
    -------
    (conditions, moments) int
        Each condition's time point at each moment, in the order of the first condition.
    """
    first = conditions[0]
    numbers = stimulus_numbers(conditions)
    origins = dict(zip(numbers[0][::-1].tolist(), first.times[::-1], strict=True))
    points = []
    for condition, stimuli in zip(conditions, numbers, strict=True):
        since_origin = condition.times - np.array([origins.get(number, 0) for number in stimuli.tolist()])
        volumes = np.floor(since_origin / first.tr + 0.5).astype(int)
        points.append({moment: point for point, moment in enumerate(zip(stimuli, volumes, strict=True))})
    shared = [moment for moment in points[0] if all(moment in of_condition for of_condition in points)]
    return np.array([[of_condition[moment] for moment in shared] for of_condition in points], int)
