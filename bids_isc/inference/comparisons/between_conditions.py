"""Two conditions in the same participants, as the `Pairs` of those who have both."""

from collections.abc import Iterator

import numpy as np

from bids_isc.inference.comparisons import jackknife
from bids_isc.measures.estimators import fisher_z, square
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches


def jackknife_test(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test a mean over pairs against zero by the jackknife (Tukey 1958), given its pseudo-values (participants, units).

    Returns Student's t and its two-sided p, each (units,). NaN is skipped. Both are NaN where fewer than two
    participants are left, or their values do not vary.
    """
    t, df = jackknife.t_test(levels)
    return t, jackknife.two_sided_p(t, df)


def flipped_jackknife(levels: np.ndarray, *, signs: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the t of `jackknife_test` with each pseudo-value times its sign, for some rows of `signs` at a time."""
    for draws in batches(len(signs), levels.shape[1], max(levels.size, 2**18)):
        yield flipped_t(levels, signs[draws])


def flipped_t(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Compute Student's t of (participants, locations) under each row of sign flips, skipping NaN.

    Returns (rows, locations), NaN with fewer than two participants.
    """
    n = jackknife.moments(values)[0]
    values = np.nan_to_num(values)
    mean = signs.astype(float) @ values / n
    return jackknife.t_ratio(mean, (np.square(values).sum(axis=0) / n - mean**2) / (n - 1))


def paired_t_test(a: Pairs, b: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Run the paired t-test on leave-one-out z (Nastase et al. 2019, appendix B).

    Returns t and its two-sided p, each (units,), and NaN where fewer than two participants have both conditions.
    """
    first, second = (fisher_z(pairs.estimate("loo", "mean").values) for pairs in (a, b))
    t, df = jackknife.t_test(first - second)
    return t, jackknife.two_sided_p(t, df)


def pearson_filon(pooled: Pairs, n_times: int) -> np.ndarray:
    """Compare each pair's r in two conditions by the modified Pearson-Filon statistic, ZPF (Raghunathan et al. 1996).

    `pooled` lists the participants in the first condition, and then again in the second. Returns (pairs, locations),
    NaN where either participant is missing in either condition.
    """
    n = pooled.n_participants // 2
    present = pooled.present[:n] & pooled.present[n:]
    matrix = square(np.clip(pooled.values, -1 + 1e-7, 1 - 1e-7).astype(float), pooled.present)
    i, j = np.triu_indices(n, 1)
    r_a = matrix[i, j]
    r_b = matrix[n + i, n + j]
    ii = matrix[i, n + i]
    ij = matrix[i, n + j]
    ji = matrix[j, n + i]
    jj = matrix[j, n + j]
    twice_covariance = (
        (ii - r_a * ji) * (jj - ji * r_b)
        + (ij - ii * r_b) * (ji - r_a * ii)
        + (ii - ij * r_b) * (jj - r_a * ij)
        + (ij - r_a * jj) * (ji - jj * r_b)
    )
    variance = 1 - twice_covariance / (2 * (1 - r_a**2) * (1 - r_b**2))
    zpf = jackknife.t_ratio((fisher_z(r_a) - fisher_z(r_b)) * np.sqrt((n_times - 3) / 2), variance)
    return np.where(present[i] & present[j], zpf, np.nan)


def flipped_zpf(pooled: Pairs, *, signs: np.ndarray, n_times: int) -> np.ndarray:
    """Sum ZPF over pairs, under each row of `signs` (1 + draws, pairs), as Herbec et al. (2015) did.

    Returns (1 + draws, locations). Pairs that are NaN are skipped, and the sum is NaN where all are.
    """
    zpf = pearson_filon(pooled, n_times)
    filled = np.nan_to_num(zpf)
    table = np.vstack([signs[part].astype(float) @ filled for part in batches(len(signs), len(zpf))])
    table[:, np.isnan(zpf).all(axis=0)] = np.nan
    return table
