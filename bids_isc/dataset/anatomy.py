"""Anatomical labels for peaks and regions, from the AAL3 atlas (Rolls et al. 2020)."""

from __future__ import annotations

import itertools
from functools import cache
from typing import NamedTuple

import nibabel as nib
import numpy as np

from bids_isc.dataset.locations import Regions
from bids_isc.geometry import Volume
from bids_isc.io.atlases.named_atlases import fits_packaged_atlases, packaged_atlas
from bids_isc.io.runs.spaces import Space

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


def labels_of(space: Space, regions: Regions) -> list[str | None]:
    """Give each region the label that covers most of it; an empty list if the labels do not fit the space."""
    anatomy = anatomy_of(space)
    if anatomy is None or not isinstance(regions.geometry, Volume):
        return []
    numbers = _numbers_at(anatomy, regions.geometry.coordinates(regions.support))
    labels: list[str | None] = []
    for members in np.split(regions.members.indices, regions.members.indptr[1:-1]):
        counts = np.bincount(numbers[members], minlength=2)[1:]
        labels.append(anatomy.names[int(counts.argmax())] if counts.any() else None)
    return labels
