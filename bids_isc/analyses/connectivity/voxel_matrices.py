"""Matrices of voxels or vertices: which of them take part, and the matrix one tile at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_isc.analyses.connectivity.regions import isfc_method, refuse_split_half
from bids_isc.analyses.shared.steps import MemoryNeed
from bids_isc.engine.connectivity import TILE_BYTES
from bids_isc.engine.run import map_units
from bids_isc.engine.units import WORKING_COPIES
from bids_isc.errors import BadData, CannotWrite
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES, check_room
from bids_isc.measures import isfc
from bids_isc.measures.isc import group_isc
from bids_isc.report import parts
from bids_isc.settings import Settings
from bids_isc.settings.connectivity import RELIABLE_SHARE
from bids_isc.study.locations import Points
from bids_isc.study.series import LoadedSeries, chunk_width
from bids_isc.study.study import Study
from bids_isc.timeline.conditions import Condition

_TILE_COPIES = 8  # of a tile of the matrix, in both directions and on its way to the file


@dataclass(frozen=True)
class VoxelMatrices:
    """The matrices that the settings ask for, among the points of a study that have the highest ISC."""

    study: Study
    settings: Settings

    @property
    def share(self) -> float:
        """The share of the points that is used."""
        return self.settings.reliable_share or (1 if self.settings.mask else RELIABLE_SHARE)

    @property
    def planned_size(self) -> int:
        """The number of points that are used, at most."""
        return math.ceil(self.share * len(self.study.points) - 1e-9)

    @property
    def kind(self) -> str:
        """The kind of connectivity, as `bids_isc.measures.isfc` names it."""
        return "fc" if self.settings.connectivity == "fc" else self.settings.estimator

    def check(self, analysis: str, fewest: int) -> MemoryNeed:
        """Refuse too few points, and say what memory a tile takes."""
        refuse_split_half(self.settings, analysis)
        study = self.study
        if self.planned_size < fewest:
            raise BadData(
                f"--analysis {analysis} needs at least {fewest} {study.geometry.unit}, and a share of {self.share:g} "
                f"of {len(study.points):,} is {self.planned_size}. Raise --reliable-share, or use a larger --mask."
            )
        n_rows = max(condition.censored.size for condition in study.conditions)
        return MemoryNeed(f"--analysis {analysis}", _task_bytes(n_rows, chunk_width(n_rows, self.planned_size)))

    def check_disk(self, folder: Path, count: int) -> None:
        """Refuse this many matrices if the folder's disk cannot hold them."""
        size = self.planned_size
        matrices = f"{count} matrices" if count > 1 else "a matrix"
        try:
            check_room(
                folder, FLOAT_BYTES * count * size**2, f"{matrices} of {size:,} by {size:,} {self.study.geometry.unit}"
            )
        except CannotWrite as error:
            raise CannotWrite(f"{error} Or use fewer, with --reliable-share or --mask.") from error

    def most_reliable(self, condition: Condition, executor: Executor) -> tuple[Points, np.ndarray]:
        """Find the points with the highest ISC, in the order of the geometry, and their ISC."""
        points = self.study.points
        function = partial(group_isc, estimator=self.settings.estimator, summary=self.settings.summary)
        sources = [self.study.series(condition, executor, points)]
        r = np.concatenate(
            list(map_units(function, self.study.units(points), sources, executor, f"ISC of {condition.name}"))
        )
        chosen = np.sort(np.argsort(-r, kind="stable")[: min(self.planned_size, np.isfinite(r).sum())])
        if len(chosen) < len(points):
            points = Points(points.geometry, points.support[chosen])
        return points, r[chosen]

    def tiles(self, series: LoadedSeries, executor: Executor, label: str) -> Iterator[tuple[np.ndarray, int, int]]:
        """Yield every tile of the group's symmetric matrix, with its first row and column."""
        places = list(itertools.combinations_with_replacement(series.store.tiles, 2))
        task = partial(_tile, series=series, kind=self.kind, summary=self.settings.summary)
        results = executor.map(task, places, label=label, task_bytes=_task_bytes(series.store.rows, series.store.width))
        for (rows, columns), tile in zip(places, results, strict=True):
            yield tile, rows.start, columns.start
            if rows != columns:
                yield tile.T, columns.start, rows.start

    def details(self, r: np.ndarray) -> dict[str, Any]:
        """Give what sidecars say of a matrix, from the ISC of its points."""
        return {
            "Connectivity": self.settings.connectivity,
            "Estimator": self.settings.estimator,
            "Summary": self.settings.summary,
            "ReliableShare": self.share,
            "Locations": len(r),
            "LowestISC": float(r.min()),
        }

    def methods(self, condition: Condition, r: np.ndarray) -> list[parts.Method]:
        """Give the sentences on a matrix."""
        values = self.details(r) | {"unit": self.study.geometry.unit, "condition": condition.name}
        return [isfc_method(self.settings), parts.Method("voxel_matrix", values)]


def _task_bytes(n_rows: int, width: int) -> int:
    return FLOAT_BYTES * (WORKING_COPIES * n_rows * width + _TILE_COPIES * width**2) + TILE_BYTES


def _tile(place: tuple[slice, slice], series: LoadedSeries, kind: str, summary: str) -> np.ndarray:
    rows, columns = place
    first = series.chunk(rows)
    if rows == columns:
        return isfc.connectivity(first, kind=kind, summary=summary)
    second = series.chunk(columns)
    forward = isfc.connectivity(first, second, kind=kind, summary=summary)
    if kind != "loo":
        return forward
    return (forward + isfc.connectivity(second, first, kind=kind, summary=summary).T) / 2
