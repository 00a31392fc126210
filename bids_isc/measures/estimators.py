"""Inter-subject correlation by leaving one out, by pairs and by halves (Nastase et al. 2019)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store, tiles
from bids_isc._kernels.pair_sums import member_sums
from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc.measures.brief import brief
from bids_isc.measures.censoring import correlate, count_shared, has_censoring, mean_of_others, over_shared_points
from bids_isc.measures.series import batches, measured_points, presence

ESTIMATORS = ("loo", "pairwise", "splithalf")
SUMMARIES = ("mean", "median")
N_SPLITS = 100

_STRETCH = 64  # time points: those of a few series stay in the cache, and short sums round less
_ONE = np.float32(1)  # a plain 1 would make the compiled loops work in float64
_LARGEST_R = np.float32(1 - 2.0**-23)  # keeps the Fisher z of identical series finite
_SMALLEST_NORM = np.float32(1e-5)  # below this squared length, a sum of unit series is rounding error


@dataclass(frozen=True)
class Estimate:
    """ISC at each location.

    Attributes
    ----------
    r : (locations,)
        The summary of `values`. NaN where fewer than two participants have data.
    values : (participants, pairs or splits, locations)
        Correlations, NaN where a participant is missing. Pairs are ordered as `numpy.triu_indices` orders them.
    n : (locations,)
        The number of participants with data.
    """

    r: np.ndarray
    values: np.ndarray
    n: np.ndarray

    def __repr__(self) -> str:
        return brief(self)


def estimate(chunk: np.ndarray, *, estimator: str, summary: str, random_seed: int = 0) -> Estimate:
    """Estimate ISC at each location of a chunk.

    Parameters
    ----------
    chunk : (participants, time, locations)
        See `bids_isc.measures.series`.
    estimator : {"loo", "pairwise", "splithalf"}
        Correlate each participant with the mean of the others, every two participants, or the means of two halves.
    summary : {"mean", "median"}
        The mean is taken over Fisher z.
    random_seed : int
        Chooses the halves, where there are more than `N_SPLITS` ways to split the group.
    """
    present = presence(chunk)
    if estimator == "loo":
        values = loo_values(chunk)
    elif estimator == "pairwise":
        values = pair_values(chunk)
    elif estimator == "splithalf":
        values = _split_values(chunk, halves(len(chunk), random_seed))
    else:
        raise ValueError(f"Unknown estimator {estimator!r}; choose from {', '.join(ESTIMATORS)}.")
    return Estimate(summarize(values, summary), values, present.sum(axis=0))


def group_isc(chunk: np.ndarray, *, estimator: str = "loo", summary: str = "mean") -> np.ndarray:
    """Give only the group's ISC at each location of a chunk."""
    return estimate(chunk, estimator=estimator, summary=summary).r


def loo_values(chunk: np.ndarray) -> np.ndarray:
    """Correlate each participant, over their own time points, with the mean of the others who have each."""
    if has_censoring(chunk):
        return correlate(chunk, mean_of_others(chunk))
    return loo_from_sums(row_sums(np.ascontiguousarray(chunk))[np.newaxis], presence(chunk))[0]


def loo_from_pairs(pairs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Work out leave-one-out correlations (participants, locations) from those of `complete_pairs`."""
    return loo_from_sums((member_sums(pairs, len(present)) + present)[np.newaxis], present)[0]


def fisher_z(r: np.ndarray) -> np.ndarray:
    """Give Fisher's z of correlations; finite at -1 and 1, NaN where `r` is."""
    r = np.clip(r, -_LARGEST_R, _LARGEST_R)
    z = np.log((1 + r) / (1 - r))  # several times faster than arctanh
    z /= 2
    return z


def summarize(values: np.ndarray, summary: str) -> np.ndarray:
    """Reduce correlations of shape (..., items, locations) to (..., locations), skipping NaN.

    The result is a correlation: the median, or the mean of Fisher z transformed back. NaN where all items are.
    """
    if summary == "mean":
        stack = np.ascontiguousarray(values, dtype=np.float32).reshape(-1, *values.shape[-2:])
        return np.tanh(mean_z(stack)).reshape(*values.shape[:-2], values.shape[-1])
    if summary != "median":
        raise ValueError(f"Unknown summary {summary!r}; choose from {', '.join(SUMMARIES)}.")
    ordered = np.sort(values, axis=-2)  # NaN goes last
    count = (~np.isnan(ordered)).sum(axis=-2, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-2)
    return np.take_along_axis(ordered, middle, axis=-2).mean(axis=-2)


@compiled
def mean_z(values: np.ndarray) -> np.ndarray:
    """Give the mean Fisher z of correlations (rows, items, locations) over items, skipping NaN."""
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
    r = r if r < _LARGEST_R else _LARGEST_R
    return r if r > -_LARGEST_R else -_LARGEST_R


@compiled
def _counts(r: np.float32) -> np.float32:
    return _ONE if r == r else np.float32(0)


@compiled
def row_sums(chunk: np.ndarray) -> np.ndarray:
    """Give each series' dot product with the sum of all series, the row sums of their correlation matrix."""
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
def loo_from_sums(sums: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Give leave-one-out correlations from each series' dot product with the sum of all series.

    Parameters
    ----------
    sums : (draws, participants, at least as many columns as there are locations)
        These dot products, which are also the row sums of the correlation matrix. Zero for a missing series.
    present : (participants, locations) bool

    Returns
    -------
    (draws, participants, locations) float32
        NaN for a missing participant, and where the others are missing or cancel out.
    """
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
    """Give one participant's leave-one-out correlation, from its row sum and the total of the correlation matrix."""
    others = np.float32(total - row_sum - row_sum + _ONE)
    r = np.float32(row_sum - _ONE) / np.sqrt(others)
    r = _ONE if r > _ONE else -_ONE if r < -_ONE else r
    return r if present & (others > _SMALLEST_NORM) else np.float32(np.nan)


def pair_values(chunk: np.ndarray) -> np.ndarray:
    """Correlate every two participants over the time points that both have.

    Returns (pairs, locations) float32, NaN where either is missing or the two share too few time points.
    """
    values = np.empty((math.comb(len(chunk), 2), chunk.shape[2]), np.float32)
    measured = measured_points(chunk)
    n_shared = count_shared(measured, measured) if has_censoring(chunk) else None
    for locations, tile in tiles(chunk):
        products = _pair_products(tile)
        if n_shared is not None:
            over_shared_points(products, tile, measured, n_shared)
        values[:, locations] = products[:, : locations.stop - locations.start]
    present = presence(chunk)
    if not present.all():
        first, second = np.triu_indices(len(chunk), 1)
        values[~(present[first] & present[second])] = np.nan
    return np.clip(values, -1, 1, out=values)


def complete_pairs(chunk: np.ndarray) -> np.ndarray:
    """Correlate every two participants as `pair_values` does, and fill in those that share too few time points."""
    return fill_pairs(pair_values(chunk), presence(chunk))


def fill_pairs(pairs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Give each pair that has data but no correlation the mean of its two members' other pairs, in place.

    Formulas over all pairs of a group need a value for each. The mean is over Fisher z.
    """
    undefined = np.isnan(pairs)
    if not undefined.any():
        return pairs
    first, second = np.triu_indices(len(present), 1)
    undefined &= present[first] & present[second]
    if undefined.any():
        totals = member_sums(fisher_z(pairs), len(present))
        counts = member_sums(np.isfinite(pairs).astype(np.float32), len(present))
        pair, location = np.nonzero(undefined)
        n_known = counts[first[pair], location] + counts[second[pair], location]
        total = totals[first[pair], location] + totals[second[pair], location]
        pairs[pair, location] = np.tanh(total / np.where(n_known > 0, n_known, np.nan))
    return pairs


@compiled
def _pair_products(tile: np.ndarray) -> np.ndarray:
    n_participants, n_times, _ = tile.shape
    products = np.zeros((n_participants * (n_participants - 1) // 2, WIDTH), np.float32)
    last = n_participants - 1
    block = np.empty((4, 2, WIDTH), np.float32)
    for start in range(0, n_times, _STRETCH):
        for i in range(0, last, 4):
            rows = (i * n_times, min(i + 1, last) * n_times, min(i + 2, last) * n_times, min(i + 3, last) * n_times)
            for j in range(i + 1, n_participants, 2):
                columns = (j * n_times, min(j + 1, last) * n_times)
                _block_products(tile, rows, columns, start, min(start + _STRETCH, n_times), block)
                for first in range(i, i + 4):
                    origin = first * (2 * last - first - 1) // 2 - 1
                    for second in range(max(j, first + 1), min(j + 2, n_participants)):
                        product = load(block, 2 * (first - i) + second - j)
                        store(products, origin + second, load(products, origin + second) + product)
    return products


@compiled
def _block_products(tile: np.ndarray, rows: tuple, columns: tuple, start: int, stop: int, block: np.ndarray) -> None:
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
        store(block, place, product)


def square(pairs: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Lay (pairs, locations) and a diagonal (participants, locations) out as symmetric matrices, locations last.

    NaN becomes zero.
    """
    matrix = np.empty((len(diagonal), *diagonal.shape), pairs.dtype)
    _fill_square(np.ascontiguousarray(pairs), matrix)
    matrix[np.diag_indices(len(diagonal))] = diagonal
    return matrix


@compiled
def _fill_square(pairs: np.ndarray, matrix: np.ndarray) -> None:
    pair = 0
    for first in range(len(matrix)):
        for second in range(first + 1, len(matrix)):
            for v in range(pairs.shape[1]):
                value = pairs[pair, v] if pairs[pair, v] == pairs[pair, v] else 0
                matrix[first, second, v] = value
                matrix[second, first, v] = value
            pair += 1


def halves(n_participants: int, random_seed: int) -> np.ndarray:
    """Split a group in two: (splits, participants) bool, every way if there are at most `N_SPLITS`."""
    size = n_participants // 2
    even = n_participants % 2 == 0
    if math.comb(n_participants, size) // (1 + even) > N_SPLITS:
        order = np.tile(np.arange(n_participants), (N_SPLITS, 1))
        return np.random.default_rng(random_seed).permuted(order, axis=1) < size
    chosen = [half for half in itertools.combinations(range(n_participants), size) if not even or half[0] == 0]
    return np.array([np.isin(np.arange(n_participants), half) for half in chosen])


def _split_values(chunk: np.ndarray, splits: np.ndarray) -> np.ndarray:
    values = np.empty((len(splits), chunk.shape[2]), np.float32)
    for part in batches(chunk.shape[2], len(chunk) ** 2):
        values[:, part] = splits_from_pairs(complete_pairs(chunk[..., part]), presence(chunk[..., part]), splits)
    return values


def splits_from_pairs(pairs: np.ndarray, present: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """Correlate the means of two halves, given the correlations (..., pairs, locations) of their members.

    Returns (..., splits, locations), NaN where all of a half is missing.
    """
    first, second = np.triu_indices(len(present), 1)
    pairs = np.nan_to_num(pairs)
    across = (splits[:, first] != splits[:, second]).astype(np.float32) @ pairs
    for half in (splits, ~splits):
        within = (half[:, first] & half[:, second]).astype(np.float32) @ pairs
        norm = half.astype(np.float32) @ present + 2 * within
        across /= np.sqrt(np.where(norm > _SMALLEST_NORM, norm, np.nan))
    return np.clip(across, -1, 1)
