"""Build the design matrix of a run's nuisance regression, and convolve regressors with response functions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

MIN_DEGREES_OF_FREEDOM = 10

_RESPONSE_SECONDS = 50
_RANK_TOLERANCE = 1e-10
_LEAST_RESIDUAL_SHARE = 1e-4
"""A volume that keeps less of its variance than this is fitted exactly, but for the rounding of the regressors."""


@dataclass(frozen=True)
class NuisanceDesign:
    """Regressors by name, and the volumes that the fit uses."""

    columns: dict[str, np.ndarray]
    kept: np.ndarray

    @property
    def matrix(self) -> np.ndarray:
        """(volumes, regressors)."""
        return np.column_stack(list(self.columns.values()))

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns (volumes, rank) that span the regressors over the kept volumes, and are 0 elsewhere."""
        if not self.kept.any():
            return np.zeros((len(self.kept), 0))
        # Centring and scaling keep the rank from depending on units; the constant is added back.
        values = self.matrix[self.kept]
        varying = values[:, np.ptp(values, axis=0) > 0]
        scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
        vectors, strengths, _ = np.linalg.svd(np.column_stack([np.ones(len(values)), scaled]), full_matrices=False)
        compact = vectors[:, strengths > _RANK_TOLERANCE * strengths[0]]
        basis = np.zeros((len(self.kept), compact.shape[1]))
        basis[self.kept] = compact
        return basis

    def degrees_of_freedom(self) -> int:
        """Count the kept volumes, less the independent regressors."""
        return int(self.kept.sum()) - self.basis.shape[1]

    def fitted_exactly(self) -> np.ndarray:
        """Tell which volumes have a leverage of 1, as under a spike regressor. Their residuals are always zero."""
        leverages = np.einsum("tr,tr->t", self.basis, self.basis)
        return leverages > 1 - _LEAST_RESIDUAL_SHARE


def confounds_in(regressors: Sequence[str]) -> list[str]:
    """Return the regressors before the drifts that `build_design` adds. A confound may be named like one of those."""
    return list(itertools.takewhile(lambda name: name != "polynomial_0", regressors))


def filters_in(regressors: Sequence[str]) -> tuple[bool, bool]:
    """Tell whether a design has cosines for a high-pass filter, and for a low-pass filter, which follow a gap."""
    drifts = regressors[len(confounds_in(regressors)) :]
    orders = [int(name.removeprefix("cosine_")) for name in drifts if name.startswith("cosine_")]
    return 1 in orders, max(orders, default=0) > len(orders)


def build_design(
    confounds: Mapping[str, np.ndarray],
    censored: np.ndarray,
    tr: float,
    *,
    detrend: int,
    high_pass: float,
    low_pass: float,
) -> NuisanceDesign:
    """Return confounds, Legendre polynomials, and the cosines below `high_pass` and above `low_pass` (Hz; 0 is off)."""
    n = len(censored)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), detrend)

    def cosines_up_to(frequency: float) -> int:
        return min(math.floor(2 * n * tr * frequency + 1e-9), n - 1)

    orders = [*range(1, cosines_up_to(high_pass) + 1), *(range(cosines_up_to(low_pass) + 1, n) if low_pass else ())]
    drifts = {f"polynomial_{order}": polynomials[:, order] for order in range(detrend + 1)}
    drifts |= {f"cosine_{order}": np.cos(np.pi * order * (np.arange(n) + 0.5) / n) for order in orders}
    return NuisanceDesign(
        {f"{name}_confound" if name in drifts else name: values for name, values in confounds.items()} | drifts,
        ~censored,
    )


def haemodynamic_response(t: np.ndarray) -> np.ndarray:
    """Return the canonical double-gamma response of SPM."""
    return np.exp(-t) * (t**5 / math.gamma(6) - t**15 / math.gamma(16) / 6)


def respiratory_response(t: np.ndarray) -> np.ndarray:
    """Return the response to a change in respiration (Birn et al. 2008)."""
    return 0.6 * t**2.1 * np.exp(-t / 1.6) - 0.0023 * t**3.54 * np.exp(-t / 4.25)


def cardiac_response(t: np.ndarray) -> np.ndarray:
    """Return the response to a change in heart rate (Chang et al. 2009)."""
    return 0.6 * t**2.7 * np.exp(-t / 1.6) - 16 / np.sqrt(18 * np.pi) * np.exp(-((t - 12) ** 2) / 18)


def convolve(values: np.ndarray, tr: float, response: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Convolve one value per volume with a response. Before the run, the values are taken to be at their mean."""
    kernel = response(np.arange(0, _RESPONSE_SECONDS, tr)) * tr
    return np.convolve(values - values.mean(), kernel)[: len(values)]
