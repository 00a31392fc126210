"""The meshes that smoothing and clusters follow on a surface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from bids_isc.errors import BadData
from bids_isc.geometry import Geometry, Mesh, Surface
from bids_isc.inputs.images import gifti_shape, load, reading
from bids_isc.inputs.templates import foreign_template

_FSAVERAGE5_VERTICES = 10242


def with_meshes(geometry: Geometry, space: str, paths: Sequence[Path]) -> Geometry:
    """Give a surface with the user's meshes, or else the bundled ones if they fit, or else none."""
    if not isinstance(geometry, Surface):
        return geometry
    sizes = {side: size for side, _, _, size in geometry.hemispheres()}
    if not paths:
        bundled = space.startswith("fsaverage") and set(sizes.values()) == {_FSAVERAGE5_VERTICES}
        return replace(geometry, meshes=_fsaverage5()) if bundled else geometry
    for path in paths:
        if template := foreign_template(path, space):
            raise BadData(
                f"{path}: is named for {template}, and the data are in {space}, whose vertices lie elsewhere. "
                f"Pass the meshes of {space} to --surface-mesh or, if these are, put space-{space} in their names."
            )
    meshes = {side: _read_mesh(path) for side, path in zip("LR", paths, strict=True)}
    for (side, mesh), path in zip(meshes.items(), paths, strict=True):
        if side in sizes and len(mesh.points) != sizes[side]:
            raise BadData(
                f"{path}: has {len(mesh.points)} vertices, and the data have {sizes[side]} per hemisphere. "
                f"Pass the midthickness meshes of {space} at the data's density to --surface-mesh."
            )
    if meshes["L"].points[:, 0].mean() > meshes["R"].points[:, 0].mean() + 10:
        raise BadData(f"{paths[0]}: lies to the right of {paths[1]}. --surface-mesh takes the left mesh first.")
    return replace(geometry, meshes=meshes)


def _read_mesh(path: Path) -> Mesh:
    from nilearn.surface import load_surf_mesh

    with reading(path):
        if path.suffix == ".gii" and gifti_shape(path) and not load(path).get_arrays_from_intent("pointset"):
            raise BadData(f"{path}: holds values, not a mesh. Pass midthickness surf.gii files to --surface-mesh.")
        mesh = load_surf_mesh(path)
    return Mesh(np.asarray(mesh.coordinates, float), np.asarray(mesh.faces, int))


@cache
def _fsaverage5() -> dict[str, Mesh]:
    """Make the meshes half-way between the white and pial surfaces that nilearn ships."""
    from nilearn.datasets import load_fsaverage

    surfaces = load_fsaverage("fsaverage5")
    meshes = {}
    for side, part in (("L", "left"), ("R", "right")):
        white, pial = (surfaces[kind].parts[part] for kind in ("white_matter", "pial"))
        meshes[side] = Mesh((white.coordinates + pial.coordinates).astype(float) / 2, np.asarray(white.faces, int))
    return meshes
