"""Temporal ISC at each location: whether it is more than chance, how it differs, and how reliable it is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Extras, Job
from bids_isc.analyses.shared.steps import Step
from bids_isc.dataset.locations import Points, Regions
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Sample
from bids_isc.execution.executor import Executor
from bids_isc.inference import calibration
from bids_isc.inference.designs import Groups, OneSample, WithinBetween
from bids_isc.inference.engine import map_plan
from bids_isc.inference.temporal_measure import TemporalISC, default_block_length
from bids_isc.measures.signal_to_noise import (
    between_groups,
    from_pairwise,
    mean_reliability,
    size_for_reliability,
    to_pairwise,
)
from bids_isc.reporting import parts
from bids_isc.reporting.figures import map_figure
from bids_isc.reporting.layout import Layout
from bids_isc.reporting.map_layouts import Maps
from bids_isc.reporting.outcome import Outcome
from bids_isc.settings import Settings
from bids_isc.settings.participant_options import STIMULUS_COLUMN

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

_LEVELS = {"Strong (90th percentile)": 0.9, "Typical (median)": 0.5, "Weak (10th percentile)": 0.1}
_GOAL = 0.8
_HEADINGS = {
    "level": "Locations",
    "pairwise": "Pairwise",
    "loo": "Leave-one-out",
    "splithalf": "Split-half",
    "snr": "Signal to noise",
    "reliability": "Reliability",
    "reliability_doubled": "With twice as many",
    "participants_needed": f"Participants for {_GOAL}",
}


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


def projection(outcome: Outcome) -> Extras:
    """Write and show the Spearman-Brown projection for the significant locations or, untested, those with ISC."""
    (n,) = outcome.hypothesis.design.sizes
    chosen = outcome.effect > 0
    if outcome.tested:
        chosen &= outcome.significant
    if not chosen.any():
        return Extras()
    pairwise = to_pairwise(outcome.effect[chosen], outcome.hypothesis.options.estimator, outcome.result.n[chosen])
    r = np.minimum(np.quantile(pairwise, list(_LEVELS.values())), 1 - 1e-6)
    table: dict[str, Any] = {
        "level": list(_LEVELS),
        **{scale: from_pairwise(r, scale, n) for scale in ("pairwise", "loo", "splithalf", "snr")},
        "reliability": mean_reliability(r, n),
        "reliability_doubled": mean_reliability(r, 2 * n),
        "participants_needed": size_for_reliability(r, _GOAL).astype(int),
    }
    criterion = "are significant" if outcome.tested else "have a positive ISC"
    among = f"the {chosen.sum():,} {outcome.writer.locations.unit} that {criterion}"
    meaning = "Reliability is the expected correlation of the group's mean response with that of another group as large"
    outcome.test_writer.write_table("forecast", table, f"ISC on each scale among {among}. {meaning}.")
    sizes = np.arange(2, max(4 * n, 50) + 1)
    curves = [parts.Curve(y=mean_reliability(level, sizes), name=name) for name, level in zip(_LEVELS, r, strict=True)]
    figures = [
        parts.Curves(
            title="Reliability with more participants",
            caption=f"{meaning}, among {among}. The vertical line is this study. The projection takes new participants "
            "to be like these, and is somewhat hopeful, since the locations were picked by their ISC.",
            x=sizes,
            panels={"": curves},
            x_label="Participants",
            y_label="Reliability of the mean response",
            x_reference=n,
            y_reference=_GOAL,
        ),
        parts.Table(
            title="The same ISC on each scale",
            caption=f"For {n} participants. Leave-one-out and split-half ISC grow with the group, so compare studies "
            "by pairwise ISC.",
            columns={_HEADINGS[name]: values for name, values in table.items()},
        ),
    ]
    return Extras(figures, [parts.Method("forecast")])
