"""ISC in each region after functional alignment, measured on other time points than it was fitted on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Job
from bids_isc.analyses.shared.point_sets import FILTER_MARGIN, drift_cutoff, pattern_job, pattern_values, point_sets
from bids_isc.dataset.study import Study
from bids_isc.errors import BadData, Choice, Refusal
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.designs import Design
from bids_isc.inference.estimates import TestOptions
from bids_isc.inference.measure import PARTICIPANTS
from bids_isc.inference.pattern_measure import PatternMeasure, PatternValues
from bids_isc.inference.units import Units
from bids_isc.measures.estimators import summarize
from bids_isc.measures.functional_alignment import Fold, aligned, folds
from bids_isc.measures.pattern_correlation import vector_values
from bids_isc.reporting import parts
from bids_isc.reporting.findings import Content
from bids_isc.reporting.outcome import Outcome
from bids_isc.settings import Settings

_FEWEST_FREE_POINTS = 10
_LEAST_HIGH_PASS = 1 / 128
_GRAM_COPIES = 6  # of the time-by-time matrix, partly in float64
_CAPTION = "Regions without a shared response should stay near zero, since the alignment cannot fit held-out noise."
_BEFORE = "before"


@dataclass(frozen=True, eq=False)
class AlignedISC(PatternMeasure):
    """Spatiotemporal ISC of the fold `held_out`, through maps that were fitted on the fold `fit`."""

    key = "aligned"
    name = "ISC after functional alignment"
    statistic = "sum of whitened correlations after alignment"

    fit: Fold
    held_out: Fold
    n_components: int | None

    @property
    def effect(self) -> str:
        return "spatiotemporal ISC in the shared space, at time points that the alignment never saw"

    def working_bytes(self, design: Design, units: Units) -> int:
        return super().working_bytes(design, units) + _GRAM_COPIES * FLOAT_BYTES * self.held_out.points.stop**2

    def of_patterns(self, *patterns: np.ndarray, options: TestOptions) -> PatternValues:
        before, after = aligned(patterns[0], self.fit, self.held_out, self.n_components)
        tables = {
            PARTICIPANTS: vector_values(after, "loo"),
            _BEFORE: summarize(vector_values(before, options.estimator)[:, np.newaxis], options.summary),
        }
        return PatternValues(vector_values(after, options.estimator), tables, after)


def _kept_frequencies(study: Study, settings: Settings) -> tuple[float, float]:
    """Give the band that the folds keep. Slow noise outlasts their gap, so it goes even where no filter took it."""
    cutoff = max(drift_cutoff(study, settings), FILTER_MARGIN * _LEAST_HIGH_PASS)
    return cutoff, study.passband(settings).high / FILTER_MARGIN


def plan(study: Study, settings: Settings) -> Iterator[Job]:
    """Align and measure in each condition that is long enough to split."""
    if study.regions is None:
        raise Refusal(
            "--analysis hyperalignment aligns the points of each region.", {"atlas": Choice("regions with {}")}
        )
    sets = point_sets(study, settings)
    for hypothesis in hypotheses(study, settings):
        condition = hypothesis.samples[0].condition
        fit, held_out = folds(condition.clock, *_kept_frequencies(study, settings))
        if min(np.subtract(*fold.drifts.shape) for fold in (fit, held_out)) < _FEWEST_FREE_POINTS:
            raise BadData(
                f"--analysis hyperalignment: the {len(condition.times)} time points of {condition.name} are too few, "
                "or in too short segments, to fit on one half and measure on the other. Use a longer stimulus or "
                "weaker filters."
            )
        measure = AlignedISC(fit, held_out, settings.n_components if settings.aligner == "srm" else None)
        design = replace(hypothesis.design, lengths=held_out.clock.segments)
        yield pattern_job(
            study,
            settings,
            replace(hypothesis, design=design).adding(**_sidecar(settings, measure)),
            measure,
            sets,
            desc="aligned",
            methods=[_method(study, settings, measure)],
            caption=_CAPTION,
            participants_text="This participant's ISC with the others' mean, after alignment.",
            extras=partial(_extras, measure),
        )


def _sidecar(settings: Settings, measure: AlignedISC) -> dict[str, Any]:
    sidecar: dict[str, Any] = {"Aligner": settings.aligner}
    if measure.n_components:
        sidecar["Components"] = measure.n_components
    for key, fold in (("FittedOn", measure.fit), ("MeasuredOn", measure.held_out)):
        sidecar[key] = [fold.points.start, fold.points.stop]
    return sidecar


def _method(study: Study, settings: Settings, measure: AlignedISC) -> parts.Method:
    cutoff, ceiling = _kept_frequencies(study, settings)
    values = pattern_values(study, settings) | {
        "fitted": len(measure.fit.clock.times),
        "measured": len(measure.held_out.clock.times),
        "gap": measure.held_out.points.start - measure.fit.points.stop,
        "components": measure.n_components,
        "cutoff": cutoff,
        "ceiling": ceiling if np.isfinite(ceiling) else 0,
    }
    return parts.Method("hyperalignment", values)


def _extras(measure: AlignedISC, job: Job, outcome: Outcome, executor: Executor) -> Content:
    assert job.study.regions is not None
    before = outcome.result.tables[_BEFORE].read()[0]
    text = "Spatiotemporal ISC at the same held-out time points, without functional alignment."
    outcome.writer.write_untested(before, text, "unaligned")
    caption = "Alignment helps where a response lies in different voxels in different people, and can cost elsewhere."
    if measure.n_components:
        caption += " Keeping few components also drops noise, which by itself raises ISC."
    figure = parts.Dots(
        title="Before and after",
        caption=caption,
        series={"After alignment": outcome.effect, "Before": before},
        labels=job.study.regions.names,
        y_label="Spatiotemporal ISC",
    )
    n_fitted = len(measure.fit.clock.times)
    n_measured = len(measure.held_out.clock.times)
    return Content(
        [figure], lead=f"It was fitted on the first {n_fitted} time points, and measured on the last {n_measured}."
    )
