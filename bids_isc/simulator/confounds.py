"""A run's confounds table and its sidecar, measured from the simulated images and named as fMRIPrep names them."""

from __future__ import annotations

from typing import Any

import numpy as np

from bids_isc.simulator.anatomy import Anatomy
from bids_isc.simulator.design import REPETITION_TIME
from bids_isc.simulator.run import Run, framewise_displacement

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_COMPONENTS = 8


def make_confounds(run: Run, anatomy: Anatomy) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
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
