"""Each participant's response in one condition against the other participants' in another."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.errors import BadData, BadUsage
from bids_isc.group import answers
from bids_isc.group.family import asking, gathering, memory
from bids_isc.group.family.gathering import Gathered, Piece
from bids_isc.group.family.pairing import Pairing
from bids_isc.group.questions import Question
from bids_isc.group.study import Findings, Study
from bids_isc.inference.family import Ranked, Warps, crossed_table
from bids_isc.measures.censoring import correlate, weighted_means
from bids_isc.measures.isc import estimate, summarize
from bids_isc.outputs.names import contrast_label
from bids_isc.report import parts
from bids_isc.settings import OPTIONS

TOPIC = asking.Topic("cross-condition", "cross", "ISC across conditions", (*asking.TESTING, "summary", "contrast"))
_FEWEST_GUIDES, _MOST_GUIDES = 10, 200
"""A warp is fitted on the tenth of the locations with the highest ISC in the second condition, within these limits."""
_WHOLE_RUNS = (
    "Whole runs were stretched, which is right only if the stimulus fills each run. If it does not, cut it out with "
    "--trial-type or --segments-file."
)


def _question(study: Study) -> tuple[Question, Pairing]:
    settings = study.settings
    first, second = map(asking.whole, study.conditions)
    pairing = Pairing.of_conditions(first, second, settings, stretch=settings.warp != "none")
    details: dict[str, Any] = {"Warp": settings.warp, "TimePointsUsed": len(pairing.clock.times)}
    details |= {"Stretch": pairing.stretch, "ResponseDelay": settings.response_delay} if settings.warp != "none" else {}
    details |= {"MaxLag": _reach(study, pairing) * pairing.clock.tr} if settings.warp == "dtw" else {}
    effect = f"correlation of each participant in {first.name} with the mean of the other participants in {second.name}"
    variant, entities = (
        "dtw" if settings.warp == "dtw" else "series",
        {"contrast": contrast_label(first.name, second.name, "With")},
    )
    segments = pairing.clock.segments
    question = asking.ask(study, TOPIC, variant, [first, second], segments, effect, entities=entities, **details)
    whole_runs = any(segment.onset is None for run in study.runs for segment in run.record.segments)
    return replace(question, warnings=(_WHOLE_RUNS,) * (whole_runs and settings.warp != "none")), pairing


def _reach(study: Study, pairing: Pairing) -> int:
    return min(math.floor(study.settings.max_lag / pairing.clock.tr + 1e-6), max(pairing.clock.segments))


def check(study: Study) -> None:
    """Refuse conditions whose time points cannot be matched."""
    settings = study.settings
    if not settings.contrast:
        raise BadUsage("--analysis cross-condition correlates two conditions. Name them with --contrast A B.")
    asking.check_options(study, TOPIC)
    for name, warps in (("max_lag", ["dtw"]), ("response_delay", ["linear", "dtw"])):
        alone = set(settings.analysis) & {"lag", "spatial", "response"} == set()
        if alone and getattr(settings, name) != OPTIONS[name].default and settings.warp not in warps:
            raise BadUsage(f"--{name.replace('_', '-')} serves --warp {' or '.join(warps)} here. Add that, or drop it.")
    question, pairing = _question(study)
    memory.check(study, TOPIC.analysis, memory.block_bytes(study, question))
    if settings.warp == "dtw" and not _reach(study, pairing):
        raise BadUsage(
            f"--max-lag {settings.max_lag:g} leaves --warp dtw no room. Raise it to {pairing.clock.tr:g} or more."
        )
    if settings.warp == "dtw" and not all(pairing.other[half::2].all(axis=0).any() for half in range(2)):
        raise BadData(f"--warp dtw needs more participants in {study.conditions[1].name}. Use --warp linear.")


def run(study: Study) -> Findings:
    """Correlate the two conditions of --contrast."""
    settings, (question, pairing) = study.settings, _question(study)
    first, second = (side.name for side in question.sides)
    warps, n_guides = _fit(study, question, pairing) if settings.warp == "dtw" else (None, 0)
    measure = partial(_piece, pairing=pairing, warps=warps, summary=settings.summary, test=asking.ranked(question))
    found = gathering.on_blocks(study, question, measure, TOPIC.heading)
    found.write_participants(
        study, "participants", f"This participant in {first} against the others' mean in {second}."
    )
    shown = [_means(study, found, pairing, warps)] if len(found.strongest()) else []
    shown += [_paths(found, pairing, warps)] if warps else []
    values = {"between": [first, second], "points": len(pairing.clock.times), "summary": settings.summary}
    values |= {
        "warp": settings.warp,
        "delay": settings.response_delay,
        "reach": question.details.get("MaxLag"),
        "guides": n_guides,
    }
    lead = f"{len(pairing.clock.times):,} time points were matched by the time since each stimulus began"
    if not np.allclose(pairing.stretch, 1):
        lead += f", after scaling the duration of {first} by {1 / np.mean(pairing.stretch):.3g}"
    caption = "A scrambled stimulus matches the intact one only if stimulus_onset has put its pieces back in order."
    if warps:
        caption = (
            "A warp also finds some likeness between unrelated responses. The test allows for that, and r does not."
        )
    return gathering.present(
        study, TOPIC, found.answer, caption, shown, parts.Method("cross_condition", values), f"{lead}."
    )


def _reliability(block: np.ndarray) -> np.ndarray:
    return estimate(block, estimator="loo", summary="mean").r


def _fit(study: Study, question: Question, pairing: Pairing) -> tuple[Warps, int]:
    first, second = answers.data_of(study, question)
    isc = np.concatenate(list(study.map_blocks(_reliability, second, label="Choosing where to fit the warp")))
    guides = np.argsort(-isc, kind="stable")[: np.clip(len(isc) // 10, _FEWEST_GUIDES, _MOST_GUIDES)]
    blocks = pairing.blocks(first.take(guides), second.take(guides))
    return Warps.fit(*blocks, pairing.clock.segments, _reach(study, pairing), asking.ranked(question)), len(guides)


def _piece(*blocks: np.ndarray, pairing: Pairing, warps: Warps | None, summary: str, test: Ranked | None) -> Piece:
    first, second = pairing.blocks(*blocks)
    others = weighted_means(second, pairing.other)
    values = correlate(warps.apply(first) if warps else first, others)
    r, tested = summarize(values, summary), None
    if test:
        table = warps.table(first, second, pairing.other, test) if warps else crossed_table(first, others, test)
        tested = test.count(table, r, first)
    return Piece(r, np.isfinite(values).sum(axis=0), tested, {"participants": values})


def _means(study: Study, found: Gathered, pairing: Pairing, warps: Warps | None) -> parts.Curves:
    question, best = found.answer.question, found.strongest(2)
    first, second = pairing.blocks(*(data.take(best) for data in answers.data_of(study, question)))
    means = [block.mean(axis=0) * np.sqrt(block.shape[1]) for block in (warps.apply(first) if warps else first, second)]
    panels = {
        found.place(place): [
            parts.Curve(y=mean[:, column], name=side.name) for side, mean in zip(question.sides, means, strict=True)
        ]
        for column, place in enumerate(best)
    }
    caption = "Each condition's mean where they agree most. Curves that drift apart point to a wrong onset or rate."
    return gathering.over_time(pairing.clock, panels, title="The two responses", caption=caption, y_label="Mean z")


def _paths(found: Gathered, pairing: Pairing, warps: Warps) -> parts.Curves:
    """Write and draw the warps."""
    clock = pairing.clock
    offsets = (clock.times[warps.paths[0]] - clock.times).round(4)
    text = "Seconds by which the stretched first condition runs late, as fitted for its odd and its even participants."
    found.maps.write_table(
        "timeseries", gathering.time_axis(clock) | {"odd": offsets[0], "even": offsets[1]}, text, desc="warp"
    )
    curves = [parts.Curve(y=y, name=f"{half} participants") for y, half in zip(offsets, ("Odd", "Even"), strict=True)]
    caption = f"{text} If they disagree, the warp follows noise. They agree even for unrelated stories."
    return gathering.over_time(clock, {"": curves}, title="The warp", caption=caption, y_label="Offset (s)")
