"""Anatomical labels for peaks and regions.

Voxels get those of AAL3 (Rolls et al. 2020). Vertices get those of the HCP's multimodal parcellation on fsLR (Glasser
et al. 2016), and those of Desikan et al. (2006) on fsaverage, if TemplateFlow's folder has them.
"""

from __future__ import annotations

import itertools
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from bids_isc.dataset.locations import Regions
from bids_isc.geometry import Anatomical, Geometry, Surface, Volume
from bids_isc.io.atlases.atlases_and_masks import read_atlas
from bids_isc.io.atlases.hcp import HCP_ATLASES, HCP_VERTICES, hcp_file
from bids_isc.io.atlases.named_atlases import fetched_atlas, fits_packaged_atlases, packaged_atlas
from bids_isc.io.images import gifti_shape
from bids_isc.io.runs.spaces import Space

GLASSER = "HCP-MMP1.0"
DESIKAN = "Desikan-Killiany"
REACH_MM = 4
"""A place outside the atlas's regions takes the nearest label this close, since templates differ by about as much."""


class LabelledVolume(NamedTuple):
    """An atlas on a grid of its own. The label 0 has no name, and the label k has ``names[k - 1]``."""

    labels: np.ndarray
    affine: np.ndarray
    names: list[str]
    source: str


def anatomy_of(space: Space) -> LabelledVolume | None:
    """Give the labels that fit a space; None for surfaces, and for the templates of children and of animals."""
    return _aal3() if fits_packaged_atlases(space) else None


@cache
def _aal3() -> LabelledVolume:
    path = packaged_atlas("AAL3")
    image = nib.Nifti1Image.from_filename(path)
    rows = [line.split() for line in path.with_suffix(".txt").read_text("utf-8").splitlines() if line.strip()]
    names = {int(row[0]): row[1] for row in rows}
    in_order = [names.get(number, "") for number in range(1, max(names) + 1)]
    return LabelledVolume(labels=np.asarray(image.dataobj).copy(), affine=image.affine, names=in_order, source="AAL3")


def _numbers_at(anatomy: LabelledVolume, coordinates: np.ndarray) -> np.ndarray:
    """Read the atlas at coordinates (..., 3) in mm; 0 outside it."""
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(anatomy.affine), coordinates)).astype(int)
    inside = ((voxels >= 0) & (voxels < anatomy.labels.shape)).all(axis=-1)
    numbers = np.zeros(inside.shape, int)
    numbers[inside] = anatomy.labels[tuple(voxels[inside].T)]
    return numbers


def labels_at(space: Space, coordinates: np.ndarray) -> list[str | None]:
    """Label each of the coordinates (places, 3); None where there is no label within `REACH_MM`."""
    anatomy = anatomy_of(space)
    if anatomy is None:
        return [None for _ in coordinates]
    steps = np.array(list(itertools.product(range(-REACH_MM, REACH_MM + 1), repeat=3)))
    distances = np.linalg.norm(steps, axis=1)
    nearest_first = steps[np.argsort(distances, kind="stable")[: np.count_nonzero(distances <= REACH_MM)]]
    around = _numbers_at(anatomy, coordinates[:, np.newaxis] + nearest_first)
    numbers = around[np.arange(len(around)), np.argmax(around > 0, axis=1)]
    return [anatomy.names[number - 1] if number else None for number in numbers]


def label_source(space: Space, geometry: Geometry) -> str | None:
    """Name the atlas that labels a volume's voxels or a surface's vertices; None if there is none."""
    if isinstance(geometry, Surface):
        return _surface_files(space, geometry)[0]
    return "AAL3" if isinstance(geometry, Volume) and fits_packaged_atlases(space) else None


def _surface_files(space: Space, surface: Surface) -> tuple[str | None, list[Path]]:
    sizes = {size for _, _, _, size in surface.hemispheres()}
    if space.space == "fsLR" and sizes == {HCP_VERTICES}:
        return GLASSER, [hcp_file(HCP_ATLASES["Glasser"])]
    if space.space.startswith("fsaverage") and (paths := fetched_atlas("Desikan2006:aparc", space)):
        return (DESIKAN, paths) if sizes == {gifti_shape(paths[0])[0]} else (None, [])
    return None, []


@lru_cache(maxsize=2)
def _on_surface(space: Space, surface: Surface) -> list[str | None]:
    """Label every location of a surface. CIFTI's voxels are labelled with the structure that the file puts them in."""
    labels: list[str | None] = [None] * surface.size
    if paths := _surface_files(space, surface)[1]:
        atlas = read_atlas(paths, surface)
        labels = [atlas.names.get(index) for index in atlas.labels.tolist()]
        voxels = np.flatnonzero(surface.axis.volume_mask)
        for index, structure in zip(voxels, surface.describe(voxels)["structure"], strict=True):
            labels[index] = structure
    return labels


def labels_of_points(space: Space, geometry: Anatomical, indices: np.ndarray) -> list[str | None]:
    """Label the voxels or vertices with these flat indices; None where there is no label."""
    if isinstance(geometry, Volume):
        return labels_at(space, geometry.coordinates(indices))
    labels = _on_surface(space, geometry)
    return [labels[index] for index in indices]


def labels_of(space: Space, regions: Regions) -> list[str | None]:
    """Give each region the label that covers most of it; an empty list if no labels fit the space."""
    geometry = regions.geometry
    if isinstance(geometry, Surface) and label_source(space, geometry):
        names, numbers = np.unique(
            ["", *(label or "" for label in labels_of_points(space, geometry, regions.support))], return_inverse=True
        )
        return _most_frequent(regions, numbers[1:], names[1:].tolist())
    if isinstance(geometry, Volume) and (anatomy := anatomy_of(space)):
        return _most_frequent(regions, _numbers_at(anatomy, geometry.coordinates(regions.support)), anatomy.names)
    return []


def _most_frequent(regions: Regions, numbers: np.ndarray, names: list[str]) -> list[str | None]:
    """Name each region's most frequent number. `numbers` (support,) count the `names` from 1, and 0 is none."""
    labels: list[str | None] = []
    for members in np.split(regions.members.indices, regions.members.indptr[1:-1]):
        counts = np.bincount(numbers[members], minlength=2)[1:]
        labels.append(names[int(counts.argmax())] if counts.any() else None)
    return labels
