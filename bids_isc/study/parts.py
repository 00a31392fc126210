"""Warnings for comparisons whose participants or conditions have different parts of the stimulus."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import listing
from bids_isc.timeline.conditions import Condition, Sample
from bids_isc.timeline.moments import share_a_name, shared_moments

_LONG_GAP_SECONDS = 30
_LEAST_LACKING = 0.03
_LEAST_SHARED = 0.9
_REASON = "The shared response is stronger in some parts than in others"


def unequal_parts(samples: Sequence[Sample]) -> Iterator[Caution]:
    """Warn if what is compared differs in the parts of the stimulus that its values rest on."""
    yield from _of_participants(samples)
    conditions = list(dict.fromkeys(sample.condition for sample in samples))
    if len(conditions) > 1 and not conditions[0].of_events and share_a_name(conditions):
        yield from _of_conditions(conditions)


def _of_participants(samples: Sequence[Sample]) -> Iterator[Caution]:
    shares = [_lacking(sample).mean(axis=1) for sample in samples]
    if max(of_sample.mean() for of_sample in shares) < _LEAST_LACKING:
        return
    phrases = []
    for sample, of_sample in zip(samples, shares, strict=True):
        who = [f"{name} ({share:.0%})" for name, share in zip(sample.participants, of_sample, strict=True) if share]
        phrases += [f"in {sample.name}, {listing(who)}"] if who else []
    remedy = "" if samples[0].condition.of_events else " To rule that out, pass --missing-segments drop-segment."
    yield Caution(
        Code.CONFOUNDED,
        f"Some participants lack long parts of the stimulus: {'; '.join(phrases)}. {_REASON}, so this alone can make "
        f"groups, conditions or pairs differ, or relate the measure to a score.{remedy}",
    )


def _lacking(sample: Sample) -> np.ndarray:
    """Mark (participants, time) what is censored in one long piece: an event, a whole segment, or half a minute."""
    condition = sample.condition
    censored = sample.censored
    if condition.of_events or not censored.any():
        return censored
    lacking = np.zeros_like(censored)
    for row, segment in np.ndindex(len(censored), len(condition.segments)):
        span = condition.spans[segment]
        points = span.start + np.flatnonzero(censored[row, span.start : span.stop])
        for gap in np.split(points, np.flatnonzero(np.diff(points) > 1) + 1):
            lacking[row, gap] = len(gap) == span.stop - span.start or len(gap) * condition.tr >= _LONG_GAP_SECONDS
    return lacking


def _of_conditions(conditions: Sequence[Condition]) -> Iterator[Caution]:
    slowest_first = sorted(conditions, key=lambda condition: -condition.tr)
    shared = shared_moments(slowest_first).shape[1] * slowest_first[0].tr
    seconds = {condition.name: len(condition.times) * condition.tr for condition in conditions}
    if shared < _LEAST_SHARED * max(seconds.values()):
        totals = listing(f"{total:.0f} s in {name}" for name, total in seconds.items())
        yield Caution(
            Code.CONFOUNDED,
            f"The conditions show the same stimulus in only {shared:.0f} s (of {totals}). {_REASON}, so a difference "
            "may come from the rest. To compare like with like, choose the shared stimuli with --stimulus.",
        )


def pooled_stimuli(samples: Sequence[Sample]) -> Iterator[Caution]:
    """Warn if participants who are compared got different stimuli, which --pool-stimuli has joined."""
    condition = samples[0].condition
    members: dict[str, list[str]] = {}
    for subject in (subject for sample in samples if sample.condition is condition for subject in sample.participants):
        members.setdefault(condition.stimuli[subject] or "no stim_file", []).append(subject)
    if len(members) > 1:
        shown = "; ".join(f"{stimulus} for {listing(subjects)}" for stimulus, subjects in members.items())
        yield Caution(
            Code.CONFOUNDED,
            f"The participants of {condition.name} got different stimuli ({shown}). Where these go with the groups or "
            "scores, the result may come from them. Adjust for them with --model and the term stim_file.",
        )


def out_of_step(first: Condition, second: Condition) -> bool:
    """Tell whether two conditions show one stimulus, but not its same moments at the same time points."""
    return share_a_name([first, second]) and not np.array_equal(*shared_moments([first, second]))
