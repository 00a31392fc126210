"""Spatiotemporal ISC: the patterns of a region or searchlight at all time points, as one long vector."""

from __future__ import annotations

import numpy as np

from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.offered import offered
from bids_isc.analyses.shared.point_sets import PatternJob, point_sets
from bids_isc.analyses.shared.steps import Step
from bids_isc.dataset.study import Study
from bids_isc.inference.builder import TestOptions
from bids_isc.inference.measure import PARTICIPANTS
from bids_isc.inference.pattern_measure import PatternMeasure, PatternValues
from bids_isc.measures.pattern_correlation import trajectories, vector_values
from bids_isc.reporting import parts
from bids_isc.settings import Settings


class SpatiotemporalISC(PatternMeasure):
    """The correlation of participants' patterns, joined over time (Nastase et al. 2019)."""

    name = "spatiotemporal ISC"
    variant = "spatiotemporal"
    suite = "compared-spatiotemporal"

    @property
    def effect(self) -> str:
        return "correlation across participants of all patterns, joined over time"

    def of_patterns(self, *patterns: np.ndarray, options: TestOptions) -> PatternValues:
        vectors = trajectories(patterns[0])
        return PatternValues(
            vector_values(vectors, options.estimator), {PARTICIPANTS: vector_values(vectors, "loo")}, vectors
        )


def plan(study: Study, settings: Settings) -> list[Step]:
    """Test and compare spatiotemporal ISC as the settings ask."""
    sets = point_sets(study, settings)
    planned = hypotheses(study, settings, "spatiotemporal")
    return offered(_Job(study, settings, hypothesis, SpatiotemporalISC(), sets) for hypothesis in planned)


class _Job(PatternJob):
    desc = "spatiotemporal"
    caption = (
        "This is close to the mean temporal ISC of the points in a region or searchlight. It is high for a shared "
        "pattern and for a shared uniform response alike, and needs the points to correspond across participants."
    )

    def methods(self) -> list[parts.Method]:
        return [parts.Method("spatiotemporal", self.method_values())]
