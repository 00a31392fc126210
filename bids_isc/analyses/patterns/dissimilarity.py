"""ISC of time-by-time dissimilarity matrices, which needs no correspondence between participants' voxels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_isc.analyses.patterns.point_sets import PatternJob, drift_cutoff, point_sets
from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Extras
from bids_isc.analyses.shared.steps import Step
from bids_isc.engine.measure import PARTICIPANTS
from bids_isc.engine.patterns import PatternMeasure, PatternValues
from bids_isc.engine.units import Units
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.measures.dissimilarity import lag_classes, triangles
from bids_isc.measures.isc import summarize
from bids_isc.measures.patterns import vector_values
from bids_isc.report import parts
from bids_isc.results.outcome import Outcome
from bids_isc.settings import Settings
from bids_isc.stats.builder import TestOptions
from bids_isc.stats.designs import Design
from bids_isc.study.study import Study

_RAW = "raw"
_RAW_TEXT = (
    "Raw values correlate the matrices as they are. Autocorrelation and filtering raise them even in pure noise."
)
_MATRICES_PER_PARTICIPANT = 2  # the adjusted and the raw triangle, and a copy of each
_WORKING_MATRICES = 12


@dataclass(frozen=True, eq=False)
class DissimilarityISC(PatternMeasure):
    """The correlation of participants' time-by-time matrices; see `bids_isc.measures.dissimilarity`."""

    name = "dissimilarity ISC"
    variant = "spatiotemporal"

    classes: np.ndarray
    drifts: np.ndarray

    @property
    def effect(self) -> str:
        return "correlation across participants of time-by-time dissimilarity, without each lag's mean and slow drifts"

    def working_bytes(self, design: Design, units: Units) -> int:
        n_matrices = _MATRICES_PER_PARTICIPANT * sum(design.sizes) + _WORKING_MATRICES
        return FLOAT_BYTES * n_matrices * design.n_times**2

    def of_patterns(self, *patterns: np.ndarray, options: TestOptions) -> PatternValues:
        adjusted, raw = triangles(patterns[0], self.classes, self.drifts)
        tables = {
            PARTICIPANTS: vector_values(adjusted, "loo"),
            _RAW: summarize(vector_values(raw, options.estimator)[:, np.newaxis], options.summary),
        }
        return PatternValues(vector_values(adjusted, options.estimator), tables)


def plan(study: Study, settings: Settings) -> list[Step]:
    """Estimate dissimilarity ISC as the settings ask. It has no test against zero."""
    sets = point_sets(study, settings)
    steps: list[Step] = []
    for hypothesis in hypotheses(study, settings, "dissimilarity"):
        clock = hypothesis.samples[0].condition.clock
        measure = DissimilarityISC(lag_classes(clock), clock.drifts(drift_cutoff(settings)))
        steps.append(_Job(study, settings, hypothesis, measure, sets))
    return steps


class _Job(PatternJob):
    desc = "dissimilarity"
    caption = "Compare places with each other, and with one that should not respond, rather than with zero."

    @property
    def details(self) -> dict[str, Any]:
        return super().details | {"DriftCutoff": drift_cutoff(self.settings)}

    def methods(self) -> list[parts.Method]:
        values = self.method_values() | {"cutoff": drift_cutoff(self.settings)}
        return [parts.Method("paragraph"), parts.Method("dissimilarity", values)]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        if _RAW not in outcome.result.tables:
            return Extras()
        raw = outcome.result.tables[_RAW].read()[0]
        outcome.writer.write_untested(raw, _RAW_TEXT, "dissimilarityRaw")
        figures = []
        if self.study.regions is not None:
            figure = parts.Dots(
                title="With and without the adjustment",
                caption=_RAW_TEXT,
                series={"Adjusted": outcome.effect, "Raw": raw},
                labels=self.study.regions.names,
                y_label="r",
            )
            figures.append(figure)
        lead = (
            "There is no p-value: noise that was filtered alike gives alike matrices, and a time shift takes that for "
            "a shared response. For a test that needs no corresponding voxels, use hyperalignment."
        )
        return Extras(figures, lead=lead)
