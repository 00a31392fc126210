"""Sums of products between series under surrogates, without building the surrogates.

Each function gives a table whose row 0 is the data, and whose other rows are the draws. Lags wrap around within a
segment here, as the surrogates do, so that the data and the draws go through the same arithmetic.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from bids_isc.measures.lanes import WIDTH, compiled
from bids_isc.measures.series import batches, presence, segment_slices
from bids_isc.stats.surrogates.draws import PAGE, Phases, TimeShifts

PhaseSurrogates = TimeShifts | Phases
"""Surrogates that only turn the phases of each segment's Fourier terms."""


def pair_sums(vectors: np.ndarray, segments: tuple[int, ...], starts: np.ndarray) -> np.ndarray:
    """The sum over pairs of the dot products of (participants, time, features) under time shifts: (rows,).

    `starts` are (rows, segments, participants), from `TimeShifts.shifts`.
    """
    total = np.zeros(len(starts))
    first, second = np.triu_indices(len(vectors), 1)
    for segment, part in enumerate(segment_slices(segments)):
        spectrum = fft.rfft(vectors[:, part].swapaxes(0, 1), axis=0)
        cross = (spectrum.conj() @ spectrum.swapaxes(1, 2))[:, first, second]
        _add_pairs(fft.irfft(cross.T, segments[segment]), starts[:, segment], total)
    return total


@compiled
def _add_pairs(table: np.ndarray, starts: np.ndarray, total: np.ndarray) -> None:
    length = table.shape[1]
    for draw in range(len(starts)):
        pair, found = 0, 0.0
        for i in range(starts.shape[1]):
            for j in range(i + 1, starts.shape[1]):
                lag = starts[draw, j] - starts[draw, i]
                found += table[pair, lag + length if lag < 0 else lag]
                pair += 1
        total[draw] += found


def best_lags(chunk: np.ndarray, shifts: TimeShifts, max_lag: int) -> np.ndarray:
    """The sum over participants of their highest product with all others at any lag: (1 + draws, locations)."""
    table = np.zeros((shifts.n_draws + 1, chunk.shape[2]), np.float32)
    width, parts = 2 * max_lag + 1, segment_slices(shifts.segments)
    for draws in batches(len(table), width * WIDTH + 2 * len(chunk) * len(parts), 2**22):
        starts = shifts.shifts(draws)
        for columns in batches(chunk.shape[2], 1, WIDTH):
            spectra = [fft.rfft(chunk[:, part, columns], axis=1) for part in parts]
            for own in range(len(chunk)):
                sums = np.zeros((len(starts), width * spectra[0].shape[2]), np.float32)
                for segment, (spectrum, length) in enumerate(zip(spectra, shifts.segments, strict=True)):
                    products = fft.irfft(spectrum[own].conj() * spectrum, length, axis=1)
                    wrapped = products.take(np.arange(-max_lag, length + max_lag), axis=1, mode="wrap")
                    lags = (starts[:, segment] - starts[:, segment, own, np.newaxis]) % length
                    _add_windows(wrapped.reshape(len(chunk), -1), lags * wrapped.shape[2], own, sums)
                table[draws, columns] += sums.reshape(len(sums), width, -1).max(axis=1)
    table[:, presence(chunk).sum(axis=0) < 2] = np.nan
    return table


@compiled
def _add_windows(products: np.ndarray, firsts: np.ndarray, own: int, sums: np.ndarray) -> None:
    for draw in range(len(sums)):
        out = sums[draw]
        for other in range(len(products)):
            if other != own:
                window = products[other, firsts[draw, other] :]
                for k in range(len(out)):
                    out[k] += window[k]


def spectra_of(series: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """The Fourier terms of each segment in turn, along axis 1 of (sets, time, ...)."""
    return np.concatenate([fft.rfft(series[:, part], axis=1) for part in segment_slices(segments)], axis=1)


def series_of(spectra: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """The reverse of `spectra_of`."""
    bands = zip(segment_slices([length // 2 + 1 for length in segments]), segments, strict=True)
    return np.concatenate([fft.irfft(spectra[:, band], length, axis=1) for band, length in bands], axis=1)


def _frequencies(segments: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([2 * np.pi * fft.rfftfreq(length) for length in segments])


def angles(surrogates: PhaseSurrogates, cost: int = 1) -> Iterator[np.ndarray]:
    """How far each draw turns every set against set 0: batches of (draws, sets - 1, frequencies), the data first."""
    counts, frequencies = [length // 2 + 1 for length in surrogates.segments], _frequencies(surrogates.segments)
    for draws, pages in surrogates.page_batches(cost * surrogates.n_participants * len(frequencies)):
        if isinstance(surrogates, TimeShifts):
            turns = np.repeat(surrogates.shifts(draws), counts, axis=1).swapaxes(1, 2) * frequencies
        else:
            turns = np.concatenate([surrogates.angles(page) for page in pages], axis=1).transpose(1, 2, 0)
        kept = min(len(pages) * PAGE, surrogates.n_draws + 1 - draws.start)
        yield ((turns[:kept, 1:] - turns[:kept, :1]) % (2 * np.pi)).astype(np.float32)


def cross_spectra(first: np.ndarray, second: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """Terms (sets, frequencies, ...) whose real parts add up to the dot products over time of two such arrays."""
    weights = np.concatenate(
        [np.where(2 * np.arange(length // 2 + 1) % length, 2, 1).astype(np.float32) / length for length in segments]
    )
    return spectra_of(first, segments) * spectra_of(second, segments).conj() * weights[:, np.newaxis]


def rotated_products(cross: np.ndarray, surrogates: PhaseSurrogates, max_lag: int = 0) -> np.ndarray:
    """The sum over sets of the products of two series, as each set's first is altered: (1 + draws, locations).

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
    terms, frequencies = np.concatenate([flat.real, -flat.imag]), _frequencies(surrogates.segments).astype(np.float32)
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
