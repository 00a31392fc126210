"""Weighted medians of the pairs of a cohort, without a table of every pair's weight in every draw."""

import math

import numpy as np

from bids_isc._kernels.median_loops import middle_pairs, total_pair_weights


def pair_medians(
    values: np.ndarray, marks: np.ndarray, first: np.ndarray, second: np.ndarray, *, unlike: bool = False
) -> np.ndarray:
    """Find the median of the pairs' values once for each draw, with weights that follow from each pair's members.

    Parameters
    ----------
    values : (pairs, locations)
        NaN is skipped.
    marks : (draws, members)
        Whole numbers from 0, such as how often each participant is drawn. A pair weighs the product of its members'.
    first, second : (pairs,) int
        Each pair's members.
    unlike : bool
        Instead, a pair counts once if its members' marks differ, and otherwise not at all.

    Returns
    -------
    (draws, locations), NaN where no value has weight.
    """
    by_member = np.ascontiguousarray(marks.T, np.min_scalar_type(int(marks.max())))
    members = np.column_stack([first, second]).astype(np.int32)
    everything = total_pair_weights(by_member, members, unlike)
    batch_size = math.isqrt(len(values))
    medians = np.empty((len(marks), values.shape[1]), np.float32)
    for location in range(values.shape[1]):
        missing = np.isnan(values[:, location])
        total = everything - total_pair_weights(by_member, members[missing], unlike)
        known = np.flatnonzero(~missing)
        order = known[np.argsort(values[known, location])]
        lower, upper = middle_pairs(by_member, members.take(order, axis=0), unlike, total, batch_size)
        weighed = total > 0
        middles = values[order[lower[weighed]], location] + values[order[upper[weighed]], location]
        medians[weighed, location] = middles / 2
        medians[~weighed, location] = np.nan
    return medians
