"""Sums of products between series under surrogates, without building the surrogates, and after time warping.

Each function gives a table whose row 0 is the data, and whose other rows are the draws. Lags wrap around within a
segment here, as the surrogates do, so that the data and the draws go through the same arithmetic.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bids_isc._kernels.circular import Transform, lag_products, tile_spectra, transform_for
from bids_isc._kernels.compiling import compiled
from bids_isc._kernels.lanes import load, spread, store, tiles, zero_rows
from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc._kernels.transforms import to_series, to_terms
from bids_isc.inference.nulls.surrogates import PAGE, Phases, TimeShifts
from bids_isc.measures import warping
from bids_isc.measures.censoring import correlate, restandardize, weighted_means
from bids_isc.measures.series import batches, presence, segment_slices, standardize

_LAGS_AT_ONCE = 7  # that the inner loop holds in registers

PhaseSurrogates = TimeShifts | Phases
"""Surrogates that only turn the phases of each segment's Fourier terms."""


def pair_lags(vectors: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """Give every pair's dot product of (participants, time, features) at each lag of each segment: (lags, pairs)."""
    n_participants, n_times, n_features = vectors.shape
    first, second = np.triu_indices(n_participants, 1)
    by_time = vectors.transpose(2, 0, 1).reshape(-1, n_times).T.astype(np.float32, copy=False)
    tables = []
    for part, length in zip(segment_slices(segments), segments, strict=True):
        terms = to_terms(by_time[part]).reshape(-1, 2, n_features, n_participants)
        both_parts = terms.reshape(len(terms), -1, n_participants)
        in_phase = both_parts.swapaxes(1, 2) @ both_parts
        crossed = terms[:, 0].swapaxes(1, 2) @ terms[:, 1]
        cross = np.stack([in_phase[:, first, second], crossed[:, first, second] - crossed[:, second, first]], axis=1)
        tables.append(to_series(cross, length))
    return np.concatenate(tables)


def pair_sums(tables: Sequence[np.ndarray], segments: tuple[int, ...], starts: np.ndarray) -> np.ndarray:
    """Sum the pairs of up to `WIDTH` tables of `pair_lags` under time shifts: (rows, tables).

    `starts` are (rows, segments, participants), from `TimeShifts.shifts`.
    """
    n_lags, n_pairs = tables[0].shape
    tile = np.zeros((n_pairs, n_lags, WIDTH), np.float32)
    for lane, table in enumerate(tables):
        tile[..., lane] = table.T
    return _add_pairs(tile, np.array(segments), starts)[:, : len(tables)]


@compiled
def _add_pairs(tile: np.ndarray, lengths: np.ndarray, starts: np.ndarray) -> np.ndarray:
    n_draws, _, n_participants = starts.shape
    sums = np.zeros((n_draws, WIDTH), np.float32)
    first_pair = 0
    for i in range(n_participants - 1):
        for draw in range(n_draws):
            total = spread(0.0)
            origin = 0
            for segment, length in enumerate(lengths):
                for j in range(i + 1, n_participants):
                    lag = starts[draw, segment, j] - starts[draw, segment, i]
                    row = (first_pair + j - i - 1) * tile.shape[1] + origin
                    total += load(tile, row + (lag + length if lag < 0 else lag))
                origin += length
            store(sums, draw, load(sums, draw) + total)
        first_pair += n_participants - i - 1
    return sums


def best_lags(chunk: np.ndarray, shifts: TimeShifts, max_lag: int) -> np.ndarray:
    """Give the sum over participants of their highest product with all others at any lag: (1 + draws, locations)."""
    table = np.zeros((shifts.n_draws + 1, chunk.shape[2]), np.float32)
    segments = shifts.segments
    parts = segment_slices(segments)
    # Each segment's lags are continued at both ends, so that those around any lag are adjacent rows.
    wrapped = [np.arange(-max_lag, length + max_lag + _LAGS_AT_ONCE) % length for length in segments]
    origins = np.cumsum([0, *map(len, wrapped)])
    transforms = [transform_for(length) for length in segments]
    products = zero_rows(len(chunk) * origins[-1]).reshape(len(chunk), -1, WIDTH)
    for draws in batches(len(table), WIDTH + 2 * len(chunk) * len(parts), 2**22):
        starts = shifts.shifts(draws)
        for locations, tile in tiles(chunk):
            spectra = [tile_spectra(tile, part.start, one) for part, one in zip(parts, transforms, strict=True)]
            sums = zero_rows(len(starts))
            for participant in range(len(chunk)):
                for segment, transform in enumerate(transforms):
                    _with_everyone(
                        spectra[segment], transform, participant, wrapped[segment], products, origins[segment]
                    )
                products[participant] = 0
                _add_best(products, np.array(segments), origins, starts, participant, 2 * max_lag + 1, sums)
            table[draws, locations] = sums[:, : locations.stop - locations.start]
    table[:, presence(chunk).sum(axis=0) < 2] = np.nan
    return table


@compiled
def _with_everyone(
    spectra: np.ndarray, transform: Transform, participant: int, lags: np.ndarray, products: np.ndarray, origin: int
) -> None:
    """Put one participant's products with everyone at these lags into `products`, from the row `origin` on."""
    n_participants, n_rows, _ = products.shape
    first = np.full(2, participant)
    everyone = np.arange(n_participants)
    work = zero_rows(2 * len(transform.places))
    for other in range(n_participants):
        if other % 2 == 0:
            lag_products(spectra, transform, first, everyone[other : other + 2], work)
        for row, lag in enumerate(lags):
            store(products, other * n_rows + origin + row, load(work, 2 * lag + other % 2))


@compiled
def _add_best(
    products: np.ndarray,
    lengths: np.ndarray,
    origins: np.ndarray,
    starts: np.ndarray,
    own: int,
    n_lags: int,
    sums: np.ndarray,
) -> None:
    """Add to each draw's sum one participant's highest product with all others, given those with each at every lag."""
    n_participants, n_rows, width = products.shape
    curve = zero_rows(n_lags + _LAGS_AT_ONCE)
    best = np.empty(WIDTH, np.float32)
    for draw in range(len(starts)):
        for first_lag in range(0, n_lags, _LAGS_AT_ONCE):
            a = b = c = d = e = f = g = spread(0.0)
            for segment, length in enumerate(lengths):
                for other in range(n_participants):
                    lag = starts[draw, segment, other] - starts[draw, segment, own]
                    row = other * n_rows + origins[segment] + first_lag + (lag + length if lag < 0 else lag)
                    a += load(products, row)
                    b += load(products, row + 1)
                    c += load(products, row + 2)
                    d += load(products, row + 3)
                    e += load(products, row + 4)
                    f += load(products, row + 5)
                    g += load(products, row + 6)
            for step, total in enumerate((a, b, c, d, e, f, g)):
                store(curve, first_lag + step, total)
        best[:] = -np.inf
        for lag in range(n_lags):
            for v in range(width):
                best[v] = curve[lag, v] if curve[lag, v] > best[v] else best[v]
        store(sums, draw, load(sums, draw) + load(best, 0))


def spectra_of(series: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """Give the Fourier terms of each segment in turn, along axis 1 of (sets, time, ...)."""
    return np.concatenate([fft.rfft(series[:, part], axis=1) for part in segment_slices(segments)], axis=1)


def series_of(spectra: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """Do the reverse of `spectra_of`."""
    bands = zip(segment_slices([length // 2 + 1 for length in segments]), segments, strict=True)
    return np.concatenate([fft.irfft(spectra[:, band], length, axis=1) for band, length in bands], axis=1)


def _frequencies(segments: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([2 * np.pi * fft.rfftfreq(length) for length in segments])


def angles(surrogates: PhaseSurrogates, cost: int = 1) -> Iterator[np.ndarray]:
    """Yield how far each draw turns each set against set 0: batches of (draws, sets - 1, frequencies), data first."""
    counts = [length // 2 + 1 for length in surrogates.segments]
    frequencies = _frequencies(surrogates.segments)
    for draws, pages in surrogates.page_batches(cost * surrogates.n_participants * len(frequencies)):
        if isinstance(surrogates, TimeShifts):
            turns = np.repeat(surrogates.shifts(draws), counts, axis=1).swapaxes(1, 2) * frequencies
        else:
            turns = np.concatenate([surrogates.angles(page) for page in pages], axis=1).transpose(1, 2, 0)
        kept = min(len(pages) * PAGE, surrogates.n_draws + 1 - draws.start)
        yield ((turns[:kept, 1:] - turns[:kept, :1]) % (2 * np.pi)).astype(np.float32)


def cross_spectra(first: np.ndarray, second: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """Give terms (sets, frequencies, ...) whose real parts add up to the dot products over time of two such arrays."""
    weights = np.concatenate(
        [np.where(2 * np.arange(length // 2 + 1) % length, 2, 1).astype(np.float32) / length for length in segments]
    )
    return spectra_of(first, segments) * spectra_of(second, segments).conj() * weights[:, np.newaxis]


def rotated_products(cross: np.ndarray, surrogates: PhaseSurrogates, max_lag: int = 0) -> np.ndarray:
    """Give the sum over sets of the products of two series, as each set's first is altered: (1 + draws, locations).

    Parameters
    ----------
    cross : (sets, frequencies, locations)
        From `cross_spectra`. Series that move together are one set: add up their terms first.
    surrogates : TimeShifts or Phases
        Of one more "participant" than there are sets, which stands for all the second series.
    max_lag : int
        Every row is the highest product at any lag up to this.
    """
    flat = cross.reshape(-1, cross.shape[2])
    terms = np.concatenate([flat.real, -flat.imag])
    frequencies = _frequencies(surrogates.segments).astype(np.float32)
    rows = []
    for turns in angles(surrogates):
        best = np.full((len(turns), flat.shape[1]), -np.inf, np.float32)
        for lag in range(-max_lag, max_lag + 1):
            moved = (turns + lag * frequencies).reshape(len(turns), -1)
            np.maximum(best, np.hstack([np.cos(moved), np.sin(moved)]) @ terms, out=best)
        rows.append(best)
    return np.concatenate(rows)


def rotated_series(series: np.ndarray, surrogates: PhaseSurrogates) -> Iterator[np.ndarray]:
    """Yield (sets, time, locations) as they are, and then as each draw of two "participants" alters them all alike."""
    spectra = spectra_of(series, surrogates.segments)
    for turns in angles(surrogates):
        for turn in turns:
            yield series_of(spectra * np.exp(1j * turn)[..., np.newaxis], surrogates.segments)


@dataclass(frozen=True)
class Warps:
    """Paths that warp a first set of participants onto a second, for the data and for every draw.

    The first set's participants fall into two alternating halves, and each half's path is fitted on the other half.
    So nobody's own noise can shape their path.

    Attributes
    ----------
    paths : (1 + draws, 2, time) int
    """

    paths: np.ndarray

    @classmethod
    def fit(
        cls,
        first: np.ndarray,
        second: np.ndarray,
        segments: tuple[int, ...],
        reach: int,
        surrogates: PhaseSurrogates | None,
    ) -> "Warps":
        """Fit the paths on two chunks of the same few locations; without `surrogates`, for the data alone."""
        moving = _half_means(first)[::-1]
        fixed = standardize([second.sum(axis=0)])[0]
        draws = [moving] if surrogates is None else rotated_series(moving, surrogates)
        paths = [[warping.warp(half, fixed, segments, reach) for half in draw] for draw in draws]
        return cls(np.array(paths, np.int32))

    def apply(self, first: np.ndarray) -> np.ndarray:
        """Warp a chunk of the first set."""
        return restandardize(np.array([series[self.paths[0, row % 2]] for row, series in enumerate(first)]))

    def table(
        self, first: np.ndarray, second: np.ndarray, different: np.ndarray, surrogates: PhaseSurrogates
    ) -> np.ndarray:
        """Correlate each half's warped mean with the second set's mean without that half's people, in every draw.

        `different` (first's participants, second's) is true where the two are different people.
        """
        targets = weighted_means(second, np.array([different[half::2].all(axis=0) for half in range(2)]))
        rows = []
        for draw, paths in zip(rotated_series(_half_means(first), surrogates), self.paths, strict=True):
            warped = standardize(draw[[[0], [1]], paths])
            rows.append(np.nansum(correlate(warped, targets), axis=0))
        return np.array(rows)


def _half_means(chunk: np.ndarray) -> np.ndarray:
    return standardize([chunk[half::2].sum(axis=0) for half in range(2)])
