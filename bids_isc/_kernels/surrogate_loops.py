"""Loops behind phase randomisation and the moving-block bootstrap. See `bids_isc.inference.nulls`."""

import numpy as np

from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store, zero_rows
from bids_isc._kernels.plain_lanes import WIDTH


@compiled
def rotated_row_sums(tile: np.ndarray, cosines: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """Multiply each phase-rotated spectrum with the sum of all: (draws, participants, WIDTH).

    The cosines and sines of the rotations are (pages, frequencies, draws of a page, participants).
    """
    # The rows of a participant's tile are the real and the imaginary part of each frequency in turn.
    n_pages, n_frequencies, n_draws, n_participants = cosines.shape
    sums = zero_rows(n_pages * n_draws * n_participants).reshape(n_pages * n_draws, n_participants, WIDTH)
    rotated = zero_rows(2 * n_participants)
    for page in range(n_pages):
        for f in range(n_frequencies):
            for draw in range(n_draws):
                real_sum = imaginary_sum = spread(0.0)
                for i in range(n_participants):
                    cos = spread(cosines[page, f, draw, i])
                    sin = spread(sines[page, f, draw, i])
                    x = load(tile, 2 * (i * n_frequencies + f))
                    y = load(tile, 2 * (i * n_frequencies + f) + 1)
                    real = x * cos - y * sin
                    imaginary = x * sin + y * cos
                    store(rotated, 2 * i, real)
                    store(rotated, 2 * i + 1, imaginary)
                    real_sum += real
                    imaginary_sum += imaginary
                for i in range(n_participants):
                    slot = (page * n_draws + draw) * n_participants + i
                    so_far = load(sums, slot) + load(rotated, 2 * i) * real_sum
                    store(sums, slot, so_far + load(rotated, 2 * i + 1) * imaginary_sum)
    return sums


@compiled
def resampled_row_sums(tile: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Multiply each resampled and restandardised series with the sum of all: (draws, participants, WIDTH).

    `times` (draws, participants, time) says which time points each draw takes.
    """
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
