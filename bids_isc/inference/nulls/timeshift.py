"""ISC under circular time shifts, without building the shifted data.

The *direct* form multiplies each shifted series with the sum of all, at a cost linear in participants. The *lag*
form correlates each pair at every lag once, after which a draw only looks its pairs up. Both give what
`draws.surrogate_statistics` gives for `TimeShifts`, only sooner.
"""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from bids_isc._kernels.circular import Transform, lag_products, tile_spectra, transform_for, transform_size
from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store, tiles, zero_rows
from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.measures.estimators import N_SPLITS, halves, loo_from_sums, mean_z, splits_from_pairs, summarize
from bids_isc.measures.series import batches, presence, segment_slices

_BATCH = 48

_STEP = 4  # time points that the inner loop holds in registers
_CACHED_ROWS = 2**13  # of a tile: half a megabyte
_MOST_ROWS_IN_ONE_PASS = 2**16
_MEMBERS_AT_ONCE = 8
# Measured costs in nanoseconds per location: of a shifted value, of a step of a transform, and of a pair in a draw.
_DIRECT_COST = 0.085
_TRANSFORM_COST = 0.12
_LOOK_UP_COST = 0.3


def pair_batches(n_participants: int, length: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the first and second members of all pairs, in order; fewer at a time if each takes a great `length`."""
    first, second = np.triu_indices(n_participants, 1)
    size = min(_BATCH, max(2**16 // length, 4))
    for start in range(0, len(first), size):
        yield first[start : start + size].copy(), second[start : start + size].copy()


def numbers_held(n_participants: int, estimator: str, summary: str) -> int:
    """Tell how many numbers `summarize_pairs` holds for each draw and location."""
    if (estimator, summary) == ("pairwise", "mean"):
        return _BATCH
    return max(n_participants * (n_participants - 1), 2 * N_SPLITS)


def summarize_pairs(
    values: Iterable[np.ndarray], present: np.ndarray, summary: str, splits: np.ndarray | None = None
) -> np.ndarray:
    """Give the group's pairwise ISC in each draw, or its split-half ISC if `splits` are given.

    Parameters
    ----------
    values : iterable of (draws, pairs, at least as many columns as there are locations)
        Correlations for each of `pair_batches`; zero where a participant is missing.
    present : (participants, locations) bool
    summary : {"mean", "median"}
    splits : (splits, participants) bool, optional

    Returns
    -------
    (draws, locations), NaN where fewer than two participants have data.
    """
    n = present.sum(axis=0)
    width = present.shape[1]
    if splits is None and summary == "mean":
        total = sum(mean_z(batch)[:, :width] * np.float64(batch.shape[1]) for batch in values)
        return np.tanh(total / np.where(n > 1, n * (n - 1) / 2, np.nan))
    pairs = np.concatenate([batch[..., :width] for batch in values], axis=1)
    if splits is not None:
        return summarize(splits_from_pairs(pairs, present, splits), summary)
    first, second = np.triu_indices(len(present), 1)
    pairs[:, ~(present[first] & present[second])] = np.nan
    return summarize(pairs, summary)


def shifted_isc(chunk: np.ndarray, *, surrogates: TimeShifts, estimator: str, summary: str) -> np.ndarray:
    """Give the group's ISC in the data and in each draw: (1 + draws, locations)."""
    parts = shifted_batches(chunk, surrogates, estimator, summary)
    return np.concatenate(list(parts))


def shifted_batches(chunk: np.ndarray, shifts: TimeShifts, estimator: str, summary: str) -> Iterator[np.ndarray]:
    """Yield the rows of `shifted_isc`, a few thousand at a time."""
    n = len(chunk)
    present = presence(chunk)
    segments = shifts.segments
    held = n if estimator == "loo" else numbers_held(n, estimator, summary)
    splits = halves(n, shifts.random_seed) if estimator == "splithalf" else None
    for draws in batches(shifts.n_draws + 1, max(held * WIDTH, 2 * n * len(segments), chunk.shape[2]), 2**22):
        starts = shifts.shifts(draws)
        direct = estimator == "loo" and _direct_is_faster(n, segments, len(starts))
        out = np.empty((len(starts), chunk.shape[2]), np.float32)
        by_participant = np.ascontiguousarray(starts.transpose(1, 2, 0))
        for locations, tile in tiles(chunk, _wrapped_times(segments) if direct else None):
            here = present[:, locations].copy()
            if direct:
                sums = _shifted_sums(tile, np.array(segments), starts)
                out[:, locations] = summarize(loo_from_sums(sums, here), summary)
            elif estimator == "loo":
                out[:, locations] = _lag_isc(tile, segments, by_participant, here, summary)
            else:
                out[:, locations] = summarize_pairs(_lag_pairs(tile, segments, by_participant), here, summary, splits)
        yield out


def shifted_products(chunk: np.ndarray, segments: tuple[int, ...], starts: np.ndarray) -> np.ndarray:
    """Sum the dot products of all pairs' series under each row of `TimeShifts.shifts`: (rows, locations).

    The series need not be standardised.
    """
    direct = _direct_is_faster(len(chunk), segments, len(starts))
    by_participant = np.ascontiguousarray(starts.transpose(1, 2, 0))
    no_squares = np.zeros((len(chunk), WIDTH), np.float32)
    twice = np.empty((len(starts), chunk.shape[2]), np.float32)
    for locations, tile in tiles(chunk, _wrapped_times(segments) if direct else None):
        if direct:
            sums = _shifted_sums(tile, np.array(segments), starts).sum(axis=1)
        else:
            sums = _lag_sums(tile, segments, by_participant, no_squares).sum(axis=0)
        twice[:, locations] = sums[:, : locations.stop - locations.start]
    if direct:
        twice -= np.einsum("itv,itv->v", chunk, chunk)
    return twice / 2


def _direct_is_faster(n_participants: int, segments: tuple[int, ...], n_draws: int) -> bool:
    """Weigh the two forms by their costs. Only the shapes decide."""
    n_pairs = math.comb(n_participants, 2)
    sizes = [transform_size(length) for length in segments]
    transforms = _TRANSFORM_COST * (n_participants + n_pairs / 2) * sum(size * math.log2(size) for size in sizes)
    by_lags = transforms + _LOOK_UP_COST * n_pairs * n_draws * len(segments)
    return _DIRECT_COST * n_participants * sum(segments) * n_draws < by_lags


def _wrapped_times(segments: tuple[int, ...]) -> np.ndarray:
    """Give each segment followed by its own first time points, so that a step from any start reads adjacent rows."""
    parts = zip(segment_slices(segments), segments, strict=True)
    return np.concatenate([part.start + np.arange(length + _STEP - 1) % length for part, length in parts])


@compiled
def _shifted_sums(tile: np.ndarray, lengths: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Multiply each shifted series with the sum of all: (draws, participants, WIDTH)."""
    n_participants, n_rows, _ = tile.shape
    sums = np.zeros((len(starts), n_participants, WIDTH), np.float32)
    if n_participants * n_rows <= _MOST_ROWS_IN_ONE_PASS:
        _shift(tile, lengths, starts, 0, n_participants, sums[:0], sums, True, True)
        return sums
    # A cohort's tile is far larger than the cache. So a few participants at a time are added to the totals of many
    # draws, and are multiplied with those in a second pass.
    n_draws = max(_CACHED_ROWS // n_rows, 1)
    for first_draw in range(0, len(starts), n_draws):
        draws = slice(first_draw, first_draw + n_draws)
        totals = np.zeros((n_draws, n_rows, WIDTH), np.float32)
        for adding in (True, False):
            for first in range(0, n_participants, _MEMBERS_AT_ONCE):
                stop = min(first + _MEMBERS_AT_ONCE, n_participants)
                _shift(tile, lengths, starts[draws], first, stop, totals, sums[draws], adding, not adding)
    return sums


@compiled
def _shift(
    tile: np.ndarray,
    lengths: np.ndarray,
    starts: np.ndarray,
    first: int,
    stop: int,
    totals: np.ndarray,
    sums: np.ndarray,
    adding: bool,
    multiplying: bool,
) -> None:
    """Add the shifted series of some participants to each draw's total, or multiply them with it, or do both.

    Doing both needs no `totals` (draws, rows, WIDTH), and is right only for all participants at once.
    """
    n_participants, n_rows, _ = tile.shape
    rows = np.empty(n_participants, np.intp)
    for draw in range(len(starts)):
        origin = 0
        for segment, length in enumerate(lengths):
            for t in range(0, length, _STEP):
                a = b = c = d = spread(0.0)
                place = draw * n_rows + origin + t
                if not (adding and multiplying):
                    a = load(totals, place)
                    b = load(totals, place + 1)
                    c = load(totals, place + 2)
                    d = load(totals, place + 3)
                for i in range(first, stop):
                    row = starts[draw, segment, np.uintp(i)] + t
                    row = rows[np.uintp(i)] = i * n_rows + origin + (row - length if row >= length else row)
                    if adding:
                        a += load(tile, row)
                        b += load(tile, row + 1)
                        c += load(tile, row + 2)
                        d += load(tile, row + 3)
                if not multiplying:
                    for step, total in enumerate((a, b, c, d)):
                        store(totals, place + step, total)
                    continue
                if t + _STEP > length:
                    b = b * spread(1.0 * (t + 1 < length))
                    c = c * spread(1.0 * (t + 2 < length))
                    d = spread(0.0)
                for i in range(first, stop):
                    row = rows[np.uintp(i)]
                    slot = draw * n_participants + i
                    products = a * load(tile, row) + b * load(tile, row + 1)
                    products = products + c * load(tile, row + 2) + d * load(tile, row + 3)
                    store(sums, slot, load(sums, slot) + products)
            origin += length + _STEP - 1


def _lag_pairs(tile: np.ndarray, segments: tuple[int, ...], starts: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the correlations (draws, pairs, WIDTH) of each of `pair_batches`, from `starts` by participant."""
    transforms = [transform_for(length) for length in segments]
    parts = zip(segment_slices(segments), transforms, strict=True)
    spectra = [tile_spectra(tile, part.start, transform) for part, transform in parts]
    n_draws = starts.shape[2]
    for first, second in pair_batches(len(tile)):
        values = zero_rows(n_draws * len(first)).reshape(n_draws, len(first), WIDTH)
        for segment, transform in enumerate(transforms):
            _look_up(spectra[segment], transform, starts[segment], first, second, values, False)
        yield values


@functools.lru_cache(maxsize=8)
def _all_pairs(n_participants: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(n_participants, 1)
    return first.copy(), second.copy()


def _lag_sums(tile: np.ndarray, segments: tuple[int, ...], starts: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Multiply each shifted series with the sum of all: (participants, draws, WIDTH), from `starts` by participant.

    `squares` (participants, WIDTH) are the products of each series with itself.
    """
    n_participants = len(tile)
    n_draws = starts.shape[2]
    first, second = _all_pairs(n_participants)
    sums = zero_rows(n_participants * n_draws).reshape(n_participants, n_draws, WIDTH)
    sums[:] = squares[:, np.newaxis]
    for segment, part in enumerate(segment_slices(segments)):
        transform = transform_for(segments[segment])
        spectra = tile_spectra(tile, part.start, transform)
        _look_up(spectra, transform, starts[segment], first, second, sums, True)
    return sums


def _lag_isc(
    tile: np.ndarray, segments: tuple[int, ...], starts: np.ndarray, present: np.ndarray, summary: str
) -> np.ndarray:
    """Give the group's leave-one-out ISC (draws, locations), from `starts` by participant."""
    n_participants, n_locations = present.shape
    n_draws = starts.shape[2]
    in_tile = np.zeros((n_participants, WIDTH), bool)
    in_tile[:, :n_locations] = present
    sums = _lag_sums(tile, segments, starts, in_tile.astype(np.float32))
    # The draws are laid side by side as if they were locations, since long rows are summarised much faster.
    values = loo_from_sums(sums.reshape(1, n_participants, -1), np.tile(in_tile, n_draws))
    isc = summarize(values, summary)
    return isc.reshape(n_draws, WIDTH)[:, :n_locations]


@compiled
def _look_up(
    spectra: np.ndarray,
    transform: Transform,
    starts: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    out: np.ndarray,
    by_member: bool,
) -> None:
    """Add one segment's share of some pairs' correlations to `out`, given its `starts` (participants, draws).

    `out` is (draws, pairs, WIDTH). With `by_member` it is (participants, draws, WIDTH), and both members get the share.
    """
    n_draws = starts.shape[1]
    length = transform.length
    products = zero_rows(2 * len(transform.places))
    for pair in range(len(first)):
        if pair % 2 == 0:
            lag_products(spectra, transform, first[pair : pair + 2], second[pair : pair + 2], products)
        i = first[pair]
        j = second[pair]
        first_starts = starts[i]
        second_starts = starts[j]
        for draw in range(n_draws):
            lag = second_starts[draw] - first_starts[draw]
            r = load(products, 2 * (lag + length if lag < 0 else lag) + pair % 2)
            if by_member:
                store(out, i * n_draws + draw, load(out, i * n_draws + draw) + r)
                store(out, j * n_draws + draw, load(out, j * n_draws + draw) + r)
            else:
                store(out, draw * len(first) + pair, load(out, draw * len(first) + pair) + r)
