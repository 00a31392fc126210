"""Studentized permutation and sign-flip tests: the mean over pairs is divided by a standard error in every draw.

Studentizing keeps a permutation test of groups approximately valid when their variances differ (Janssen 1997). The
standard errors for pairs are this project's own.
"""

import numpy as np

from bids_isc._kernels.pair_sums import group_row_moments, member_sums, quadratic_forms
from bids_isc.inference.comparisons import between_groups, jackknife
from bids_isc.inference.comparisons.permutation import centred
from bids_isc.measures.estimators import square
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import batches

_NUMBERS_PER_PRODUCT = 2**20


def flipped_pairs(pairs: Pairs, *, signs: np.ndarray) -> np.ndarray:
    """Divide the sum of the pairs' Fisher z by its standard deviation under sign flips: (1 + draws, locations).

    Each row of `signs` flips whole participants. The divisor puts all locations on one scale for the max statistic,
    so that those with a strong response, whose flipped sums vary most, do not hide the others.

    Pairs that are NaN are skipped, and the result is NaN where all are.
    """
    z = np.nan_to_num(pairs.z)
    return jackknife.t_ratio(quadratic_forms(z, signs), np.square(z).sum(axis=0))


def permuted_groups(pooled: Pairs, *, labels: np.ndarray, centre: bool) -> np.ndarray:
    """Compute Welch's t, or F, of the groups' mean pairwise z, for each row of labels: (1 + draws, locations).

    Both the means and their variances are computed again in each draw. They follow from each participant's sum of z
    within their group, which is one matrix product for every group but the last, and from the groups' sums of squares.
    The result is NaN where a group has fewer than three participants with data.
    """
    n_groups = int(labels.max()) + 1
    n_participants, n_locations = pooled.present.shape
    z = pooled.z
    missing = np.isnan(z)
    z[missing] = 0
    n_pairs = np.maximum(len(z) - missing.sum(axis=0), 1)
    z -= (z.sum(axis=0) / n_pairs).astype(z.dtype)  # centring changes no difference, and rounds less
    z[missing] = 0
    squares = _squares_within(np.square(z), labels, n_groups)
    matrix = square(z, np.zeros(pooled.present.shape, z.dtype))
    totals = matrix.sum(axis=0)
    present = pooled.present[:, :1] if pooled.present.all() else pooled.present
    table = np.empty((len(labels), n_locations), np.float32)
    for draws in batches(len(labels), n_groups * totals.size, _NUMBERS_PER_PRODUCT):
        members = (labels[draws] == np.arange(n_groups)[:, np.newaxis, np.newaxis]).astype(np.float32)
        products = members[:-1].reshape(-1, n_participants) @ matrix.reshape(n_participants, -1)
        rows = group_row_moments(
            products.reshape(n_groups - 1, -1, *totals.shape), totals, labels[draws].astype(np.int64)
        )
        n = members @ present.astype(np.float32)
        n[n < 3] = np.nan
        table[draws] = between_groups.welch(*_mean_and_variance(rows, squares[:, draws], n), n - 1)[0]
    return centred(table) if centre and n_groups == 2 else table


def _squares_within(squares: np.ndarray, labels: np.ndarray, n_groups: int) -> np.ndarray:
    """Sum (pairs, locations) over the pairs within each group of each draw: (groups, draws, locations)."""
    if n_groups > 2:
        return np.array([quadratic_forms(squares, labels == group) for group in range(n_groups)])
    in_smaller = labels == np.argmin(np.bincount(labels[0]))
    smaller = quadratic_forms(squares, in_smaller)
    sums = member_sums(squares, labels.shape[1])
    # The members' sums count the pairs within their group twice, and those between the groups once.
    larger = sums.sum(axis=0) / 2 - in_smaller @ sums + smaller
    first_is_smaller = np.array_equal(in_smaller[0], labels[0] == 0)
    return np.array([smaller, larger] if first_is_smaller else [larger, smaller], np.float32)


def _mean_and_variance(rows: np.ndarray, squares: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each group's mean over pairs and its variance, from `group_row_moments` and `_squares_within`.

    The jackknife counts each pair's own noise twice, and more so in permuted groups that mix two responses. So the
    variance that independent pairs would have is taken off once, and also serves as the floor.
    """
    sum_of_rows, sum_of_squared_rows = rows
    n_pairs = n * (n - 1) / 2
    mean = sum_of_rows / (2 * n_pairs)
    by_jackknife = 2 * (sum_of_squared_rows - np.square(sum_of_rows) / n) / (n_pairs * np.square(n - 2))
    of_independent_pairs = (squares / n_pairs - np.square(mean)) / n_pairs
    return mean, np.maximum(by_jackknife - of_independent_pairs, of_independent_pairs)
