"""The jobs of an analysis whose locations are sets of points: regions, or searchlights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.analyses.shared.job import Job, View
from bids_isc.analyses.shared.requirements import A_MESH
from bids_isc.analyses.shared.steps import Needs
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.neighbourhoods import Searchlights
from bids_isc.dataset.study import Study
from bids_isc.errors import Choice, Refusal
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference.measure import Measure
from bids_isc.inference.pattern_measure import PointSets
from bids_isc.measures.pattern_correlation import FEWEST_POINTS
from bids_isc.reporting.outcome import Hypothesis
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
        too_small = "regions"
        remedy = {"atlas": Choice("a coarser {}")}
    elif study.geometry.has_neighbours:
        searchlights = Searchlights(points, settings.searchlight_radius)
        n_rows = sum(condition.censored.size for condition in study.conditions[:2])
        neighbours = partial(points.geometry.adjacency, points.support[searchlights.order])
        sets = PointSets(searchlights.around, searchlights.order, tile_width, n_rows, neighbours)
        too_small = f"searchlights of {settings.searchlight_radius:g} mm"
        remedy = {"searchlight_radius": Choice("a larger {}")}
    else:
        reason = f"A searchlight follows the mesh, and none was found for {study.space}."
        raise Refusal(reason, A_MESH, {"atlas": Choice("regions with {}")})
    if np.median(sets.sizes) < FEWEST_POINTS:
        raise Refusal(f"Most {too_small} hold fewer than {FEWEST_POINTS} {points.unit}, too few for a pattern.", remedy)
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


def pattern_job(
    study: Study, settings: Settings, hypothesis: Hypothesis, measure: Measure, sets: PointSets, **fields: Any
) -> Job:
    """Make a job that reads single points, and maps one value for each of the `sets`. `fields` are the job's."""
    if study.regions is None:
        hypothesis = hypothesis.adding(SearchlightRadius=settings.searchlight_radius)
    view = replace(View.of(study, sets), read_at=study.points_of_regions)
    # However short the scratch space is, one pass must hold all points that a task reads.
    n_rows = sum(sample.condition.censored.size for sample in hypothesis.samples)
    more = replace(fields.pop("more", Needs()), task_series_bytes=FLOAT_BYTES * n_rows * sets.most_in_task)
    return Job(study, settings, hypothesis, measure, view, cautions=[*smoothing_caution(settings)], more=more, **fields)


def pattern_values(study: Study, settings: Settings) -> dict[str, Any]:
    """Give what the methods text says of where patterns lie, and of how they are compared."""
    return {
        "radius": settings.searchlight_radius if study.regions is None else None,
        "unit": study.geometry.unit,
        "estimator": settings.estimator,
        "summary": settings.summary,
    }
