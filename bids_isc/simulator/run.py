"""One run's head motion and BOLD series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from bids_isc.simulator.anatomy import Anatomy
from bids_isc.simulator.design import SPARE_VOLUMES, Participant, network_series

_NOISE = 0.01  # standard deviation, as a share of the baseline
_NOISE_FWHM = 5.0  # mm
_AUTOCORRELATION = 0.4
_INTRINSIC = 0.4  # each participant's own fluctuations in the networks, in noise standard deviations
_HEAD_RADIUS = 50.0  # mm; turns rotations into displacements (Power et al., 2012)


@dataclass(frozen=True)
class Run:
    bold: np.ndarray  # (volumes, x, y, z), float32
    mask: np.ndarray  # (x, y, z), bool
    motion: np.ndarray  # (volumes, 6): translations in mm, rotations in radians
    onset: int  # the story's first volume
    non_steady: int  # volumes at the start


def framewise_displacement(motion: np.ndarray) -> np.ndarray:
    """Compute each volume's displacement in mm; 0 for the first."""
    return np.abs(np.diff(motion, axis=0, prepend=motion[:1])) @ np.repeat([1, _HEAD_RADIUS], 3)


def make_run(anatomy: Anatomy, participant: Participant, response: np.ndarray, rng: np.random.Generator) -> Run:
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
    return Run(bold, _run_mask(anatomy, rng), motion, onset, non_steady)


def _head_motion(volumes: int, restlessness: float, rng: np.random.Generator) -> np.ndarray:
    """Simulate motion: a slow wander, a tremor, and a few jerks."""
    jerks = rng.random((volumes, 1)) < 0.015 * restlessness
    steps = rng.standard_normal((volumes, 6)) * (0.012 + 0.15 * jerks)
    position = restlessness * (np.cumsum(steps, axis=0) + 0.012 * rng.standard_normal((volumes, 6)))
    return position / np.repeat([1, _HEAD_RADIUS], 3)


def _noise(anatomy: Anatomy, volumes: int, rng: np.random.Generator) -> np.ndarray:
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


def _artefacts(anatomy: Anatomy, motion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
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


def _run_mask(anatomy: Anatomy, rng: np.random.Generator) -> np.ndarray:
    """Give the brain, less the bottom of the cerebellum where the field of view ends."""
    height = anatomy.affine[2, 3] + anatomy.voxel_size * np.arange(anatomy.brain.shape[2])
    return anatomy.brain & (height > rng.uniform(-75, -48))
