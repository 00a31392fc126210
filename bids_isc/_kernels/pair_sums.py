"""Weighted sums over all pairs of participants, without a table of each draw's weights.

Values are (pairs, locations) in the order of `numpy.triu_indices`. A draw is one number per participant, so many draws
of a large cohort take little memory.
"""

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store, tiles
from bids_isc._kernels.plain_lanes import WIDTH

_DRAWS_AT_ONCE = 4  # that the inner loops hold in registers


def member_sums(values: np.ndarray, n_participants: int) -> np.ndarray:
    """Sum the pairs that each participant is in, skipping NaN: (participants, locations) float64."""
    return _member_sums(np.ascontiguousarray(values), n_participants)


@compiled
def _member_sums(values: np.ndarray, n_participants: int) -> np.ndarray:
    n_locations = values.shape[1]
    sums = np.zeros((n_participants, n_locations))
    of_first = np.empty(n_locations)
    pair = 0
    for first in range(n_participants):
        of_first[:] = 0
        for second in range(first + 1, n_participants):
            for v in range(n_locations):
                value = values[pair, v] if values[pair, v] == values[pair, v] else 0.0
                of_first[v] += value
                sums[second, v] += value
            pair += 1
        for v in range(n_locations):
            sums[first, v] += of_first[v]
    return sums


def quadratic_forms(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum the pairs, each times both its members' weights (draws, participants): (draws, locations) float32.

    The values must not be NaN.
    """
    padded = _padded(weights, np.float32)
    sums = np.empty((len(weights), values.shape[1]), np.float32)
    for locations, tile in tiles(values[np.newaxis]):
        sums[:, locations] = _quadratic_forms(tile, padded)[: len(weights), : locations.stop - locations.start]
    return sums


def permuted_sums(values: np.ndarray, matrix: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Sum the pairs (i, j), each times ``matrix[order[i], order[j]]``, for each order: (draws, locations) float32.

    The values must not be NaN. `orders` (draws, participants) may name a row of the matrix more than once.
    """
    matrix = np.ascontiguousarray(matrix, np.float32)
    padded = _padded(orders, np.uint32)
    sums = np.empty((len(orders), values.shape[1]), np.float32)
    for locations, tile in tiles(values[np.newaxis]):
        sums[:, locations] = _permuted_sums(tile, matrix, padded)[: len(orders), : locations.stop - locations.start]
    return sums


def _padded(draws: np.ndarray, dtype: type) -> np.ndarray:
    """Fill the draws up with zeros, to a multiple of those that are taken at once."""
    padded: np.ndarray = np.zeros((len(draws) + -len(draws) % _DRAWS_AT_ONCE, draws.shape[1]), dtype)
    padded[: len(draws)] = draws
    return padded


@compiled
def _quadratic_forms(tile: np.ndarray, weights: np.ndarray) -> np.ndarray:
    # One participant's pairs stay in the cache while all draws pass over them.
    n_draws, n_participants = weights.shape
    sums = np.zeros((n_draws, WIDTH), np.float32)
    origin = 0
    for first in range(n_participants - 1):
        n_partners = n_participants - first - 1
        for draw in range(0, n_draws, _DRAWS_AT_ONCE):
            a = b = c = d = spread(0.0)
            for place in range(n_partners):
                second = np.uintp(first + 1 + place)
                pair = load(tile, origin + place)
                a += spread(weights[draw, second]) * pair
                b += spread(weights[draw + 1, second]) * pair
                c += spread(weights[draw + 2, second]) * pair
                d += spread(weights[draw + 3, second]) * pair
            store(sums, draw, load(sums, draw) + spread(weights[draw, first]) * a)
            store(sums, draw + 1, load(sums, draw + 1) + spread(weights[draw + 1, first]) * b)
            store(sums, draw + 2, load(sums, draw + 2) + spread(weights[draw + 2, first]) * c)
            store(sums, draw + 3, load(sums, draw + 3) + spread(weights[draw + 3, first]) * d)
        origin += n_partners
    return sums


@compiled
def _permuted_sums(tile: np.ndarray, matrix: np.ndarray, orders: np.ndarray) -> np.ndarray:
    n_draws, n_participants = orders.shape
    sums = np.zeros((n_draws, WIDTH), np.float32)
    origin = 0
    for first in range(n_participants - 1):
        n_partners = n_participants - first - 1
        for draw in range(0, n_draws, _DRAWS_AT_ONCE):
            a = b = c = d = spread(0.0)
            row_a, row_b, row_c, row_d = orders[draw : draw + _DRAWS_AT_ONCE, first]
            for place in range(n_partners):
                second = np.uintp(first + 1 + place)
                pair = load(tile, origin + place)
                a += spread(matrix[row_a, orders[draw, second]]) * pair
                b += spread(matrix[row_b, orders[draw + 1, second]]) * pair
                c += spread(matrix[row_c, orders[draw + 2, second]]) * pair
                d += spread(matrix[row_d, orders[draw + 3, second]]) * pair
            store(sums, draw, load(sums, draw) + a)
            store(sums, draw + 1, load(sums, draw + 1) + b)
            store(sums, draw + 2, load(sums, draw + 2) + c)
            store(sums, draw + 3, load(sums, draw + 3) + d)
        origin += n_partners
    return sums


@compiled
def group_row_moments(products: np.ndarray, totals: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Add up the row sums of each group's matrix of pairs, and their squares: (2, groups, draws, locations).

    `products` (groups - 1, draws, participants, locations) holds each participant's sum over a group's members.
    `totals` holds their sum over everyone, from which the last group's follows.
    """
    last = len(products)
    n_locations = totals.shape[1]
    moments = np.zeros((2, last + 1, len(labels), n_locations))
    remainder = np.empty(n_locations, np.float32)
    for draw in range(len(labels)):
        for participant, group in enumerate(labels[draw]):
            if group < last:
                row = products[group, draw, participant]
            else:
                row = remainder
                for v in range(n_locations):
                    row[v] = totals[participant, v]
                for other in range(last):
                    for v in range(n_locations):
                        row[v] -= products[other, draw, participant, v]
            for v in range(n_locations):
                moments[0, group, draw, v] += row[v]
                moments[1, group, draw, v] += np.float64(row[v]) ** 2
    return moments


@compiled
def weighted_residual_squares(
    residuals: np.ndarray, levels: np.ndarray, weights: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """Sum, over the pairs with data, the square of the weight times what the levels leave of the residual.

    Residuals and weights are (participants, participants, units), `levels` and `present` are (participants, units), and
    the result is (units,).
    """
    n, n_units = levels.shape
    total = np.zeros(n_units)
    for i in range(n):
        for j in range(i + 1, n):
            for unit in range(n_units):
                if present[i, unit] and present[j, unit]:
                    left = residuals[i, j, unit] - (levels[i, unit] + levels[j, unit]) / 2
                    total[unit] += (left * weights[i, j, unit]) ** 2
    return total
