"""Two conditions in the same participants. A participant counts at a location only with data in both."""

import numpy as np

from bids_isc.inference import jackknife
from bids_isc.inference.effects import shared_participants
from bids_isc.measures.isc import comparable_estimate, complete_pairs, fisher_z, square
from bids_isc.measures.series import batches, presence


def _pseudo_values(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = shared_participants(a, b)
    return jackknife.pseudo_values(fisher_z(complete_pairs(a)) - fisher_z(complete_pairs(b)), presence(a))


def jackknife_test(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over pairs of the difference in z, over its jackknife standard error: t and two-sided p."""
    t, df = jackknife.t_test(_pseudo_values(a, b))
    return t, jackknife.two_sided_p(t, df)


def flipped_jackknife(a: np.ndarray, b: np.ndarray, *, signs: np.ndarray) -> np.ndarray:
    """The t of `jackknife_test`, with each participant's pseudo-value times its sign: (1 + draws, locations)."""
    return flipped_t(_pseudo_values(a, b), signs)


def flipped_t(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Student's t of (participants, locations), skipping NaN, under each row of signs: (rows, locations)."""
    n = jackknife.moments(values)[0]
    values = np.nan_to_num(values)
    mean = signs.astype(float) @ values / n
    return jackknife.t_ratio(mean, (np.square(values).sum(axis=0) / n - mean**2) / (n - 1))


def paired_t_test(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paired t-test on leave-one-out z (Nastase et al. 2019, appendix B): t and two-sided p."""
    first, second = (
        comparable_estimate(block, estimator="loo", summary="mean").values for block in shared_participants(a, b)
    )
    t, df = jackknife.t_test(fisher_z(first) - fisher_z(second))
    return t, jackknife.two_sided_p(t, df)


def pearson_filon(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each pair's ZPF statistic for its correlation in `a` against that in `b` (Raghunathan et al. 1996).

    The two blocks have the same shape. Returns (pairs, locations), NaN where either participant is missing.
    """
    n, both = len(a), np.concatenate(shared_participants(a, b))
    present = presence(both)
    matrix = square(np.clip(complete_pairs(both), -1 + 1e-7, 1 - 1e-7).astype(float), present)
    i, j = np.triu_indices(n, 1)
    r_a, r_b = matrix[i, j], matrix[n + i, n + j]
    ii, ij, ji, jj = matrix[i, n + i], matrix[i, n + j], matrix[j, n + i], matrix[j, n + j]
    twice_covariance = (
        (ii - r_a * ji) * (jj - ji * r_b)
        + (ij - ii * r_b) * (ji - r_a * ii)
        + (ii - ij * r_b) * (jj - r_a * ij)
        + (ij - r_a * jj) * (ji - jj * r_b)
    )
    variance = 1 - twice_covariance / (2 * (1 - r_a**2) * (1 - r_b**2))
    zpf = jackknife.t_ratio((fisher_z(r_a) - fisher_z(r_b)) * np.sqrt((a.shape[1] - 3) / 2), variance)
    return np.where(present[i] & present[j], zpf, np.nan)


def flipped_zpf(a: np.ndarray, b: np.ndarray, *, signs: np.ndarray) -> np.ndarray:
    """The sum over pairs of ZPF times the pair's sign (Herbec et al. 2015): (1 + draws, locations)."""
    zpf = pearson_filon(a, b)
    filled = np.nan_to_num(zpf)
    table = np.vstack([signs[part].astype(float) @ filled for part in batches(len(signs), len(zpf))])
    table[:, np.isnan(zpf).all(axis=0)] = np.nan
    return table
