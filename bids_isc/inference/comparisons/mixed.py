"""The linear mixed-effects model (LME) with crossed random effects of participants (G. Chen et al. 2017).

The Fisher z of pair (i, j) is ``x_ij'b + u_i + u_j + e_ij``. Among the n participants with data, its covariance
has only three eigenvalues: that of the grand mean, that of differences among participants, and that of the
rest. REML is therefore a search over one variance ratio, which runs for all locations at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_isc._kernels.pair_sums import member_sums
from bids_isc.inference.comparisons import jackknife
from bids_isc.inference.estimates import Effect
from bids_isc.measures.estimators import square
from bids_isc.measures.pairs import Pairs

_SEARCH_STEPS = 40


@dataclass(frozen=True)
class Fit:
    """Fixed effects (locations, k), their covariance (locations, k, k) and n - k degrees of freedom (locations,).

    All are NaN where fewer than four participants have data, or they do not determine the fixed effects.
    """

    beta: np.ndarray
    covariance: np.ndarray
    df: np.ndarray


def fit(z: np.ndarray, present: np.ndarray, design: np.ndarray) -> Fit:
    """Fit the model by restricted maximum likelihood (REML). `Fit` states the result's shapes, and where it is NaN.

    Parameters
    ----------
    z : (pairs, locations)
        NaN where either participant is missing.
    present : (participants, locations) bool
    design : (pairs, k)
    """
    k = design.shape[1]
    n = present.sum(axis=0)
    scale = np.sqrt(np.mean(design**2, axis=0))
    beta = np.full((len(n), k), np.nan)
    covariance = np.full((len(n), k, k), np.nan)
    strata = _strata(z, present, design / scale)
    ok = (n >= 4) & (n > k) & (np.linalg.eigvalsh(strata.sum(axis=0))[:, 0] > 1e-11)
    strata = strata[:, ok]
    n = n[ok]
    products = _weighted(strata, n, _search(strata, n))
    inverse = np.linalg.inv(products[:, :k, :k])
    estimates = np.einsum("vab,vb->va", inverse, products[:, :k, k])
    residual = (products[:, k, k] - np.einsum("va,va->v", estimates, products[:, :k, k])) / (n * (n - 1) / 2 - k)
    beta[ok] = estimates / scale
    covariance[ok] = inverse * residual[:, None, None] / np.outer(scale, scale)
    return Fit(beta, covariance, np.where(ok, present.sum(axis=0) - k, np.nan))


def _strata(z: np.ndarray, present: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Compute cross-products of the columns [design, z] in the three eigenspaces: (3, locations, k + 1, k + 1)."""
    k = design.shape[1]
    n = np.maximum(present.sum(axis=0), 3)[:, None, None]
    z = z.astype(float)
    total = np.empty((z.shape[1], k + 1, k + 1))
    if present.all() and not np.isnan(z).any():
        total[:, :k, :k] = design.T @ design
        design_sums = np.broadcast_to(member_sums(design, len(present)), (z.shape[1], len(present), k))
    else:
        valid = ~np.isnan(z)
        z[~valid] = 0
        weights = valid.T.astype(float)
        for column in range(k):
            total[:, column, :k] = weights @ (design * design[:, [column]])
        by_partner = square(design, np.zeros((len(present), k)))
        design_sums = np.tensordot(present.T.astype(float), by_partner, 1) * present.T[..., None]
    total[:, :k, k] = total[:, k, :k] = z.T @ design
    total[:, k, k] = np.einsum("pv,pv->v", z, z)
    sums = np.concatenate([design_sums, member_sums(z, len(present)).T[..., None]], axis=2)
    grand = sums.sum(axis=1, keepdims=True) / 2
    outer = grand.transpose(0, 2, 1) @ grand
    mean = outer / (n * (n - 1) / 2)
    among = (sums.transpose(0, 2, 1) @ sums - 4 * outer / n) / (n - 2)
    return np.stack([mean, among, total - mean - among])


def _weighted(strata: np.ndarray, n: np.ndarray, log_among: np.ndarray) -> np.ndarray:
    """Compute cross-products weighted by the inverse covariance. `log_among` is the log of its middle eigenvalue."""
    among = np.exp(log_among)[:, None, None]
    return strata[0] / _mean_eigenvalue(n, log_among)[:, None, None] + strata[1] / among + strata[2]


def _mean_eigenvalue(n: np.ndarray, log_among: np.ndarray) -> np.ndarray:
    return 1 + np.expm1(log_among) * 2 * (n - 1) / (n - 2)


def _deviance(strata: np.ndarray, n: np.ndarray, log_among: np.ndarray) -> np.ndarray:
    products = _weighted(strata, n, log_among)
    k = strata.shape[-1] - 1
    design = np.linalg.slogdet(products[:, :k, :k])[1]
    everything = np.linalg.slogdet(products)[1]
    covariance = (n - 1) * log_among + np.log(_mean_eigenvalue(n, log_among))
    return covariance + design + (n * (n - 1) / 2 - k) * (everything - design)


def _search(strata: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Search by golden sections for the least deviance, with the participants' variance at or above zero."""
    ratio = (np.sqrt(5) - 1) / 2
    near = np.zeros(len(n))
    far = np.full(len(n), 16.0)
    best = near + (1 - ratio) * (far - near)
    lowest = _deviance(strata, n, best)
    for _ in range(_SEARCH_STEPS):
        trial = near + ratio * (far - near)
        deviance = _deviance(strata, n, trial)
        better = deviance < lowest
        near, far = np.where(better, best, trial), np.where(better, far, near)
        best = np.where(better, trial, best)
        lowest = np.minimum(deviance, lowest)
    return best


def wald(model: Fit, contrast: np.ndarray, sides: str = "two") -> tuple[np.ndarray, np.ndarray]:
    """Run the Wald test that contrasts (rows, k) of the fixed effects are zero.

    Returns t and p for one row, or F and p for several. Each is (locations,), and NaN where the fit is.
    """
    estimates = model.beta @ contrast.T
    covariance = contrast @ model.covariance @ contrast.T
    if len(contrast) == 1:
        t = estimates[:, 0] / np.sqrt(covariance[:, 0, 0])
        return t, jackknife.two_sided_p(t, model.df) if sides == "two" else special.stdtr(model.df, -t)
    ok = ~np.isnan(model.df)
    ratio = np.full(len(estimates), np.nan)
    ratio[ok] = (estimates[ok] * np.linalg.solve(covariance[ok], estimates[ok, :, None])[..., 0]).mean(axis=1)
    return ratio, special.fdtrc(len(contrast), model.df, ratio)


def test_contrast(
    pairs: Pairs, *, design: np.ndarray, contrast: np.ndarray, sides: str
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the model to the pairs' Fisher z, and apply `wald`."""
    return wald(fit(pairs.z, pairs.present, design), contrast, sides)


def test_intercept(pairs: Pairs, other: Pairs | None = None, *, sides: str) -> tuple[np.ndarray, np.ndarray]:
    """Test the mean of the pairs' Fisher z, or of its difference from that in another condition."""
    z = pairs.z if other is None else pairs.z - other.z
    return wald(fit(z, pairs.present, np.ones((len(z), 1))), np.ones((1, 1)), sides)


def slope(model: Fit, *, column: int) -> Effect:
    """Estimate one fixed effect and its 95% confidence interval."""
    beta = model.beta[:, column]
    margin = jackknife.margin(model.covariance[:, column, column], model.df)
    return Effect(beta, beta - margin, beta + margin)


def pair_design(labels: np.ndarray, covariates: np.ndarray | None = None) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Build the design matrix of the pairs' fixed effects.

    Parameters
    ----------
    labels : (participants,) int
        Groups, from 0.
    covariates : (participants, covariates), optional

    Returns
    -------
    design : (pairs, cells + covariates)
        One indicator per cell, then the mean of the pair's two centred values of each covariate.
    cells : list of (int, int)
        The two groups that the pairs of each cell come from.
    """
    first, second = np.triu_indices(len(labels), 1)
    low = np.minimum(labels[first], labels[second])
    high = np.maximum(labels[first], labels[second])
    cells = [(a, b) for a in range(labels.max() + 1) for b in range(a, labels.max() + 1)]
    columns = [(low == a) & (high == b) for a, b in cells]
    if covariates is not None:
        columns += list(((covariates[first] + covariates[second]) / 2 - covariates.mean(axis=0)).T)
    return np.array(columns, dtype=float).T, cells
