"""Loops behind pairwise and leave-one-out ISC, and their mean Fisher z. See `bids_isc.measures.estimators`."""

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store
from bids_isc._kernels.plain_lanes import WIDTH

_TIMES_AT_ONCE = 64  # time points: those of a few series stay in the cache, and short sums round less
_ONE = np.float32(1)  # a plain 1 would make the compiled loops work in float64
LARGEST_R = np.float32(1 - 2.0**-23)  # keeps the Fisher z of identical series finite
SMALLEST_NORM = np.float32(1e-5)  # below this squared length, a sum of unit series is rounding error


@compiled
def mean_z(values: np.ndarray) -> np.ndarray:
    """Average the Fisher z of correlations (rows, items, locations) over items, skipping NaN. NaN where all are."""
    # A sum of z is half the logarithm of a product, so one logarithm serves many values.
    n_rows, n_items, n_locations = values.shape
    out = np.zeros((n_rows, n_locations), np.float32)
    product = np.empty(n_locations)
    total = np.empty(n_locations)
    count = np.empty(n_locations, np.float32)
    nothing = np.full(n_locations, np.nan, np.float32)
    for row in range(n_rows):
        product[:] = 1
        total[:] = 0
        count[:] = 0
        for item in range(0, n_items, 4):
            a = values[row, item]
            b = values[row, item + 1] if item + 1 < n_items else nothing
            c = values[row, item + 2] if item + 2 < n_items else nothing
            d = values[row, item + 3] if item + 3 < n_items else nothing
            for v in range(n_locations):
                w = _bounded(a[v])
                x = _bounded(b[v])
                y = _bounded(c[v])
                z = _bounded(d[v])
                above = (_ONE + w) * (_ONE + x) * (_ONE + y) * (_ONE + z)
                product[v] *= above / ((_ONE - w) * (_ONE - x) * (_ONE - y) * (_ONE - z))
                count[v] += _counts(a[v]) + _counts(b[v]) + _counts(c[v]) + _counts(d[v])
            if item % 32 == 28:  # 32 more values could overflow
                for v in range(n_locations):
                    if not 1e-60 < product[v] < 1e60:
                        total[v] = total[v] + np.log(product[v])
                        product[v] = 1
        for v in range(n_locations):
            out[row, v] = (total[v] + np.log(product[v])) / (2 * count[v])
    return out


@compiled
def _bounded(r: np.float32) -> np.float32:
    r = r if r == r else np.float32(0)
    r = r if r < LARGEST_R else LARGEST_R
    return r if r > -LARGEST_R else -LARGEST_R


@compiled
def _counts(r: np.float32) -> np.float32:
    return _ONE if r == r else np.float32(0)


@compiled
def products_with_total(chunk: np.ndarray) -> np.ndarray:
    """Multiply each series of a chunk with the sum of all series: (participants, locations) float64."""
    n_participants, n_times, n_locations = chunk.shape
    sums = np.zeros((n_participants, n_locations))
    total = np.empty(n_locations)
    for t in range(n_times):
        total[:] = 0
        for i in range(n_participants):
            for v in range(n_locations):
                total[v] += chunk[i, t, v]
        for i in range(n_participants):
            for v in range(n_locations):
                sums[i, v] += chunk[i, t, v] * total[v]
    return sums


@compiled
def loo_of_draws(sums: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Apply `loo_value` to row sums (draws, participants, locations)."""
    n_participants, n_locations = present.shape
    values = np.empty((len(sums), n_participants, n_locations), np.float32)
    total = np.empty(n_locations, sums.dtype)
    for draw in range(len(sums)):
        total[:] = 0
        for i in range(n_participants):
            for v in range(n_locations):
                total[v] += sums[draw, i, v]
        for i in range(n_participants):
            for v in range(n_locations):
                values[draw, i, v] = loo_value(sums[draw, i, v], total[v], present[i, v])
    return values


@compiled
def loo_value(row_sum: float, total: float, present: bool) -> np.float32:
    """Compute one leave-one-out correlation, from its row sum and the total of the correlation matrix.

    NaN for a missing participant, and where the others are missing or cancel out.
    """
    others = np.float32(total - row_sum - row_sum + _ONE)
    r = np.float32(row_sum - _ONE) / np.sqrt(others)
    r = _ONE if r > _ONE else -_ONE if r < -_ONE else r
    return r if present & (others > SMALLEST_NORM) else np.float32(np.nan)


@compiled
def pair_products(tile: np.ndarray) -> np.ndarray:
    """Compute the dot product of every two participants' series in a tile: (pairs, WIDTH)."""
    n_participants, n_times, _ = tile.shape
    products = np.zeros((n_participants * (n_participants - 1) // 2, WIDTH), np.float32)
    last = n_participants - 1
    partial = np.empty((4, 2, WIDTH), np.float32)
    for start in range(0, n_times, _TIMES_AT_ONCE):
        for i in range(0, last, 4):
            rows = (i * n_times, min(i + 1, last) * n_times, min(i + 2, last) * n_times, min(i + 3, last) * n_times)
            for j in range(i + 1, n_participants, 2):
                columns = (j * n_times, min(j + 1, last) * n_times)
                _four_by_two(tile, rows, columns, start, min(start + _TIMES_AT_ONCE, n_times), partial)
                for first in range(i, i + 4):
                    origin = first * (2 * last - first - 1) // 2 - 1
                    for second in range(max(j, first + 1), min(j + 2, n_participants)):
                        product = load(partial, 2 * (first - i) + second - j)
                        store(products, origin + second, load(products, origin + second) + product)
    return products


@compiled
def _four_by_two(tile: np.ndarray, rows: tuple, columns: tuple, start: int, stop: int, partial: np.ndarray) -> None:
    """Multiply four series with two, given their first rows in the tile. Each value that is read serves several."""
    ax = ay = bx = by = cx = cy = dx = dy = spread(0.0)
    for t in range(start, stop):
        x = load(tile, columns[0] + t)
        y = load(tile, columns[1] + t)
        ax += load(tile, rows[0] + t) * x
        ay += load(tile, rows[0] + t) * y
        bx += load(tile, rows[1] + t) * x
        by += load(tile, rows[1] + t) * y
        cx += load(tile, rows[2] + t) * x
        cy += load(tile, rows[2] + t) * y
        dx += load(tile, rows[3] + t) * x
        dy += load(tile, rows[3] + t) * y
    for place, product in enumerate((ax, ay, bx, by, cx, cy, dx, dy)):
        store(partial, place, product)


@compiled
def fill_square(pairs: np.ndarray, matrix: np.ndarray) -> None:
    """Copy (pairs, locations) into both triangles of (participants, participants, locations). NaN becomes zero."""
    pair = 0
    for first in range(len(matrix)):
        for second in range(first + 1, len(matrix)):
            for v in range(pairs.shape[1]):
                value = pairs[pair, v] if pairs[pair, v] == pairs[pair, v] else 0
                matrix[first, second, v] = value
                matrix[second, first, v] = value
            pair += 1


@compiled
def loo_of_members(matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Compute leave-one-out correlations within each draw's group: (draws, members, locations).

    `matrix` is (participants, participants, locations), with a zero diagonal entry for a missing participant, who gets
    NaN. `members` (draws, members) lists each group's rows.
    """
    n_locations = matrix.shape[2]
    values = np.zeros((*members.shape, n_locations), np.float32)
    total = np.empty(n_locations, np.float32)
    for draw in range(len(members)):
        total[:] = 0
        for row, i in enumerate(members[draw]):
            sums = values[draw, row]
            for j in members[draw]:
                entries = matrix[i, j]
                for v in range(n_locations):
                    sums[v] += entries[v]
            total += sums
        for row, i in enumerate(members[draw]):
            for v in range(n_locations):
                values[draw, row, v] = loo_value(values[draw, row, v], total[v], matrix[i, i, v] > 0)
    return values
