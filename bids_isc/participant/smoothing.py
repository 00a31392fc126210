"""Gaussian smoothing inside a mask, normalised so that nothing outside leaks in."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bids_isc.geometry import Geometry, Surface, Volume

Smoother = Callable[[np.ndarray], np.ndarray]
"""Takes (volumes, locations in the mask) as float32, and gives the same, smoothed."""

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH = 4  # standard deviations, as in SciPy


def smoother(geometry: Geometry, indices: np.ndarray, fwhm: float) -> Smoother:
    """Make a function that smooths the locations at `indices`, in the volume or along the mesh and in nuclei."""
    if not fwhm:
        return lambda values: values
    sigma = fwhm / _FWHM_PER_SIGMA
    return (_in_volume if isinstance(geometry, Volume) else _on_surface)(geometry, indices, sigma)  # type: ignore[arg-type]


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
    from bids_isc.participant.geodesics import geodesic_weights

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
