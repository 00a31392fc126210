"""ISFC between regions, with FC beside it: whether each edge is more than chance, and how it differs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import COMPARISON_CAPTION, Extras, Job
from bids_isc.analyses.shared.offered import offered
from bids_isc.analyses.shared.requirements import isfc_method, pairs_method, refuse_split_half, require_regions
from bids_isc.analyses.shared.steps import Step
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.execution.executor import Executor
from bids_isc.inference.comparisons.isfc_sums import Ends
from bids_isc.inference.designs import Conditions, ModelTerm, Stimuli
from bids_isc.inference.edges import Edges
from bids_isc.inference.isfc_measure import ISFC
from bids_isc.inference.units import Units
from bids_isc.measures import connectivity
from bids_isc.reporting import parts
from bids_isc.reporting.figures import matrices_figure
from bids_isc.reporting.layout import Layout
from bids_isc.reporting.outcome import Outcome
from bids_isc.reporting.table_layouts import Matrices
from bids_isc.reporting.writer import DerivativeWriter
from bids_isc.settings import Settings

_OF_PARTICIPANTS = (
    ("loo", "isfc", "This participant's regions against the mean of the others', averaged with its transpose."),
    ("fc", "fc", "Functional connectivity within this participant."),
)


def plan(study: Study, settings: Settings) -> list[Step]:
    """Test every edge in each condition and group, and every comparison that the settings ask for."""
    regions = require_regions(study, "isfc")
    refuse_split_half(settings, "isfc")
    return offered(_Job(study, settings, asked, ISFC(), regions) for asked in hypotheses(study, settings, "isfc"))


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "isfc"

    regions: Regions

    @cached_property
    def units(self) -> Units:
        return Edges(len(self.regions))

    def layout(self, executor: Executor) -> Layout:
        return Matrices(self.regions, self.study.space)

    @property
    def figure_caption(self) -> str:
        design = self.hypothesis.design
        if isinstance(design, Conditions | Stimuli) or (isinstance(design, ModelTerm) and design.term.has_condition):
            limit = "Any two stimuli differ in how their responses happen to correlate, so this is about these two."
            return f"{COMPARISON_CAPTION} {limit}"
        return COMPARISON_CAPTION

    def methods(self) -> list[parts.Method]:
        methods = [isfc_method(self.settings), *pairs_method(self.hypothesis.design)]
        if self.regions.networks:
            methods.append(parts.Method("network_means"))
        return methods

    def chunks_at(self, unit: int, executor: Executor) -> list[Any] | None:
        ends = np.array(np.triu_indices(len(self.regions), 1))[:, unit]
        chunks = [source.take(ends) for source in self.sources(executor)]
        return [Ends(chunk, chunk) for chunk in chunks]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        if self.hypothesis.design.compares:
            writer = outcome.writer.adding(Effect=outcome.result.description.effect)
            return Extras(
                self._network_means(writer, {"effect": connectivity.from_edges(outcome.effect, len(self.regions))})
            )
        lead = (
            "ISFC correlates one participant's region with the other participants' regions, so it keeps only what "
            "follows the stimulus."
        )
        return Extras(self._estimates(outcome, executor), lead=lead)

    def _estimates(self, outcome: Outcome, executor: Executor) -> list[parts.Part]:
        """Write and show ISFC and FC, of the group and of each participant."""
        options = self.hypothesis.options
        names = self.regions.names
        (chunk,), _ = self.plan.coverage.apply([source.chunk() for source in self.sources(executor)])
        between = connectivity.connectivity(chunk, kind=options.estimator, summary=options.summary)
        within = connectivity.connectivity(chunk, kind="fc", summary=options.summary)
        outcome.test_writer.write_matrix(names, between, "ISFC between regions, with ISC on the diagonal.", stat="r")
        writer = outcome.writer.adding(Estimator=options.estimator, Summary=options.summary)
        text = "Functional connectivity within participants, summarised over them."
        writer.write_matrix(names, within, text, stat="r", desc="fc")
        for kind, desc, text in _OF_PARTICIPANTS:
            matrices = connectivity.individual(chunk, kind=kind)
            for subject, matrix in zip(self.hypothesis.samples[0].participants, matrices, strict=True):
                outcome.writer.write_matrix(names, matrix, text, sub=subject.removeprefix("sub-"), stat="r", desc=desc)
        figure = matrices_figure(
            self.regions,
            {"ISFC": between, "FC": np.where(np.eye(len(names)), np.nan, within)},
            title="ISFC beside FC",
            caption="The diagonal of ISFC is ISC. FC also holds spontaneous activity and noise, so it shows networks "
            "even at rest; it is not tested. ISFC that is alike everywhere points to a global signal that follows the "
            "stimulus.",
            label="r",
            scale_set="ISFC beside FC",
        )
        return [figure, *self._network_means(writer, {"ISFC": between, "FC": within})]

    def _network_means(self, writer: DerivativeWriter, matrices: dict[str, np.ndarray]) -> list[parts.Part]:
        """Write and show the matrices' means within and between networks, if the regions have any."""
        names = self.regions.network_names
        if not names:
            return []
        of_r = not self.hypothesis.design.compares
        numbers = self.regions.network_numbers
        means = {kind: connectivity.network_means(matrix, numbers, fisher=of_r) for kind, matrix in matrices.items()}
        first, second = np.triu_indices(len(names))
        table: dict[str, Any] = {"network": np.take(names, first), "other_network": np.take(names, second)}
        table |= {kind.lower(): matrix[first, second] for kind, matrix in means.items()}
        title = f"Mean {'r' if of_r else 'effect'} within and between networks"
        over = "Fisher z of the edges" if of_r else "the edges"
        writer.write_table("networks", table, f"{title}, over {over}. ISC takes no part.")
        figure = parts.Matrices(
            title=title,
            caption="These means are not tested. A network's own cell leaves out ISC, "
            "and is empty if it has one region.",
            matrices=means if of_r else {"": means["effect"]},
            labels=names,
            label="r" if of_r else "effect",
            scale_set="network means" if of_r else "",
        )
        return [figure]
