"""A simulated head on a grid of any voxel size, and one run's motion, BOLD series and confounds."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, signal

from bids_isc.simulator.simulated_study import (
    REGION_RADIUS,
    REGIONS,
    REPETITION_TIME,
    SPARE_VOLUMES,
    Participant,
    network_series,
)

_BOX = np.array([[-78, -112, -74], [78, 80, 86]])  # mm; fMRIPrep also crops close to the brain

_NOISE = 0.01  # standard deviation, as a share of the baseline
_NOISE_FWHM = 5.0  # mm
_AUTOCORRELATION = 0.4
_INTRINSIC = 0.4  # each participant's own fluctuations in the networks, in noise standard deviations
_HEAD_RADIUS = 50.0  # mm; turns rotations into displacements (Power et al., 2012)

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_COMPONENTS = 8


@dataclass(frozen=True)
class SimulatedAnatomy:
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
def make_anatomy(voxel_size: float) -> SimulatedAnatomy:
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
    return SimulatedAnatomy(
        voxel_size, affine, brain, {"GM": grey, "WM": white, "CSF": fluid}, baseline, atlas, profile
    )


def _regions(positions: np.ndarray, brain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distances = np.stack([np.linalg.norm(positions - region.centre, axis=-1) for region in REGIONS])
    nearest = distances.min(axis=0) / REGION_RADIUS
    atlas = np.where(brain & (nearest <= 1), distances.argmin(axis=0) + 1, 0).astype(np.int16)
    return atlas, np.where(atlas > 0, 1 - nearest**2 / 2, 0).astype(np.float32)


@dataclass(frozen=True)
class SimulatedRun:
    bold: np.ndarray  # (volumes, x, y, z), float32
    mask: np.ndarray  # (x, y, z), bool
    motion: np.ndarray  # (volumes, 6): translations in mm, rotations in radians
    onset: int  # the story's first volume
    non_steady: int  # volumes at the start


def framewise_displacement(motion: np.ndarray) -> np.ndarray:
    """Compute each volume's displacement in mm; 0 for the first."""
    return np.abs(np.diff(motion, axis=0, prepend=motion[:1])) @ np.repeat([1, _HEAD_RADIUS], 3)


def make_run(
    anatomy: SimulatedAnatomy, participant: Participant, response: np.ndarray, rng: np.random.Generator
) -> SimulatedRun:
    """Make a run that holds ``response``, ``(story volumes, regions)``, from a random onset."""
    volumes = len(response) + SPARE_VOLUMES
    onset = int(rng.integers(4, SPARE_VOLUMES - 1))
    non_steady = int(rng.integers(1, 4))
    motion = _head_motion(volumes, participant.restlessness, rng)

    activity = _INTRINSIC * network_series(volumes, rng)
    activity[onset : onset + len(response)] += response
    bold = _noise(anatomy, volumes, rng)
    bold[:, anatomy.brain] += _artefacts(anatomy, motion, rng)
    in_region = anatomy.atlas > 0
    bold[:, in_region] += activity[:, anatomy.atlas[in_region] - 1] * anatomy.profile[in_region]

    baseline = anatomy.baseline * np.float32(rng.uniform(0.9, 1.1))
    bold *= _NOISE * np.maximum(baseline, 2500)  # air has noise too
    bold += baseline
    bold[:non_steady] *= np.linspace(1.15, 1.05, non_steady, dtype=np.float32)[:, None, None, None]
    return SimulatedRun(bold, _run_mask(anatomy, rng), motion, onset, non_steady)


def _head_motion(volumes: int, restlessness: float, rng: np.random.Generator) -> np.ndarray:
    """Simulate motion: a slow wander, a tremor, and a few jerks."""
    jerks = rng.random((volumes, 1)) < 0.015 * restlessness
    steps = rng.standard_normal((volumes, 6)) * (0.012 + 0.15 * jerks)
    position = restlessness * (np.cumsum(steps, axis=0) + 0.012 * rng.standard_normal((volumes, 6)))
    return position / np.repeat([1, _HEAD_RADIUS], 3)


def _noise(anatomy: SimulatedAnatomy, volumes: int, rng: np.random.Generator) -> np.ndarray:
    """Give noise of unit variance, smooth in space and autocorrelated in time."""
    noise = rng.standard_normal((volumes, *anatomy.brain.shape), dtype=np.float32)
    sigma = _NOISE_FWHM / 2.355 / anatomy.voxel_size
    for index, volume in enumerate(noise):
        ndimage.gaussian_filter(volume, sigma, output=volume, truncate=3, mode="wrap")
        volume /= volume.std()
        if index:
            volume *= np.float32(np.sqrt(1 - _AUTOCORRELATION**2))
            volume += _AUTOCORRELATION * noise[index - 1]
    return noise


def _artefacts(anatomy: SimulatedAnatomy, motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give motion, drift and physiology, each with its own smooth pattern, ``(volumes, brain voxels)``."""
    volumes = len(motion)
    time = np.linspace(-1, 1, volumes)
    physiology = signal.lfilter([0.6], [1, -0.8], rng.standard_normal((volumes, 4)), axis=0)
    jolts = np.maximum(framewise_displacement(motion) - 0.4, 0)
    series = np.column_stack([3 * motion[:, :3], 3 * _HEAD_RADIUS * motion[:, 3:], time, time**2, physiology, jolts])

    fields = rng.standard_normal((series.shape[1], *anatomy.brain.shape), dtype=np.float32)
    patterns = ndimage.gaussian_filter(fields, 10 / anatomy.voxel_size, axes=(1, 2, 3))[:, anatomy.brain]
    patterns *= 0.5 / patterns.std(axis=1, keepdims=True)
    patterns[8:12] = (patterns[8:12] + 0.3) * (0.6 + 2 * anatomy.tissues["CSF"][anatomy.brain])
    patterns[12] -= 1.5  # a jolt darkens the whole brain
    return (series - series.mean(axis=0)).astype(np.float32) @ patterns


def _run_mask(anatomy: SimulatedAnatomy, rng: np.random.Generator) -> np.ndarray:
    """Give the brain, less the bottom of the cerebellum where the field of view ends."""
    height = anatomy.affine[2, 3] + anatomy.voxel_size * np.arange(anatomy.brain.shape[2])
    return anatomy.brain & (height > rng.uniform(-75, -48))


def make_confounds(run: SimulatedRun, anatomy: SimulatedAnatomy) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Give the table's columns, and its JSON sidecar."""
    volumes = len(run.bold)
    brain, white, fluid = (run.bold[:, mask] for mask in (run.mask, anatomy.purest("WM"), anatomy.purest("CSF")))
    means = {"global_signal": brain, "csf": fluid, "white_matter": white}
    columns = _expanded({name: series.mean(axis=1, dtype=float) for name, series in means.items()})

    dvars = np.r_[np.nan, np.sqrt(np.mean(np.diff(brain, axis=0) ** 2, axis=1))]
    displacement = np.r_[np.nan, framewise_displacement(run.motion)[1:]]
    columns |= {"dvars": dvars, "std_dvars": dvars / np.nanmedian(dvars), "framewise_displacement": displacement}

    cosines = _cosines(volumes - run.non_steady)
    sidecar: dict[str, Any] = {}
    tissues = [("c", "CSF", fluid), ("w", "WM", white), ("a", "combined", np.hstack([fluid, white]))]
    for prefix, mask, series in tissues:
        components, descriptions = _compcor(series[run.non_steady :], cosines)
        for index, description in enumerate(descriptions):
            name = f"{prefix}_comp_cor_{index:02d}"
            columns[name] = np.pad(components[:, index], (run.non_steady, 0))
            sidecar[name] = {"Method": "aCompCor", "Mask": mask, "Retained": True, **description}

    columns |= {f"cosine{index:02d}": np.pad(cosine, (run.non_steady, 0)) for index, cosine in enumerate(cosines.T)}
    columns |= _spikes("non_steady_state_outlier", np.arange(volumes) < run.non_steady)
    columns |= _expanded(dict(zip(_MOTION, run.motion.T, strict=True)))
    return columns | _spikes("motion_outlier", displacement > 0.5), sidecar


def _expanded(series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, values in series.items():
        derivative = np.diff(values, prepend=np.nan)
        columns |= {name: values, f"{name}_derivative1": derivative}
        columns |= {f"{name}_power2": values**2, f"{name}_derivative1_power2": derivative**2}
    return columns


def _spikes(name: str, marked: np.ndarray) -> dict[str, np.ndarray]:
    volumes = np.arange(len(marked))
    return {f"{name}{index:02d}": (volumes == volume).astype(int) for index, volume in enumerate(volumes[marked])}


def _cosines(volumes: int) -> np.ndarray:
    """Give an orthonormal basis of the periods above 128 s."""
    orders = np.arange(1, int(2 * volumes * REPETITION_TIME / 128) + 1)
    return np.sqrt(2 / volumes) * np.cos(np.pi * np.outer(np.arange(volumes) + 0.5, orders) / volumes)


def _compcor(series: np.ndarray, cosines: np.ndarray) -> tuple[np.ndarray, list[dict[str, float]]]:
    """Give the leading principal components of the high-passed voxels (Behzadi et al., 2007)."""
    filtered = series - series.mean(axis=0, dtype=float)
    filtered -= cosines @ (cosines.T @ filtered)
    filtered /= filtered.std(axis=0)
    variances, components = np.linalg.eigh(filtered @ filtered.T)
    shares = variances[::-1] / variances.sum()
    descriptions = [
        {
            "SingularValue": round(float(np.sqrt(variances[-1 - index])), 4),
            "VarianceExplained": round(float(shares[index]), 6),
            "CumulativeVarianceExplained": round(float(shares[: index + 1].sum()), 6),
        }
        for index in range(_COMPONENTS)
    ]
    return components[:, ::-1][:, :_COMPONENTS], descriptions
