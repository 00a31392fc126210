"""Temporal ISC at each location: whether it is more than chance, and how it differs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Extras, Job
from bids_isc.analyses.shared.steps import Step
from bids_isc.analyses.temporal.sample_size import projection
from bids_isc.engine.run import map_plan
from bids_isc.engine.temporal import TemporalISC, default_block_length
from bids_isc.execution.executor import Executor
from bids_isc.measures.reliability import between_groups
from bids_isc.report import parts
from bids_isc.results.figures import map_figure
from bids_isc.results.layouts import Layout, Maps
from bids_isc.results.outcome import Outcome
from bids_isc.settings import Settings
from bids_isc.settings.participant import STIMULUS_COLUMN
from bids_isc.stats import calibration
from bids_isc.stats.designs import Groups, OneSample, WithinBetween
from bids_isc.study.locations import Points, Regions
from bids_isc.study.study import Study
from bids_isc.timeline.conditions import Sample

_ALIKE = 0.7
"""Two groups whose shared responses correlate less than this have responses of their own."""
_DISATTENUATED = (
    "Pairwise ISC between the groups over the geometric mean of that within each: an estimate of how their shared "
    "responses correlate, disattenuated for noise. It is given only where both groups have ISC, and can exceed 1."
)
_WITHIN_BETWEEN = (
    "Positive where the groups respond differently, but also where one merely has more ISC than the other. The term "
    "same() tells the two apart, and so does the map of disattenuated ISC between the groups."
)


def plan(study: Study, settings: Settings) -> list[Step]:
    """Test ISC in each condition and group, and every comparison that the settings ask for."""
    significant: dict[Sample, np.ndarray] = {}
    measure = TemporalISC(per_participant=True, filtered=bool(study.passband(settings).low))
    return [
        _Job(study, settings, hypothesis, measure, significant) for hypothesis in hypotheses(study, settings, "isc")
    ]


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "isc"
    caption = (
        "ISC is expected in sensory cortex first. High values at the brain's edge or in the ventricles point to motion "
        "or breathing that follows the stimulus."
    )

    significant: dict[Sample, np.ndarray]
    """Where each sample has significant ISC. The jobs share this, and each group's comes before its comparisons."""

    @property
    def _of_whole_condition(self) -> bool:
        return isinstance(self.hypothesis.design, OneSample) and not self.hypothesis.entities

    @property
    def details(self) -> dict[str, Any]:
        design = self.hypothesis.design
        if isinstance(design, OneSample) and self.hypothesis.options.test == "block":
            return {"BlockLength": self.settings.block_length or default_block_length(design.segments)}
        return {"Caveat": _WITHIN_BETWEEN} if isinstance(design, WithinBetween) else {}

    @property
    def figure_caption(self) -> str:
        return _WITHIN_BETWEEN if isinstance(self.hypothesis.design, WithinBetween) else super().figure_caption

    @property
    def participants_text(self) -> str:
        return "This participant's correlation with the mean of the others (leave-one-out ISC)."

    def methods(self) -> list[parts.Method]:
        return [parts.Method("estimator", {"estimator": self.settings.estimator, "summary": self.settings.summary})]

    def layout(self, executor: Executor) -> Layout:
        viewer = self.hypothesis.design.compares or not self.settings.compares
        count = self._count_everywhere(executor) if self._of_whole_condition else None
        return Maps(self.mapped_at, self.study.space, viewer=viewer, count=count)

    def _count_everywhere(self, executor: Executor) -> np.ndarray:
        """Count the participants with data all over the geometry, also where they are too few for a result."""
        condition = self.hypothesis.samples[0].condition
        locations = self.mapped_at
        loaded = self.study.source(condition, executor).count
        if not isinstance(locations, Points):
            return locations.paint(loaded, 0)
        count = self.study.reader.count(condition).astype(np.float32)
        count[locations.support] = loaded
        return count

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        design = self.hypothesis.design
        if isinstance(design, OneSample) and outcome.tested:
            self.significant[self.hypothesis.samples[0]] = outcome.significant
        if self._of_whole_condition:
            extras = projection(outcome)
            if self.settings.groups == STIMULUS_COLUMN:
                return replace(extras, lead="They got different stimuli, so this is what the stimuli have in common.")
            return extras
        if isinstance(design, WithinBetween) and outcome.significant.any():
            return Extras(headline="This can also mean that a common response is merely stronger in one group.")
        two_groups = "Groups" in self.hypothesis.details and len(design.sizes) == 2
        if two_groups and isinstance(design, Groups) and not isinstance(design, WithinBetween):
            return self._between_groups(outcome, executor)
        return Extras()

    def _between_groups(self, outcome: Outcome, executor: Executor) -> Extras:
        """Write ISC between two groups, as it is and disattenuated, and warn if their responses differ."""
        results = map_plan(_between, self.plan, self.sources(executor), executor, "ISC between groups")
        measured, disattenuated = np.hstack([values for values, _ in results])
        for sample in self.hypothesis.samples:
            if sample in self.significant:
                disattenuated[~self.significant[sample]] = np.nan
        writer = outcome.writer.adding({"desc": "iscBetween"}, Estimator="pairwise", Summary="mean")
        writer.write_map(measured, "Pairwise ISC between the two groups.", stat="r")
        writer.write_map(disattenuated, _DISATTENUATED, stat="rcorrected")
        if isinstance(self.mapped_at, Regions):
            writer.write_table(
                "stats", self.mapped_at.table({"r": measured, "r_corrected": disattenuated}), _DISATTENUATED
            )
        figures = []
        if not np.isnan(disattenuated).all():
            caption = f"{_DISATTENUATED} Near 1, the groups respond alike, even if one is noisier."
            title = "Disattenuated ISC between the groups"
            figures.append(
                map_figure(
                    self.mapped_at,
                    self.study.space,
                    disattenuated,
                    title=title,
                    caption=caption,
                    label="r",
                    limits=(0, 1.2),
                )
            )
        cautions: tuple = ()
        if np.count_nonzero(outcome.significant & (disattenuated < _ALIKE)) > outcome.significant.sum() / 4:
            description = outcome.result.description
            cautions = calibration.own_responses(description.design, description.name, self.settings.estimator)
        method = parts.Method("between", {"tested": bool(self.significant)})
        return Extras(figures, [method], cautions)


def _between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    in_first = np.arange(len(first) + len(second)) < len(first)
    return np.array(between_groups(np.concatenate([first, second]), in_first))
