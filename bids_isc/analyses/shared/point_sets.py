"""The job of an analysis whose locations are sets of points: regions, or searchlights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.analyses.shared.job import Job
from bids_isc.analyses.shared.steps import MemoryNeed
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.locations import Locations, Regions
from bids_isc.dataset.neighbourhoods import Searchlights
from bids_isc.dataset.study import Study
from bids_isc.errors import BadUsage
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.pattern_measure import PointSets
from bids_isc.inference.units import Units
from bids_isc.measures.pattern_correlation import FEWEST_POINTS
from bids_isc.settings import Settings

FILTER_MARGIN = 1.25
"""In a part of a run, a filter leaves its traces up to this factor from its cutoff."""
_MOST_SMOOTHING = 4


def drift_cutoff(study: Study, settings: Settings) -> float:
    """Give the frequency up to which cosines hold what the runs' high-pass filter has left in a part of a run."""
    return FILTER_MARGIN * study.passband(settings).low


def point_sets(study: Study, settings: Settings) -> PointSets:
    """Give the study's regions or, without any, a searchlight around each of its points."""
    points = study.points_of_regions
    tile_width = study.chunk_width(points)
    if study.regions is not None:
        sets = PointSets(partial(_members, study.regions), np.arange(len(study.regions)), tile_width)
        too_small = "most regions hold fewer than {}. Use a coarser atlas."
    elif study.geometry.has_neighbours:
        searchlights = Searchlights(points, settings.searchlight_radius)
        n_rows = sum(condition.censored.size for condition in study.conditions[:2])
        neighbours = partial(study.geometry.adjacency, points.support[searchlights.order])
        sets = PointSets(searchlights.around, searchlights.order, tile_width, n_rows, neighbours)
        too_small = (
            f"most searchlights of {settings.searchlight_radius:g} mm hold fewer than {{}}. Raise --searchlight-radius."
        )
    else:
        raise BadUsage(
            f"A searchlight follows the mesh, and none is bundled for {study.space}. Name one with --surface-mesh, or "
            "analyse regions with --atlas."
        )
    if np.median(sets.sizes) < FEWEST_POINTS:
        raise BadUsage(f"Patterns: {too_small.format(f'{FEWEST_POINTS} {points.unit}, too few for a pattern')}")
    return sets


def _members(regions: Regions, numbers: np.ndarray) -> list[np.ndarray]:
    return [np.sort(regions.members[[region]].indices) for region in numbers]


def smoothing_caution(settings: Settings) -> Iterator[Caution]:
    """Warn if the data were smoothed so much that patterns are blurred."""
    if settings.smoothing > _MOST_SMOOTHING:
        yield Caution(
            Code.INTERPRETATION,
            f"The data were smoothed by {settings.smoothing:g} mm, which blurs the patterns that are compared. Nastase "
            f"et al. (2019) advise {_MOST_SMOOTHING} mm at most: run the participant level with --smoothing 0 into "
            "another folder.",
        )


@dataclass(frozen=True, eq=False)
class PatternJob(Job):
    """A job that reads single points, and maps one value for each of the `sets`."""

    sets: PointSets

    @property
    def read_at(self) -> Locations:
        return self.study.points_of_regions

    @property
    def units(self) -> Units:
        return self.sets

    @property
    def details(self) -> dict[str, Any]:
        return {"SearchlightRadius": self.settings.searchlight_radius} if self.study.regions is None else {}

    @property
    def cautions(self) -> list[Caution]:
        return list(smoothing_caution(self.settings))

    def check(self) -> list[MemoryNeed]:
        """Say also that a pass must hold all points of a task."""
        (need,) = super().check()
        n_rows = sum(sample.condition.censored.size for sample in self.hypothesis.samples)
        disk = replace(need.disk, task_series_bytes=FLOAT_BYTES * n_rows * self.sets.most_in_task)
        return [replace(need, disk=disk)]

    def chunks_at(self, unit: int, executor: Executor) -> list[Any] | None:
        return self.sets.task_of(unit).read(self.sources(executor), self.plan.coverage)[0]

    def method_values(self) -> dict[str, Any]:
        """Give what the methods text says of where patterns lie, and of how they are compared."""
        return {
            "radius": self.details.get("SearchlightRadius"),
            "unit": self.read_at.unit,
            "estimator": self.settings.estimator,
            "summary": self.settings.summary,
        }
