"""ISC under the moving-block bootstrap."""

from functools import partial

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store, tiles
from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc.inference.nulls.surrogates import PAGE, MovingBlocks, surrogate_statistics
from bids_isc.measures.estimators import estimate, loo_from_sums, summarize
from bids_isc.measures.series import presence


def resampled_isc(chunk: np.ndarray, *, surrogates: MovingBlocks, estimator: str, summary: str) -> np.ndarray:
    """Give the group's ISC in the data and in each draw: (1 + draws, locations)."""
    if estimator != "loo":
        measure = partial(estimate, estimator=estimator, summary=summary, random_seed=surrogates.random_seed)
        return surrogate_statistics(chunk, surrogates=surrogates, statistic=lambda altered: measure(altered).r)
    present = presence(chunk)
    out = np.empty((surrogates.n_draws + PAGE, chunk.shape[2]), np.float32)
    for draws, pages in surrogates.page_batches(chunk.shape[0] * chunk.shape[1]):
        times = np.concatenate([surrogates.times(page) for page in pages])
        for locations, tile in tiles(chunk):
            values = loo_from_sums(_resampled_sums(tile, times), present[:, locations].copy())
            out[draws, locations] = summarize(values, summary)
    return out[: surrogates.n_draws + 1]


@compiled
def _resampled_sums(tile: np.ndarray, times: np.ndarray) -> np.ndarray:
    n_draws, n_participants, n_times = times.shape
    sums = np.empty((n_draws, n_participants, WIDTH), np.float32)
    means = np.empty_like(sums[0])
    scales = np.empty_like(sums[0])
    total = np.empty((n_times, WIDTH), np.float32)
    for draw in range(n_draws):
        total[:] = 0
        for i in range(n_participants):
            _standardizers(tile[i], times[draw, i], means[i], scales[i])
            mean = load(means, i)
            scale = load(scales, i)
            for t in range(n_times):
                store(total, t, load(total, t) + (load(tile, i * n_times + times[draw, i, t]) - mean) * scale)
        for i in range(n_participants):
            product = spread(0.0)
            for t in range(n_times):  # the total is centred, so this series need not be
                product += load(total, t) * load(tile, i * n_times + times[draw, i, t])
            store(sums, draw * n_participants + i, product * load(scales, i))
    return sums


@compiled
def _standardizers(series: np.ndarray, times: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> None:
    """Find what centres each resampled series and brings it back to unit length."""
    total = squares = spread(0.0)
    for t in times:
        total += load(series, t)
        squares += load(series, t) * load(series, t)
    store(mean, 0, total * spread(1 / len(times)))
    store(scale, 0, squares - total * load(mean, 0))
    for lane in range(WIDTH):
        scale[lane] = 1 / np.sqrt(scale[lane]) if scale[lane] > 1e-6 else 0
