"""What analyses demand of the locations and the participants, and the sentences that define ISFC."""

from __future__ import annotations

from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import BadData, BadUsage, Choice, Refusal, listing
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.geometry import Parcels
from bids_isc.inference.designs import Covariate, Design
from bids_isc.inference.model.term_designs import ModelTerm
from bids_isc.io.atlases.named_atlases import usable_names
from bids_isc.reporting import parts
from bids_isc.settings import Settings
from bids_isc.settings.analysis_options import BUNDLED_SPHERES
from bids_isc.settings.analysis_table import ANALYSES, Analysis

A_MESH = {"surface_mesh": Choice("{} LEFT RIGHT")}
"""The remedy where a surface has no mesh."""


def require_regions(study: Study, analysis: str, fewest: int = 2) -> Regions:
    """Give the study's regions, or refuse with a message that says how to name some."""
    regions = study.regions
    if regions is None:
        names = usable_names(study.space)
        by_name = f" or one of these names: {listing(names)}" if names else ""
        raise Refusal(
            f"--analysis {analysis} needs regions. For {study.geometry.unit}, see --analysis seed and voxel-isfc.",
            {"atlas": Choice(f"{{}} with a file{by_name}")},
            {"spheres": Choice(f"{{}} with a table of coordinates or a bundled set ({listing(BUNDLED_SPHERES)})")},
        )
    count = int((regions.sizes > 0).sum())
    if count < fewest:
        raise BadUsage(f"--analysis {analysis} needs at least {fewest} regions with data; {regions.title} has {count}.")
    return regions


def require_participants(study: Study, analysis: str, fewest: int, reason: str) -> None:
    """Refuse conditions with fewer participants."""
    for condition in study.conditions:
        if len(condition.participants) < fewest:
            raise BadData(
                f"--analysis {analysis} needs {fewest} participants {reason}, and {condition.name} has "
                f"{len(condition.participants)}. Select or process more."
            )


def regional_bytes(regions: Regions, condition: Condition) -> int:
    """Give the size of a condition's series in all regions."""
    return FLOAT_BYTES * len(regions) * condition.censored.size


def isfc_method(settings: Settings, estimator: str | None = None) -> parts.Method:
    """Give the sentences that define ISFC and FC."""
    return parts.Method("isfc", {"estimator": estimator or settings.estimator, "summary": settings.summary})


def pairs_method(design: Design) -> list[parts.Method]:
    """Give the sentence that defines a pair's ISFC, if the design is fitted to those."""
    return [parts.Method("isfc_pairs")] if isinstance(design, Covariate | ModelTerm) else []


def require_points(study: Study, analysis: Analysis) -> None:
    """Refuse an analysis of single voxels or vertices if the series are those of regions."""
    if isinstance(study.geometry, Parcels) and (analysis.of_patterns or analysis.of_points):
        others = [other.name for other in ANALYSES.values() if not (other.of_patterns or other.of_points)]
        raise BadUsage(
            f"--analysis {analysis.name} needs voxels or vertices, and the series are those of regions. Run the "
            f"participant level on images, or choose among {listing(others)}."
        )
