"""The anatomy behind the maps: the MNI template and the fsaverage5 surfaces that nilearn bundles."""

from __future__ import annotations

import functools
import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from bids_isc.reporting.parts import Mesh, VolumeMap

_SHARE_ON_TEMPLATE = 0.9
_TEMPLATE_MARGIN = 5  # voxels around the brain
_PIXELS = 160  # along the longest side of a map that has no template


@dataclass(frozen=True)
class Backdrop:
    """A grey image with cubic voxels and axes to the right, front and top. 0 is outside the brain."""

    grey: np.ndarray  # (x, y, z) bytes
    origin: np.ndarray  # of voxel (0, 0, 0), in mm
    step: float  # mm
    is_template: bool = False

    def positions(self, axis: int, index: int) -> np.ndarray:
        """Give the voxels of one slice in mm, ``(rows, columns, 3)``, as the slice is shown."""
        ranges = [np.arange(size) for size in self.grey.shape]
        ranges[axis] = np.array([index])
        return self.origin + self.step * upright(np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1), axis, 0)


@dataclass(frozen=True)
class Hemisphere:
    inflated: Mesh
    white: np.ndarray  # (vertices, 3), mm
    pial: np.ndarray
    depth: np.ndarray  # (vertices,), positive in a sulcus


def upright(volume: np.ndarray, axis: int, index: int) -> np.ndarray:
    """Give a slice as an image: left on the left, and the top or front of the head at the top."""
    return np.moveaxis(volume, axis, 0)[index].swapaxes(0, 1)[::-1]


def sample(values: np.ndarray, affine: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Give the nearest voxel's value at each position in mm; NaN outside the grid."""
    inverse = np.linalg.inv(affine)
    voxels = np.floor(inverse[:3, :3] @ positions.reshape(-1, 3).T + inverse[:3, 3:] + 0.5).astype(int)
    inside = ((voxels >= 0) & (voxels < np.array(values.shape)[:, np.newaxis])).all(axis=0)
    sampled = np.full(inside.shape, np.nan)
    sampled[inside] = values[tuple(voxels[:, inside])]
    return sampled.reshape(positions.shape[:-1])


def is_adult_mni(space: str) -> bool:
    return space.startswith(("MNI152", "MNI305", "MNIColin27"))


def backdrop_for(part: VolumeMap) -> Backdrop:
    """Give the template, for a map that lies on it. Elsewhere it would mislead, so the map's own outline stands in."""
    defined = np.isfinite(part.values)
    centres = apply_affine(part.affine, np.argwhere(defined))
    if is_adult_mni(part.space):
        template = mni_template()
        places = (centres - template.origin) / template.step
        if ((places >= 0) & (places < template.grey.shape)).all(axis=1).mean() >= _SHARE_ON_TEMPLATE:
            return template
    voxel = voxel_sizes(part.affine).max()
    low = centres.min(axis=0) - voxel / 2
    high = centres.max(axis=0) + voxel / 2
    step = float((high - low).max() / _PIXELS)
    grey = np.zeros(np.maximum(np.rint((high - low) / step).astype(int), 1), dtype=np.uint8)
    backdrop = Backdrop(grey, low + step / 2, step)
    for index in range(grey.shape[2]):
        grey[:, :, index] = 100 * (sample(defined, part.affine, backdrop.positions(2, index)) == 1)[::-1].T
    return backdrop


@functools.cache
def mni_template() -> Backdrop:
    """Return the ICBM 152 brain at 1 mm, cropped, and dimmed so that colours stand out."""
    image = _bundled("mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz")
    stored = np.asarray(image.dataobj.get_unscaled())
    inside = stored > stored.max() // 5
    spans = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    low = [max(span[0] - _TEMPLATE_MARGIN, 0) for span in spans]
    high = [span[-1] + _TEMPLATE_MARGIN + 1 for span in spans]
    brightness = np.linspace(0, 1, int(stored.max()) + 1)  # of each stored byte
    greys = np.where(brightness > 0.1, 20 + 4 * np.rint(46 * brightness**1.6), 0).astype(np.uint8)
    grey = greys[np.ascontiguousarray(stored[tuple(map(slice, low, high))])]
    return Backdrop(grey, apply_affine(image.affine, low), 1.0, is_template=True)


@functools.cache
def fsaverage5() -> tuple[Hemisphere, Hemisphere]:
    """Return the left and the right hemisphere."""

    def hemisphere(side: str) -> Hemisphere:
        inflated, white, pial, depth = (
            _bundled(f"fsaverage5/{name}_{side}.gii.gz").darrays for name in ("infl", "white", "pial", "sulc")
        )
        mesh = Mesh(coordinates=inflated[0].data, faces=inflated[1].data)
        return Hemisphere(mesh, white[0].data, pial[0].data, depth[0].data)

    return hemisphere("left"), hemisphere("right")


def _bundled(name: str) -> Any:
    """Open one of nilearn's data files without importing nilearn, which takes 2 s and 150 MB."""
    package = importlib.util.find_spec("nilearn")
    assert package is not None and package.origin is not None
    return nib.load(Path(package.origin).parent / "datasets/data" / name)
