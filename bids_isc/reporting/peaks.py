"""The clusters of a thresholded map, their local peaks, and the tables of both."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bids_isc.dataset.anatomy import labels_of_points
from bids_isc.dataset.locations import Points
from bids_isc.geometry import Volume
from bids_isc.inference import corrections
from bids_isc.io.runs.spaces import Space

PEAK_DISTANCE_MM = 8
"""Of two peaks of a cluster that lie closer than this, only the higher is listed."""


def find_clusters(points: Points, effect: np.ndarray, significant: np.ndarray) -> np.ndarray:
    """Number each point's cluster from 1, the largest first; 0 if it is not significant. Opposite signs stay apart."""
    chosen = _highest_first(np.flatnonzero(significant), effect)
    numbers = np.zeros(len(points), int)
    if len(chosen):
        ascending = np.sort(chosen)
        adjacency = points.geometry.adjacency(points.support[ascending])
        numbers[ascending] = corrections.label(np.arange(len(chosen)), effect[ascending] > 0, adjacency)
        _, peak_rank, cluster, sizes = np.unique(
            numbers[chosen], return_index=True, return_inverse=True, return_counts=True
        )
        order = np.lexsort((peak_rank, -sizes))
        numbers[chosen] = np.argsort(order)[cluster] + 1
    return numbers


def _highest_first(chosen: np.ndarray, effect: np.ndarray) -> np.ndarray:
    return chosen[np.argsort(-np.abs(effect[chosen]), kind="stable")]


def cluster_table(
    points: Points, space: Space, numbers: np.ndarray, columns: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """Make a row per cluster, with the columns' values where the first column, the effect, is most extreme."""
    geometry = points.geometry
    chosen = _highest_first(np.flatnonzero(numbers), next(iter(columns.values())))
    _, first, sizes = np.unique(numbers[chosen], return_index=True, return_counts=True)
    peaks = chosen[first]
    extents = np.bincount(numbers[chosen], geometry.extents(points.support[chosen]))[1:].round(1)
    table: dict[str, Any] = {"cluster": numbers[peaks], "size": sizes}
    if isinstance(geometry, Volume):
        table["volume_mm3"] = extents
    else:
        on_mesh = geometry.axis.surface_mask[points.support[peaks]]
        table |= geometry.describe(points.support[peaks])
        table["area_mm2"] = np.where(on_mesh, extents, np.nan)
        if geometry.cifti:
            table["volume_mm3"] = np.where(on_mesh, np.nan, extents)
    coordinates = geometry.coordinates(points.support[peaks])
    table |= dict(zip("xyz", coordinates.round(1).T, strict=True))
    table |= {name: values[peaks] for name, values in columns.items()}
    return table | {"label": labels_of_points(space, geometry, points.support[peaks])}


def local_peaks(points: Points, numbers: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """Find the points that no neighbour in their cluster exceeds, by cluster and then from the highest."""
    chosen = np.flatnonzero(numbers)
    if not len(chosen):
        return chosen
    heights = np.abs(effect[chosen])
    adjacency = points.geometry.adjacency(points.support[chosen])
    point, neighbour = (adjacency + adjacency.T).nonzero()
    exceeded = (heights[neighbour] > heights[point]) & (numbers[chosen[neighbour]] == numbers[chosen[point]])
    maxima = _highest_first(np.delete(chosen, point[exceeded]), effect)
    coordinates = points.geometry.coordinates(points.support[maxima])
    close = KDTree(coordinates).query_ball_point(coordinates, PEAK_DISTANCE_MM - 1e-6)
    kept = np.zeros(len(maxima), bool)
    for place, others in enumerate(close):
        same_cluster = numbers[maxima[others]] == numbers[maxima[place]]
        kept[place] = not (kept[others] & same_cluster).any()
    peaks = maxima[kept]
    return peaks[np.argsort(numbers[peaks], kind="stable")]


def peak_table(points: Points, space: Space, numbers: np.ndarray, columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Make a row per local peak of the first column, the effect, with its place and the columns' values there."""
    geometry = points.geometry
    peaks = local_peaks(points, numbers, next(iter(columns.values())))
    coordinates = geometry.coordinates(points.support[peaks])
    table: dict[str, Any] = {"cluster": numbers[peaks]}
    table |= dict(zip("xyz", coordinates.round(1).T, strict=True))
    table["label"] = labels_of_points(space, geometry, points.support[peaks])
    if not isinstance(geometry, Volume):
        table |= geometry.describe(points.support[peaks])
    return table | {name: values[peaks] for name, values in columns.items()}
