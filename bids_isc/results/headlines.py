"""Say in one sentence what a result shows: how much is significant, in which direction, and where its peak lies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bids_isc.cautions import Code
from bids_isc.results.layouts import Layout
from bids_isc.results.outcome import SLOPE, Outcome
from bids_isc.results.sections import peak_of
from bids_isc.stats.designs import Covariate, ModelTerm, WithinBetween


class _Wording(NamedTuple):
    """What is significant or not, and what each sign of the effect means."""

    subject: str
    positive: str = "positive"
    negative: str = "negative"


def headline(outcome: Outcome, layout: Layout) -> str:
    """Give an outcome's sentence for the top of the report and the end of the log."""
    title = outcome.hypothesis.title
    effect = outcome.effect
    inference = outcome.result.inference
    if np.isnan(effect).all():
        return f"{title}: none of the {layout.noun} has enough data for {outcome.measure.name}."
    if inference is None:
        span = f"{np.nanmin(effect):.2g} to {np.nanmax(effect):.2g}"
        return f"{title}: the {outcome.result.description.effect} runs from {span}; it was not tested."
    wording = _wording(outcome)
    n_significant = int(outcome.significant.sum())
    n_tested = np.isfinite(inference.p).sum()
    sentence = f"{title}: {wording.subject} is significant in {n_significant:,} of {n_tested:,} {layout.noun}"
    peak = peak_of(outcome)
    if peak is None:
        if any(caution.code is Code.TOO_FEW_DRAWS for caution in outcome.result.description.cautions):
            return f"{sentence}, but the permutations or surrogates were too few to be sure."
        return f"{sentence}."
    if outcome.signed:
        n_positive = int((outcome.significant & (inference.statistic > 0)).sum())
        sentence += f" ({_directions(wording, n_positive, n_significant - n_positive)})"
    value = f"{effect[peak]:.2g}" if outcome.hypothesis.design.compares else f"{effect[peak]:.2f}"
    value = value.replace("-", "−")
    at_peak = f"slope of {value}" if outcome.effect_symbol == SLOPE else f"of {outcome.effect_symbol} = {value}"
    return f"{sentence}, with a peak {at_peak} {layout.place(peak)}".rstrip() + "."


def _directions(wording: _Wording, n_positive: int, n_negative: int) -> str:
    if n_positive and n_negative:
        return f"{n_positive:,} {wording.positive}, {n_negative:,} {wording.negative}"
    direction = wording.positive if n_positive else wording.negative
    return direction if n_positive + n_negative == 1 else f"all {direction}"


def _wording(outcome: Outcome) -> _Wording:
    hypothesis = outcome.hypothesis
    design = hypothesis.design
    measure = outcome.measure.name
    if not design.compares:
        return _Wording(measure)
    if isinstance(design, ModelTerm):
        return _wording_of_term(design, measure, of_groups="GroupsColumn" in hypothesis.details)
    if isinstance(design, Covariate):
        return _Wording(f"the relation of {measure} to {hypothesis.details['Covariate']}")
    subject = f"the difference in {measure}"
    if isinstance(design, WithinBetween):
        return _Wording(subject, "higher within groups", "higher between groups")
    first, second, *_ = hypothesis.samples
    return _Wording(subject, f"higher in {first.name}", f"higher in {second.name}")


def _wording_of_term(design: ModelTerm, measure: str, *, of_groups: bool) -> _Wording:
    term = design.term
    if of_groups:
        subject = f"the difference in how the groups respond, judged by {measure},"
        return _Wording(subject, "more alike within groups", "more alike between groups")
    if len(term.variables) > 1:
        return _Wording(f"the interaction in {measure}")
    (variable,) = term.variables
    column = variable.mention.column
    if variable.mention.function == "same":
        return _Wording(f"the effect of having the same {column} on {measure}")
    if variable.mention.function == "distance":
        return _Wording(f"the effect of the distance in {column} on {measure}")
    subject = f"the effect of {column} on {measure}"
    ((levels,), *_) = term.comparisons
    if levels is None:
        return _Wording(subject)
    return _Wording(subject, *(f"higher in {variable.levels[level]}" for level in levels))
