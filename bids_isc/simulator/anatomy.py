"""A head on a grid of any voxel size, from the MNI template that nilearn bundles."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_isc.simulator.design import REGION_RADIUS, REGIONS

_BOX = np.array([[-78, -112, -74], [78, 80, 86]])  # mm; fMRIPrep also crops close to the brain


@dataclass(frozen=True)
class Anatomy:
    """All arrays but the affine are ``(x, y, z)``."""

    voxel_size: float
    affine: np.ndarray
    brain: np.ndarray  # bool
    tissues: dict[str, np.ndarray]  # probability of GM, WM and CSF
    baseline: np.ndarray  # mean intensity, with scalp and air
    atlas: np.ndarray  # 0, or a region's position in REGIONS plus one
    profile: np.ndarray  # a region's response, from 1 at its centre to 0.5 at its edge

    def purest(self, tissue: str) -> np.ndarray:
        """Give a mask of the voxels that hold most of a tissue, outside the regions."""
        probability = np.where(self.brain & (self.atlas == 0), self.tissues[tissue], -1)
        count = max(12, int(self.brain.sum()) // 30)
        return probability >= np.sort(probability, axis=None)[-count]


@functools.lru_cache(maxsize=2)
def make_anatomy(voxel_size: float) -> Anatomy:
    """Make the head, with cubic voxels of this size in mm."""
    from nilearn import datasets

    half = np.ceil((_BOX[1] - _BOX[0]) / 2 / voxel_size)
    affine = np.diag([voxel_size, voxel_size, voxel_size, 1.0])
    affine[:3, 3] = _BOX.mean(axis=0) - half * voxel_size
    positions = np.moveaxis(np.indices(tuple(2 * half.astype(int) + 1)), 0, -1) * voxel_size + affine[:3, 3]

    template = datasets.load_mni152_template()
    voxels = np.moveaxis(positions - template.affine[:3, 3], -1, 0)

    def resample(image: np.ndarray) -> np.ndarray:
        blurred = ndimage.gaussian_filter(image[::2, ::2, ::2].astype(np.float32), voxel_size / 6)
        return ndimage.map_coordinates(blurred, voxels / 2, order=1)

    inside = resample(np.asarray(template.dataobj) > 0.2)
    brain = ndimage.binary_fill_holes(inside > 0.5)
    grey = resample(np.asarray(datasets.load_mni152_gm_template().dataobj))
    white = resample(np.asarray(datasets.load_mni152_wm_template().dataobj))
    fluid = np.clip(np.maximum(inside, ndimage.binary_erosion(brain)) - grey - white, 0, 1)
    scalp = np.exp(-(((ndimage.distance_transform_edt(~brain) * voxel_size - 10) / 4) ** 2))
    baseline = (150 + 9800 * grey + 8000 * white + 12000 * fluid + 2500 * scalp).astype(np.float32)
    atlas, profile = _regions(positions, brain)
    return Anatomy(voxel_size, affine, brain, {"GM": grey, "WM": white, "CSF": fluid}, baseline, atlas, profile)


def _regions(positions: np.ndarray, brain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distances = np.stack([np.linalg.norm(positions - region.centre, axis=-1) for region in REGIONS])
    nearest = distances.min(axis=0) / REGION_RADIUS
    atlas = np.where(brain & (nearest <= 1), distances.argmin(axis=0) + 1, 0).astype(np.int16)
    return atlas, np.where(atlas > 0, 1 - nearest**2 / 2, 0).astype(np.float32)
