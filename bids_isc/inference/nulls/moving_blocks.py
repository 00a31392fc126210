"""ISC under the moving-block bootstrap."""

from functools import partial

import numpy as np

from bids_isc._kernels.lanes import tiles
from bids_isc._kernels.surrogate_loops import resampled_row_sums
from bids_isc.inference.nulls.surrogates import PAGE, MovingBlocks, surrogate_statistics
from bids_isc.measures.estimators import estimate, loo_from_sums, summarize
from bids_isc.measures.series import presence


def resampled_isc(chunk: np.ndarray, *, surrogates: MovingBlocks, estimator: str, summary: str) -> np.ndarray:
    """Compute the group's ISC in a chunk and in each draw of the moving-block bootstrap (Künsch 1989).

    Returns (1 + draws, locations), NaN where fewer than two participants have data.
    """
    if estimator != "loo":
        measure = partial(estimate, estimator=estimator, summary=summary, random_seed=surrogates.seed_of_halves)
        return surrogate_statistics(chunk, surrogates=surrogates, statistic=lambda altered: measure(altered).r)
    present = presence(chunk)
    out = np.empty((surrogates.n_draws + PAGE, chunk.shape[2]), np.float32)
    for draws, pages in surrogates.page_batches(chunk.shape[0] * chunk.shape[1]):
        times = np.concatenate([surrogates.times(page) for page in pages])
        for locations, tile in tiles(chunk):
            values = loo_from_sums(resampled_row_sums(tile, times), present[:, locations].copy())
            out[draws, locations] = summarize(values, summary)
    return out[: surrogates.n_draws + 1]
