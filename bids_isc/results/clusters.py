"""The clusters of a thresholded map, and their table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bids_isc.geometry import Volume
from bids_isc.stats import clusters
from bids_isc.study.locations import Points


def find_clusters(points: Points, effect: np.ndarray, significant: np.ndarray) -> np.ndarray:
    """Number each point's cluster from 1, and 0 where it is not significant. Opposite signs stay apart."""
    chosen = np.flatnonzero(significant)
    numbers = np.zeros(len(points), int)
    if len(chosen):
        adjacency = points.geometry.adjacency(points.support[chosen])
        numbers[chosen] = clusters.label(np.arange(len(chosen)), effect[chosen] > 0, adjacency) + 1
    return numbers


def cluster_table(points: Points, numbers: np.ndarray, columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Make a row per cluster, the largest first, with the columns' values where the first column is most extreme."""
    geometry = points.geometry
    chosen = np.flatnonzero(numbers)
    chosen = chosen[np.argsort(-abs(next(iter(columns.values()))[chosen]), kind="stable")]
    _, first, cluster, sizes = np.unique(numbers[chosen], return_index=True, return_inverse=True, return_counts=True)
    order = np.lexsort((first, -sizes))
    extents = np.bincount(cluster, geometry.extents(points.support[chosen]), len(sizes))[order].round(1)
    peaks = chosen[first[order]]
    indices = points.support[peaks]
    table: dict[str, Any] = {"cluster": np.arange(1, len(peaks) + 1), "size": sizes[order]}
    if isinstance(geometry, Volume):
        table["volume_mm3"] = extents
    else:
        on_mesh = geometry.axis.surface_mask[indices]
        table |= geometry.describe(indices)
        table["area_mm2"] = np.where(on_mesh, extents, np.nan)
        if geometry.cifti:
            table["volume_mm3"] = np.where(on_mesh, np.nan, extents)
    table |= dict(zip("xyz", geometry.coordinates(indices).round(1).T, strict=True))
    return table | {name: values[peaks] for name, values in columns.items()}
