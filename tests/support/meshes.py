"""A flat mesh, as an object and as GIFTI files."""

import nibabel as nib
import numpy as np

from bids_isc.geometry import SurfaceMesh

SIDE = 8
VERTICES = SIDE * SIDE
ROW = np.arange(VERTICES) // SIDE


def sheet(side, spacing=2.0):
    """A flat square mesh of equilateral triangles."""
    row, column = np.divmod(np.arange(side * side), side)
    points = spacing * np.column_stack([column + row / 2, row * np.sqrt(3) / 2, 0 * row])
    corner = np.flatnonzero((row < side - 1) & (column < side - 1))[:, None]
    return SurfaceMesh(points, np.vstack([corner + np.array([0, 1, side]), corner + np.array([1, side + 1, side])]))


def write_meshes(folder):
    mesh, paths = sheet(SIDE), [folder / f"hemi-{side}_midthickness.surf.gii" for side in "LR"]
    for path, shift in zip(paths, (-40, 20), strict=True):
        points = nib.gifti.GiftiDataArray((mesh.points + np.array([shift, 0, 0])).astype("f4"), "pointset")
        nib.GiftiImage(darrays=[points, nib.gifti.GiftiDataArray(mesh.faces.astype("i4"), "triangle")]).to_filename(
            path
        )
    return paths
