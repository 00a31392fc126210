"""ISC against lag: of each participant to the rest, or of some participants to others, as listeners to a speaker."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bids_isc.errors import BadUsage, listing, suggestion
from bids_isc.group.conditions import Condition
from bids_isc.group.family import asking, gathering, memory
from bids_isc.group.family.gathering import Gathered, Piece
from bids_isc.group.family.pairing import Pairing
from bids_isc.group.questions import Question, Side
from bids_isc.group.study import Findings, Study
from bids_isc.inference.family import Ranked, crossed_table, lag_table
from bids_isc.measures.censoring import weighted_means
from bids_isc.measures.clock import Clock
from bids_isc.measures.isc import summarize
from bids_isc.measures.lag import lagged_estimate, peak
from bids_isc.outputs.names import contrast_label, label
from bids_isc.report import parts

TOPIC = asking.Topic("lag", "lag", "lagged ISC", (*asking.TESTING, "summary", "contrast", "groups"))
_RELIABLE = 500
_AT_THE_LIMIT = 0.1


def _sides(study: Study, condition: Condition) -> list[Side]:
    """Everyone; or those who are measured, and then their reference."""
    settings, subjects = study.settings, condition.participants
    if not settings.reference:
        return [asking.whole(condition)]
    names = study.labels(condition, settings.groups) if settings.groups else list(subjects)
    wanted = settings.reference if settings.groups else f"sub-{settings.reference.removeprefix('sub-')}"
    known = {name.casefold(): name for name in names if name}
    if wanted.casefold() not in known or len(known) < 2:
        kind = f"group of '{settings.groups}' beside another" if settings.groups else "participant"
        raise BadUsage(
            f"--reference: '{wanted}' is no {kind} in {condition.name}. {suggestion(wanted, sorted(known.values()))}"
        )
    chosen = known.pop(wanted.casefold())
    inside = tuple(
        subject for subject, name in zip(subjects, names, strict=True) if (name or "").casefold() == chosen.casefold()
    )
    rest = tuple(subject for subject, name in zip(subjects, names, strict=True) if name and subject not in inside)
    return [
        Side(next(iter(known.values())) if len(known) == 1 else "the others", condition, rest),
        Side(chosen, condition, inside),
    ]


def _jobs(study: Study) -> Iterator[tuple[Question, Pairing | None, Clock]]:
    settings = study.settings
    found = (
        [list(map(asking.whole, study.conditions))]
        if settings.contrast
        else [_sides(study, each) for each in study.conditions]
    )
    for sides in found:
        pairing, title, entities = None, "", {}
        if settings.contrast:
            pairing = Pairing.of_conditions(sides[0], sides[1], settings)
            entities = {"contrast": contrast_label(sides[0].name, sides[1].name, "With")}
        elif len(sides) == 2:
            pairing, entities = Pairing.of_one_clock(*sides), {"reference": label(sides[1].name.removeprefix("sub-"))}
            title = f"{sides[0].condition.name}, {sides[0].name} against {sides[1].name}"
        clock = pairing.clock if pairing else asking.clock_of(sides[0].condition)
        effect = "peak over lags of the ISC with the reference" if pairing else "ISC at each participant's best lag"
        details = {"MaxLag": _steps(study, clock) * clock.tr} | (
            {"Reference": sides[1].participants} if pairing else {}
        )
        question = asking.ask(
            study, TOPIC, "lag", sides, clock.segments, effect, title=title, entities=entities, **details
        )
        taking_part = {subject for side in sides for subject in side.participants}
        lost = [subject for subject in sides[0].condition.participants if subject not in taking_part]
        warnings = (f"Left out for lack of a value of {settings.groups}: {listing(lost)}.",) * bool(lost)
        yield replace(question, warnings=warnings), pairing, clock


def _steps(study: Study, clock: Clock) -> int:
    steps, most = math.floor(study.settings.max_lag / clock.tr + 1e-6), max(clock.unbroken()) // 3
    if not 1 <= steps <= most:
        raise BadUsage(
            f"--max-lag {study.settings.max_lag:g} must lie between one volume ({clock.tr:g} s) and a third of the "
            f"longest unbroken stretch of data ({most * clock.tr:g} s). Change it."
        )
    return steps


def check(study: Study) -> None:
    """Refuse lags and references that the study does not have."""
    settings = study.settings
    asking.check_options(study, TOPIC)
    if settings.contrast and (settings.reference or settings.groups):
        raise BadUsage("--analysis lag: with --contrast A B, the reference is B. Drop --reference and --groups.")
    if settings.groups and not settings.reference:
        raise BadUsage("--analysis lag: with --groups, name the group that lags are measured from with --reference.")
    memory.check(study, TOPIC.analysis, *(memory.block_bytes(study, question) for question, _, _ in _jobs(study)))


def run(study: Study) -> Findings:
    """The curve, its peak and the peak's lag."""
    findings, summary = Findings(), study.settings.summary
    for question, pairing, clock in _jobs(study):
        steps = _steps(study, clock)
        measure = partial(
            _piece, pairing=pairing, clock=clock, steps=steps, summary=summary, test=asking.ranked(question)
        )
        found = gathering.on_blocks(study, question, measure, TOPIC.heading)
        seconds = clock.tr * np.arange(-steps, steps + 1)
        lag_text = "The lag of the peak" if pairing else "The median of the participants' best lags"
        answer = replace(
            found.answer, more={"lag": (found.columns("lag")[0], f"{lag_text}, in seconds. Positive is late.")}
        )
        _write(study, found, seconds)
        values = {
            "seconds": steps * clock.tr,
            "summary": summary,
            "between": [side.name for side in question.sides] * bool(pairing),
            "contrast": bool(study.settings.contrast),
            "single": len(question.sides[-1].participants) == 1,
        }
        caption = (
            "A highest value among several lags is above zero even in noise. The test repeats the search in every draw."
        )
        lead = f"A positive lag means later than {question.sides[1].name if pairing else 'the others'}."
        shown = list(_figures(found, seconds, pairing is not None))
        findings.extend(gathering.present(study, TOPIC, answer, caption, shown, parts.Method("lag", values), lead))
        findings.warnings += _at_the_limit(found, seconds[-1])
    return findings


def _at_the_limit(found: Gathered, longest: float) -> list[str]:
    """A curve that is still rising at the last lag has no peak there."""
    passing = found.answer.passing
    count = (np.abs(found.columns("lag")[0, passing]) > 0.999 * longest).sum()
    if count <= _AT_THE_LIMIT * passing.sum():
        return []
    return [
        f"{TOPIC.heading}: {found.answer.question.title}: At {count:,} of the {passing.sum():,} "
        f"{found.maps.locations.unit} that pass, the best lag is the longest that was tried, {longest:g} s. The true "
        "lag may be longer. Raise --max-lag."
    ]


def _piece(
    *blocks: np.ndarray, pairing: Pairing | None, clock: Clock, steps: int, summary: str, test: Ranked | None
) -> Piece:
    first, others = blocks[0], None
    if pairing:
        first, second = pairing.blocks(*blocks)
        others = weighted_means(second, pairing.other)
    found = lagged_estimate(first, max_lag=steps, segments=clock.unbroken(), summary=summary, counterparts=others)
    own_r, own_lag = peak(found.values.swapaxes(0, 1), found.lags * clock.tr)
    r, lag = (
        peak(found.r, found.lags * clock.tr) if pairing else (summarize(own_r, summary), summarize(own_lag, "median"))
    )
    tested = None
    if test:
        table = lag_table(first, test, steps) if others is None else crossed_table(first, others, test, steps)
        tested = test.count(table, r, first)
    tables = {"curve": found.r, "lag": lag[np.newaxis], "own r": own_r, "own lag": own_lag}
    return Piece(r, np.isfinite(own_r).sum(axis=0), tested, tables)


def _write(study: Study, found: Gathered, seconds: np.ndarray) -> None:
    maps = found.maps.adding({"stat": "r"}, StartTime=float(seconds[0]))
    text, step = "The group's ISC at each lag in seconds.", seconds[1] - seconds[0]
    gathering.write_rows(maps, found.stores["curve"], text, {"lag": seconds.round(4)}, step, "lags", found.order)
    found.write_participants(study, "own r", "This participant's highest correlation at any lag.")
    found.write_participants(study, "own lag", "This participant's best lag, in seconds. Positive is late.", stat="lag")


def _figures(found: Gathered, seconds: np.ndarray, paired: bool) -> Iterator[parts.Part]:
    answer, best = found.answer, found.strongest()
    if not len(best):
        return
    curves = [
        parts.Curve(y=y, name=found.place(place)) for place, y in zip(best, found.columns("curve", best).T, strict=True)
    ]
    caption = "Within one group, this curve peaks at zero even if some participants are late." * (not paired)
    caption += " The places were picked for their high values."
    yield parts.Curves(
        title="ISC against lag",
        caption=caption.strip(),
        x=seconds,
        panels={"": curves},
        x_label="Lag (s)",
        y_label="r",
        x_reference=0,
        y_reference=0,
    )
    shown = answer.passing if answer.inference else np.isfinite(answer.effect.value)
    if not shown.any():
        return
    if paired:
        caption = "Seconds by which they follow the reference. A lag means something only where its peak passes."
        lag, limits = found.columns("lag")[0], (float(seconds[0]), float(seconds[-1]))
        passing = np.where(shown, lag + 1e-6, 0)  # a lag of zero is a result, and a drawn zero is hidden
        text = {"title": "Lag of the peak", "caption": caption, "threshold_label": "Where the peak passes"}
        yield found.maps.figure(
            lag, passing if answer.inference else None, viewer=False, label="s", signed=True, limits=limits, **text
        )
    reliable = np.argsort(-np.where(shown, answer.effect.value, np.nan))[: min(shown.sum(), _RELIABLE)]
    yield parts.Dots(
        title="Each participant's lag",
        caption=f"The median of their best lags at the {len(reliable):,} {found.maps.locations.unit} with the highest "
        "peaks. One who stands apart may have a wrong onset.",
        series={"": summarize(found.columns("own lag", reliable).T, "median")},
        labels=answer.question.sides[0].participants,
        y_label="Lag (s)",
    )
