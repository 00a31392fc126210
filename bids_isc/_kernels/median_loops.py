"""Weighted medians under many draws at once. See `bids_isc.inference.comparisons.resampling`."""

import numpy as np

from bids_isc._kernels.compiling import compiled


@compiled
def weighted_medians(values: np.ndarray, order: np.ndarray, n_valid: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Find the median of values (items, locations) under whole-number weights (items, draws): (locations, draws).

    `order` (locations, items) sorts each location's values, of which the first `n_valid` are not NaN. The result is NaN
    where none of those has weight.
    """
    # Walk up the sorted values once, for all draws side by side, counting those that lie below the middle.
    n_draws = weights.shape[1]
    out = np.empty((len(order), n_draws), np.float32)
    everything = weights.sum(axis=0).astype(np.int32)
    for v in range(len(order)):
        total = everything.copy()
        for item in order[v, n_valid[v] :]:
            total -= weights[item]
        excess = -total
        lower = np.zeros(n_draws, np.int32)
        upper = np.zeros(n_draws, np.int32)
        for item in order[v, : n_valid[v]]:
            for draw in range(n_draws):
                balance = np.int32(excess[draw] + 2 * weights[item, draw])
                excess[draw] = balance
                lower[draw] += balance < 0
                upper[draw] += balance <= 0
        for draw in range(n_draws):
            if total[draw]:
                out[v, draw] = (values[order[v, lower[draw]], v] + values[order[v, upper[draw]], v]) / 2
            else:
                out[v, draw] = np.nan
    return out


@compiled
def total_pair_weights(by_member: np.ndarray, members: np.ndarray, unlike: bool) -> np.ndarray:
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
def middle_pairs(
    by_member: np.ndarray, members: np.ndarray, unlike: bool, total: np.ndarray, batch_size: int
) -> np.ndarray:
    """Find in each draw the first pair that reaches half the total weight, and the first that exceeds it: (2, draws).

    The pairs come in ascending order. Whole batches of them are weighed for all draws side by side, and a draw looks at
    single pairs only in the batch that holds its middle.
    """
    n_draws = len(total)
    places = np.full((2, n_draws), -1)
    below = np.zeros(n_draws, np.int32)
    n_open = np.count_nonzero(total)
    for start in range(0, len(members), batch_size):
        if n_open == 0:
            break
        batch = members[start : start + batch_size]
        in_batch = total_pair_weights(by_member, batch, unlike)
        for draw in range(n_draws):
            weight = below[draw]
            below[draw] += in_batch[draw]
            if total[draw] == 0 or places[1, draw] >= 0 or 2 * below[draw] < total[draw]:
                continue
            for pair in range(len(batch)):
                first = np.int32(by_member[batch[pair, 0], draw])
                second = np.int32(by_member[batch[pair, 1], draw])
                weight += np.int32(first != second) if unlike else first * second
                if 2 * weight >= total[draw] and places[0, draw] < 0:
                    places[0, draw] = start + pair
                if 2 * weight > total[draw]:
                    places[1, draw] = start + pair
                    n_open -= 1
                    break
    return places
