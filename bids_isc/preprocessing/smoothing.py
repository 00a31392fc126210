"""Smooth with a Gaussian kernel in a volume or along a mesh, so that nothing from outside the mask leaks in."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from bids_isc.geometry import Geometry, Surface, SurfaceMesh, Volume

_REACH_ON_MESH = 3  # standard deviations
_PATCH_MM = 25

Smoother = Callable[[np.ndarray], np.ndarray]
"""Takes (volumes, locations in the mask) as float32, and gives the same, smoothed."""

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH = 4  # standard deviations, as in SciPy


@lru_cache(maxsize=2)  # All runs on a template share its two meshes.
def geodesic_weights(mesh: SurfaceMesh, sigma: float) -> sparse.csr_array:
    """Give a Gaussian of the distance along the mesh, times each vertex's area, so that dense patches count no more."""
    areas = np.maximum(mesh.areas(), 1e-9)
    rows = []
    columns = []
    weights = []
    for sources, targets, distances in _geodesics(mesh, _REACH_ON_MESH * sigma):
        rows.append(sources.astype(np.int32))
        columns.append(targets.astype(np.int32))
        weights.append((np.exp(-0.5 * (distances / sigma) ** 2) * areas[targets]).astype(np.float32))
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(weights), places), shape=(len(areas), len(areas)))


def _geodesics(mesh: SurfaceMesh, limit: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield pairs of vertices within `limit` along the mesh, and their distances, one patch of space at a time."""
    graph = mesh_paths(mesh)
    tree = KDTree(mesh.points)
    cells, patches = np.unique(np.floor(mesh.points / _PATCH_MM), axis=0, return_inverse=True)
    for patch, cell in enumerate(cells):
        near = np.sort(tree.query_ball_point((cell + 0.5) * _PATCH_MM, _PATCH_MM / 2 + limit + 1e-6, p=np.inf))
        local = graph[near][:, near]
        members = np.flatnonzero(patches.ravel() == patch)
        for sources in np.array_split(members, len(members) // 256 + 1):
            distances = dijkstra(local, directed=False, indices=np.searchsorted(near, sources), limit=limit)
            rows, columns = np.nonzero(np.isfinite(distances))
            yield sources[rows], near[columns], distances[rows, columns]


def mesh_paths(mesh: SurfaceMesh) -> sparse.csr_array:
    """Return the mesh's edges, and the straight way across each two faces laid flat; edges alone zigzag."""
    edges = np.sort(mesh.edges(), axis=1)
    opposite = mesh.faces.ravel()
    order = np.lexsort(edges.T)
    edges = edges[order]
    opposite = opposite[order]
    side = mesh.points[edges[:, 1]] - mesh.points[edges[:, 0]]
    corner = mesh.points[opposite] - mesh.points[edges[:, 0]]
    length = np.maximum(np.linalg.norm(side, axis=1), 1e-9)
    along = np.einsum("ij,ij->i", corner, side) / length
    height = np.maximum(np.linalg.norm(np.cross(corner, side), axis=1) / length, 1e-9)
    one = np.flatnonzero((edges[:-1] == edges[1:]).all(axis=1))
    crossing = (along[one] * height[one + 1] + along[one + 1] * height[one]) / (height[one] + height[one + 1])
    one = one[(crossing > 0) & (crossing < length[one])]
    across = np.hypot(along[one] - along[one + 1], height[one] + height[one + 1])
    pairs = np.vstack([edges, np.sort([opposite[one], opposite[one + 1]], axis=0).T])
    pairs, first = np.unique(pairs, axis=0, return_index=True)
    places = tuple(pairs.T.astype(np.int32))
    return sparse.csr_array((np.r_[length, across][first], places), shape=(len(mesh.points), len(mesh.points)))


def smoother(geometry: Geometry, indices: np.ndarray, fwhm: float) -> Smoother:
    """Make a function that smooths the locations at `indices`, in the volume or along the mesh and in nuclei."""
    if not fwhm:
        return lambda values: values
    sigma = fwhm / _FWHM_PER_SIGMA
    if isinstance(geometry, Surface):
        return _on_surface(geometry, indices, sigma)
    assert isinstance(geometry, Volume)
    return _in_volume(geometry, indices, sigma)


def _in_volume(grid: Volume, indices: np.ndarray, sigma: float) -> Smoother:
    """Smooth by three matrix products over the mask's bounding box, one volume at a time to stay in the cache."""
    voxels = grid.voxels(indices)
    voxels -= voxels.min(axis=0)
    nx, ny, nz = voxels.max(axis=0) + 1
    along_x, along_y, along_z = (
        _kernel(n, sigma / size) for n, size in zip((nx, ny, nz), grid.voxel_size, strict=True)
    )
    places = np.ravel_multi_index(tuple(voxels.T), (nx, ny, nz), order="F")
    box = np.zeros(nx * ny * nz, np.float32)

    def blur(values: np.ndarray) -> np.ndarray:
        box[places] = values
        planes = along_y @ (box.reshape(-1, nx) @ along_x).reshape(nz, ny, nx)
        return (along_z @ planes.reshape(nz, -1)).take(places)

    scale = 1 / blur(np.ones(len(indices), np.float32))

    def smooth(volumes: np.ndarray) -> np.ndarray:
        for volume in volumes:
            np.multiply(blur(volume), scale, out=volume)
        return volumes

    return smooth


def _kernel(n: int, sigma: float) -> np.ndarray:
    steps = abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return np.where(steps <= int(_REACH * sigma + 0.5), np.exp(-0.5 * (steps / sigma) ** 2), 0).astype(np.float32)


def _on_surface(surface: Surface, indices: np.ndarray, sigma: float) -> Smoother:

    inside = np.zeros(surface.size, bool)
    inside[indices] = True
    sheets = []
    for side, where, vertices, _ in surface.hemispheres():
        weights = geodesic_weights(surface.meshes[side], sigma)[vertices[inside[where]]][:, vertices[inside[where]]]
        normalised = weights.multiply(1 / weights.sum(axis=1)[:, np.newaxis]).tocsr()
        sheets.append((np.searchsorted(indices, where[inside[where]]), normalised.astype(np.float32)))
    nuclei = [
        (np.searchsorted(indices, where[inside[where]]), _in_volume(grid, voxels[inside[where]], sigma))
        for where, grid, voxels in surface.nuclei()
        if inside[where].any()
    ]

    def smooth(volumes: np.ndarray) -> np.ndarray:
        for columns, matrix in sheets:
            volumes[:, columns] = (matrix @ volumes[:, columns].T).T
        for columns, blur in nuclei:
            volumes[:, columns] = blur(volumes[:, columns])
        return volumes

    return smooth
