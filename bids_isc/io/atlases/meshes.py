"""The meshes that smoothing and clusters follow on a surface, and the template that a file's name puts it in."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData
from bids_isc.geometry import Geometry, Surface, SurfaceMesh
from bids_isc.io.images import gifti_shape, load, reading
from bids_isc.io.runs.spaces import Space

_SURFACES = ("fsaverage", "fsLR", "onavg", "dhcp", "civet", "fsnative")
_PLAIN_MNI = ("MNI", "MNI152")  # taken for FSL's template

# What authors write where BIDS would have space- or tpl-. The HCP calls fsLR "fsaverage_LR".
_SPELLINGS = {
    "fsLR": re.compile(r"fs_?LR|fsaverage_LR", re.IGNORECASE),
    "fsaverage": re.compile(r"fsaverage(?!_LR)", re.IGNORECASE),
    "onavg": re.compile(r"onavg", re.IGNORECASE),
    "MNI152NLin2009cAsym": re.compile(r"2009cAsym"),
    "MNI152NLin6Asym": re.compile(r"NLin6Asym|FSL_?MNI152|^(HarvardOxford|Juelich)-.*prob|^MNI152_T1_\dmm"),
}

_FSAVERAGE5_VERTICES = 10242


def _family(template: str) -> str:
    """Give one name to a surface at all its densities, and to a volume in all its cohorts."""
    template = template.partition("+")[0]
    return "fsaverage" if re.fullmatch(r"fsaverage\d", template) else template


def _named_templates(path: Path) -> list[str]:
    """List the templates that a file's name mentions. A space- entity overrules all else."""
    for key in ("space", "tpl"):
        if entity := re.search(rf"(?:^|[_.]){key}-([A-Za-z0-9+]+)", path.name):
            return [entity[1]]
    spelled = [template for template, spelling in _SPELLINGS.items() if spelling.search(path.name)]
    return ["fsaverage"] if not spelled and path.suffix == ".annot" else spelled


def foreign_template(path: Path, template: str) -> str | None:
    """Give the template that a file is named for, if it is not this one."""
    family = _family(template)
    named = _named_templates(path)
    if family.startswith(_SURFACES):
        # A CIFTI file may be named for the volume of its nuclei, and a table of coordinates for theirs.
        named = [name for name in named if name.startswith(_SURFACES)]
    for name in named:
        if _family(name).casefold() == family.casefold() or (name in _PLAIN_MNI and family == "MNI152NLin6Asym"):
            return None
    return named[0] if named else None


def other_template(path: Path, space: Space) -> list[Caution]:
    """Warn if an atlas's or mask's name puts it in another template, or cohort, than the data's."""
    if template := foreign_template(path, space.space):
        consequence = "It was laid on by vertex number, which is wrong between templates."
        consequence = consequence if space.is_surface else "It was not warped."
        return [
            Caution(
                Code.SAMPLE, f"{path.name} is named for {template}, and the data are in {space.space}. {consequence}"
            )
        ]
    is_personal = path.suffix in (".mgz", ".mgh") or path.name.startswith("sub-")
    if is_personal and not space.is_surface and not _named_templates(path):
        return [
            Caution(
                Code.SAMPLE,
                f"{path.name} names no template, and such a file is usually in one person's space or in fsaverage's. "
                f"It was not warped to {space.space}. If it is in that space, put space-{space.space} in its name.",
            )
        ]
    named = re.search(r"(?:_cohort-|(?:space|tpl)-[A-Za-z0-9]+\+)0*([A-Za-z0-9]+)", path.name)
    cohort = space.cohort or space.space.partition("+")[2]
    if named and cohort and named[1] != cohort:
        return [
            Caution(
                Code.SAMPLE,
                f"{path.name} is named for cohort {named[1]}, and the data are in cohort {cohort}. It was not warped.",
            )
        ]
    return []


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


def _read_mesh(path: Path) -> SurfaceMesh:
    from nilearn.surface import load_surf_mesh

    with reading(path):
        if path.suffix == ".gii" and gifti_shape(path) and not load(path).get_arrays_from_intent("pointset"):
            raise BadData(f"{path}: holds values, not a mesh. Pass midthickness surf.gii files to --surface-mesh.")
        mesh = load_surf_mesh(path)
    return SurfaceMesh(np.asarray(mesh.coordinates, float), np.asarray(mesh.faces, int))


@cache
def _fsaverage5() -> dict[str, SurfaceMesh]:
    """Make the meshes half-way between the white and pial surfaces that nilearn ships."""
    from nilearn.datasets import load_fsaverage

    surfaces = load_fsaverage("fsaverage5")
    meshes = {}
    for side, part in (("L", "left"), ("R", "right")):
        white, pial = (surfaces[kind].parts[part] for kind in ("white_matter", "pial"))
        meshes[side] = SurfaceMesh(
            (white.coordinates + pial.coordinates).astype(float) / 2, np.asarray(white.faces, int)
        )
    return meshes
