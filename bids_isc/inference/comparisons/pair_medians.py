"""Weighted medians of the pairs of a cohort, without a table of every pair's weight in every draw."""

import math

import numpy as np

from bids_isc._kernels.compiling import compiled


def pair_medians(
    values: np.ndarray, marks: np.ndarray, first: np.ndarray, second: np.ndarray, *, unlike: bool = False
) -> np.ndarray:
    """Give the median of the pairs' values once for each draw, with weights that follow from each pair's members.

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
    everything = _total_weights(by_member, members, unlike)
    block_length = math.isqrt(len(values))
    medians = np.empty((len(marks), values.shape[1]), np.float32)
    for location in range(values.shape[1]):
        missing = np.isnan(values[:, location])
        total = everything - _total_weights(by_member, members[missing], unlike)
        known = np.flatnonzero(~missing)
        order = known[np.argsort(values[known, location])]
        lower, upper = _middles(by_member, members.take(order, axis=0), unlike, total, block_length)
        weighed = total > 0
        middles = values[order[lower[weighed]], location] + values[order[upper[weighed]], location]
        medians[weighed, location] = middles / 2
        medians[~weighed, location] = np.nan
    return medians


@compiled
def _total_weights(by_member: np.ndarray, members: np.ndarray, unlike: bool) -> np.ndarray:
    """Add up the weights of some pairs in each draw."""
    total = np.zeros(by_member.shape[1], np.int32)
    for pair in range(len(members)):
        first = by_member[members[pair, 0]]
        second = by_member[members[pair, 1]]
        if unlike:
            for draw in range(len(total)):
                total[draw] += first[draw] != second[draw]
        else:
            for draw in range(len(total)):
                total[draw] += np.int32(first[draw]) * np.int32(second[draw])
    return total


@compiled
def _middles(
    by_member: np.ndarray, members: np.ndarray, unlike: bool, total: np.ndarray, block_length: int
) -> np.ndarray:
    """Find in each draw the first pair that reaches half the total weight, and the first that exceeds it: (2, draws).

    The pairs come in ascending order. Whole blocks of them are weighed for all draws side by side, and a draw looks at
    single pairs only in the block that holds its middle.
    """
    n_draws = len(total)
    places = np.full((2, n_draws), -1)
    below = np.zeros(n_draws, np.int32)
    n_open = np.count_nonzero(total)
    for start in range(0, len(members), block_length):
        if n_open == 0:
            break
        block = members[start : start + block_length]
        in_block = _total_weights(by_member, block, unlike)
        for draw in range(n_draws):
            weight = below[draw]
            below[draw] += in_block[draw]
            if total[draw] == 0 or places[1, draw] >= 0 or 2 * below[draw] < total[draw]:
                continue
            for pair in range(len(block)):
                first = np.int32(by_member[block[pair, 0], draw])
                second = np.int32(by_member[block[pair, 1], draw])
                weight += np.int32(first != second) if unlike else first * second
                if 2 * weight >= total[draw] and places[0, draw] < 0:
                    places[0, draw] = start + pair
                if 2 * weight > total[draw]:
                    places[1, draw] = start + pair
                    n_open -= 1
                    break
    return places
