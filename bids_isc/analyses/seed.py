"""Maps of ISFC and FC from seeds: whether ISFC is more than chance, and how it differs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Extras, Job
from bids_isc.analyses.shared.offered import offered
from bids_isc.analyses.shared.requirements import isfc_method, pairs_method, refuse_split_half
from bids_isc.analyses.shared.steps import Step
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.locations import Locations
from bids_isc.dataset.seeds import Seeds, read_seeds
from bids_isc.dataset.study import Study
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.comparisons.isfc_sums import Ends
from bids_isc.inference.edges import SERIES_COPIES, SeedTargets
from bids_isc.inference.engine import Plan, Result, map_plan, run_test
from bids_isc.inference.isfc_measure import ISFC
from bids_isc.inference.units import Units
from bids_isc.measures import connectivity
from bids_isc.reporting import parts
from bids_isc.reporting.figures import map_figure
from bids_isc.reporting.map_layouts import Maps, SeedMaps
from bids_isc.reporting.outcome import Outcome
from bids_isc.settings import Settings

_MOST_INDIVIDUAL = 10
"""With more seeds than this, participants get no maps of their own."""
_RESULT_BYTES = 240  # per seed and point: the effect, its p-values and their copies
_NEIGHBOUR_BYTES = 200  # per seed and point, for clusters
_EXCURSION_BYTES = 50  # per draw that exceeds the cluster-forming threshold at a point
_OF_PARTICIPANTS = {
    "isfc": "This participant's seed against the mean of the others.",
    "fc": "FC within this participant.",
}


def plan(study: Study, settings: Settings) -> list[Step]:
    """Test all seeds at once in each hypothesis, so that a correction covers them all."""
    refuse_split_half(settings, "seed")
    seeds = read_seeds(study, settings)
    return offered(_Job(study, settings, asked, ISFC(), seeds) for asked in hypotheses(study, settings, "seed"))


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "isfc"
    caption = (
        "The seed in one participant against the rest of the brain in the others. It should peak around the seed, if "
        "the seed follows the stimulus at all."
    )

    seeds: Seeds

    @property
    def read_at(self) -> Locations:
        return self.study.points

    @property
    def mapped_at(self) -> Locations:
        return self.study.points

    @property
    def heading(self) -> str:
        return "Seed ISFC"

    @property
    def cautions(self) -> list[Caution]:
        return [Caution(Code.SAMPLE, message) for message in self.seeds.warnings]

    @cached_property
    def units(self) -> Units:
        return SeedTargets(self.study.units(self.read_at), len(self.seeds.regions))

    def layout(self, executor: Executor) -> SeedMaps:
        return SeedMaps(Maps(self.mapped_at, self.study.space), self.seeds.meanings)

    @property
    def held_bytes(self) -> int:
        """The seeds' series with their spectra, and the results from every seed to every point."""
        options = self.hypothesis.options
        per_point = _RESULT_BYTES
        if options.correction.of_clusters:
            per_point += _NEIGHBOUR_BYTES + round(_EXCURSION_BYTES * options.n_draws * options.correction.cluster_p)
        n_rows = sum(condition.censored.size for condition in self.study.conditions)
        return len(self.seeds.regions) * (SERIES_COPIES * FLOAT_BYTES * n_rows + per_point * len(self.read_at))

    @property
    def scratch_bytes(self) -> int:
        n_seeds = len(self.seeds.regions)
        if self.hypothesis.design.compares or n_seeds > _MOST_INDIVIDUAL:
            return super().scratch_bytes
        n_maps = n_seeds * len(_OF_PARTICIPANTS) * len(self.hypothesis.samples[0].participants)
        return super().scratch_bytes + FLOAT_BYTES * n_maps * len(self.mapped_at)

    def methods(self) -> list[parts.Method]:
        values = {"seeds": self.seeds.meanings, "unit": self.study.geometry.unit}
        return [isfc_method(self.settings), parts.Method("seeds", values), *pairs_method(self.hypothesis.design)]

    def _seed_chunks(self, executor: Executor) -> list[np.ndarray]:
        return [source.chunk() for source in self.study.sources(self.hypothesis.samples, executor, self.seeds.regions)]

    def _plan_with_seeds(self, executor: Executor) -> Plan:
        units = SeedTargets(self.study.units(self.read_at), len(self.seeds.regions), self._seed_chunks(executor))
        return replace(self.plan, units=units)

    def compute(self, executor: Executor) -> Result:
        label = f"{self.heading}: {self.hypothesis.title}"
        return run_test(self._plan_with_seeds(executor), self.sources(executor), executor, label)

    def chunks_at(self, unit: int, executor: Executor) -> list[Any] | None:
        point, seed = divmod(unit, len(self.seeds.regions))
        ends = zip(self._seed_chunks(executor), self.sources(executor), strict=True)
        return [Ends(seeds[..., [seed]], source.take(np.array([point]))) for seeds, source in ends]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        layout = self.layout(executor)
        outcomes = layout.per_seed(outcome)
        cautions = [
            Caution(Code.LEFT_OUT, f"Too few participants have data in the seed {name}, so its maps are empty.")
            for name, of_seed in outcomes.items()
            if np.isnan(of_seed.effect).all()
        ]
        figures = []
        if not self.hypothesis.design.compares:
            fc = self._write_estimates(outcomes, executor)
            caption = "Within participants, so spontaneous activity and noise count too. It is not tested."
            for name in layout.shown_seeds(outcome):
                if np.isfinite(outcomes[name].effect).any():
                    text: dict[str, Any] = {
                        "title": f"FC from {name}",
                        "caption": caption,
                        "label": "r",
                        "signed": True,
                    }
                    figures.append(map_figure(self.mapped_at, self.study.space, fc[name], **text))
        if len(outcomes) == 1:
            ((name, meaning),) = self.seeds.meanings.items()
            return Extras(figures, cautions=cautions, lead=f"The seed is {name}, {meaning}.")
        return Extras(figures, cautions=cautions, lead=f"There are {len(outcomes)} seeds.")

    def _write_estimates(self, outcomes: dict[str, Outcome], executor: Executor) -> dict[str, np.ndarray]:
        """Write FC and the participants' maps, and return each seed's FC."""
        participants = self.hypothesis.samples[0].participants
        summary = self.settings.summary
        n_points = len(self.mapped_at)
        width = self.study.chunk_width(self.read_at)
        individual = len(outcomes) <= _MOST_INDIVIDUAL
        stores = {}
        if individual:
            for key in ((desc, seed) for desc in _OF_PARTICIPANTS for seed in range(len(outcomes))):
                stores[key] = executor.new_store(len(participants), n_points, width, "the participants' maps")
        fc = np.empty((len(outcomes), n_points), np.float32)
        function = partial(_estimates, summary=summary, individual=individual)
        results = map_plan(function, self._plan_with_seeds(executor), self.sources(executor), executor, "Seed FC")
        for start, ((group_fc, maps), _) in zip(range(0, n_points, width), results, strict=True):
            fc[:, start : start + width] = group_fc
            for (desc, seed), store in stores.items():
                store.write(maps[desc][:, seed], column=start)
        writers = [of_seed.writer for of_seed in outcomes.values()]
        for writer, values in zip(writers, fc, strict=True):
            text = "FC within participants, summarised over them."
            writer.adding(Summary=summary).write_map(values, text, stat="r", desc="fc")
        for (desc, seed), store in stores.items():
            writers[seed].write_per_participant(
                executor, participants, store, _OF_PARTICIPANTS[desc], stat="r", desc=desc
            )
            store.discard()
        return dict(zip(outcomes, fc, strict=True))


def _estimates(ends: Ends, *, summary: str, individual: bool) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give the group's FC (seeds, points) and, if asked, each participant's maps (participants, seeds, points)."""
    maps = (
        {"isfc": connectivity.individual(*ends, kind="loo"), "fc": connectivity.individual(*ends, kind="fc")}
        if individual
        else {}
    )
    return connectivity.connectivity(*ends, kind="fc", summary=summary), maps
