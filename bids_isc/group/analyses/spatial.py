"""Spatial ISC: whether the pattern over a region or searchlight is shared at each time point or event."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.errors import BadUsage
from bids_isc.group.family import asking, gathering, memory
from bids_isc.group.family.events import by_events
from bids_isc.group.family.gathering import Gathered
from bids_isc.group.family.neighbourhoods import Measured, Neighbourhoods
from bids_isc.group.family.pairing import Pairing
from bids_isc.group.locations import Regions
from bids_isc.group.questions import Question
from bids_isc.group.study import Findings, Study
from bids_isc.measures import patterns
from bids_isc.measures.clock import Clock
from bids_isc.measures.isc import summarize
from bids_isc.outputs.arrays import array_file
from bids_isc.outputs.names import contrast_label, file_name
from bids_isc.report import parts
from bids_isc.settings import OPTIONS

TOPIC = asking.Topic("spatial", "spatial", "spatial ISC", (*asking.TESTING, "estimator", "summary", "contrast"))
_MATRIX_PIXELS = 400


@dataclass(frozen=True)
class _Job:
    question: Question
    clock: Clock
    events: list[str]
    pairing: Pairing | None

    @property
    def axis(self) -> dict[str, Any]:
        return {"event": self.events} if self.events else gathering.time_axis(self.clock)


def _jobs(study: Study, sets: Neighbourhoods) -> Iterator[_Job]:
    settings = study.settings
    for conditions in [study.conditions] if settings.contrast else [[condition] for condition in study.conditions]:
        events: list[str] = []
        warnings: list[str] = []
        details, entities = sets.details, {}
        if settings.event_column:
            conditions, events, warnings = by_events(study, conditions)
            details |= {"Events": events, "ResponseDelay": settings.response_delay}
        sides, pairing = [asking.whole(condition) for condition in conditions], None
        if settings.contrast:
            pairing = Pairing.of_one_clock(*sides) if events else Pairing.of_conditions(sides[0], sides[1], settings)
            entities = {"contrast": contrast_label(sides[0].name, sides[1].name, "With")}
        clock = pairing.clock if pairing else asking.clock_of(conditions[0])
        effect = f"correlation of patterns across participants, averaged over {'events' if events else 'time points'}"
        variant = "events" if events else "spatial"
        question = asking.ask(study, TOPIC, variant, sides, clock.segments, effect, entities=entities, **details)
        yield _Job(replace(question, warnings=tuple(warnings)), clock, events, pairing)


def check(study: Study) -> None:
    """Refuse options, events and searchlights that do not fit."""
    asking.check_options(study, TOPIC)
    settings, sets = study.settings, Neighbourhoods(study, TOPIC)
    delayed = settings.response_delay != OPTIONS["response_delay"].default
    if delayed and not settings.event_column and settings.analysis == ("spatial",):
        raise BadUsage("--response-delay shifts the events of --event-column. Add that, or drop it.")
    for job in _jobs(study, sets):
        sets.check(job.question, _matrix_bytes(study, job))
        memory.check(study, TOPIC.analysis, memory.series_bytes(study.locations, len(job.clock.times)))


def _matrix_bytes(study: Study, job: _Job) -> int:
    return 32 * len(job.clock.times) ** 2 * isinstance(study.locations, Regions)


def run(study: Study) -> Findings:
    """Spatial ISC in each condition, or between the two of --contrast."""
    settings, sets = study.settings, Neighbourhoods(study, TOPIC)
    findings = Findings(warnings=sets.warnings())
    for job in _jobs(study, sets):
        measure = partial(_measure, pairing=job.pairing, estimator=settings.estimator, summary=settings.summary)
        found = sets.measure(job.question, measure)
        each = "event" if job.events else "time point"
        found.write_rows("series", f"Spatial ISC at each {each}.", job.axis, job.clock.tr)
        found.write_participants(study, "participants", "This participant's spatial ISC with the mean of the others.")
        shown = [_courses(job, found)] if len(found.strongest()) else []
        shown += _matrices(study, sets, job, found) if isinstance(study.locations, Regions) else []
        values = {
            "between": [side.name for side in job.question.sides] if job.pairing else [],
            "events": len(job.events),
        }
        method = parts.Method("spatial", values | sets.method_values() | {"delay": settings.response_delay})
        caption = (
            "A response that is the same throughout a region or searchlight does not count here. One that fades "
            "towards its edge does, so spatial ISC also rings the places with temporal ISC."
        )
        findings.extend(gathering.present(study, TOPIC, found.answer, caption, shown, method))
    return findings


def _own_and_others(*sides: np.ndarray, pairing: Pairing | None) -> tuple[np.ndarray, np.ndarray]:
    if pairing is None:
        own = patterns.centred(sides[0])
        return own, patterns.pattern_means(own, ~np.eye(len(own), dtype=bool), own)
    first, second = map(patterns.centred, pairing.blocks(*sides))
    return first, patterns.pattern_means(second, pairing.other, first)


def _measure(*sides: np.ndarray, pairing: Pairing | None, estimator: str, summary: str) -> Measured:
    if pairing is None:
        own = patterns.centred(sides[0])
        products = patterns.products_over_time(own)
        loo, values = patterns.from_products(products, "loo"), patterns.from_products(products, estimator)
        tested = {"vectors": patterns.unit_length(own)}
    else:
        own, others = _own_and_others(*sides, pairing=pairing)
        loo = values = patterns.matched_values(own, others)
        tested = {"vectors": own, "others": others}
    tables = {"series": summarize(values, summary), "participants": patterns.over_time(loo)}
    return Measured(patterns.over_time(values), tables, **tested)


def _courses(job: _Job, found: Gathered) -> parts.Part:
    best = found.strongest()
    series = dict(zip(map(found.place, best), found.columns("series", best).T, strict=True))
    caption = "These places were picked for their high values, which the picture therefore overstates."
    if job.events:
        return parts.Dots(title="By event", caption=caption, series=series, labels=job.events, y_label="Spatial ISC")
    panels = {name: [parts.Curve(y=values, name="Spatial ISC")] for name, values in series.items()}
    return gathering.over_time(job.clock, panels, title="Over time", caption=caption, y_label="r")


def _matrices(study: Study, sets: Neighbourhoods, job: _Job, found: Gathered) -> list[parts.Part]:
    """Write each region's time-by-time matrix, and show those of the strongest."""
    regions = study.locations
    assert isinstance(regions, Regions)
    text = (
        "For each region, each participant's pattern at the row's time point or event against the mean of the others' "
        "at the column's; the Fisher mean over participants."
    )
    maps, shown, best = found.maps.adding({"stat": "r"}, Estimator="loo", Summary="mean"), {}, list(found.strongest(2))
    axes = {"Regions": regions.names, "Axis": {name: list(values) for name, values in job.axis.items()}}
    path = maps.results.file(
        maps.entities, file_name(maps.entities, "relmat", ".npy"), text, maps.sources, **maps.details, **axes
    )
    size, step = len(job.clock.times), len(job.clock.times) // _MATRIX_PIXELS + 1
    computed = sets.each_region(job.question, partial(_time_by_time, pairing=job.pairing), _matrix_bytes(study, job))
    with array_file(path, (len(regions), size, size)) as write:
        for region, matrix in enumerate(computed):
            write(np.where(np.isnan(found.answer.effect.value[region]), np.nan, matrix).reshape(1, -1), region, 0)
            if region in best:
                shown[region] = matrix[::step, ::step].copy()
    if not shown:
        return []
    sides, each = job.question.sides, "Event" if job.events else "Time"
    figure = parts.Matrices(
        title=f"{each} by {each.lower()}",
        caption="The diagonal is spatial ISC. Blocks around it are stretches with a steady pattern, and patches away "
        "from it are patterns that return. A ridge beside the diagonal means a lag."
        + f" Each axis runs over {size:,} time points of {job.clock.tr:g} s, from the top left."
        * (not job.events),
        matrices={regions.names[region]: shown[region] for region in best},
        labels=job.events if len(job.events) < _MATRIX_PIXELS else (),
        label="r",
        x_label=f"{each} in the others" + f" ({sides[-1].name})" * (len(sides) > 1),
        y_label=f"{each} in one participant" + f" ({sides[0].name})" * (len(sides) > 1),
    )
    return [figure]


def _time_by_time(*sides: np.ndarray, pairing: Pairing | None) -> np.ndarray:
    return patterns.time_by_time(*_own_and_others(*sides, pairing=pairing))
