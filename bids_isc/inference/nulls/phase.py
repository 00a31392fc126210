"""ISC under phase randomisation, without leaving the frequency domain.

The result is what `surrogates.surrogate_statistics` gives for `Phases`, only sooner.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from bids_isc._kernels.lanes import tiles
from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc._kernels.surrogate_loops import rotated_row_sums
from bids_isc._kernels.transforms import kept_terms
from bids_isc.inference.nulls.surrogates import PAGE, Phases, TimeShifts
from bids_isc.inference.nulls.timeshift import numbers_held, pair_batches, shifted_isc, summarize_pairs
from bids_isc.measures.estimators import halves, loo_from_sums, summarize
from bids_isc.measures.series import batches, presence, segment_slices

_NARROW_BAND = 1 / 3  # of all frequencies


def unit_spectra(chunk: np.ndarray, segments: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Compute the spectra of a chunk's segments, one after another, scaled to keep dot products.

    Returns
    -------
    spectra : (participants, frequencies, locations) complex64
        The real part of the sum of one spectrum times another's conjugate is the two series' correlation.
    real : (frequencies,) bool
        The frequencies that have a sign instead of a phase: the mean, and Nyquist in a segment of even length.
    """
    real = np.concatenate([2 * np.arange(length // 2 + 1) % length == 0 for length in segments])
    spectra = np.hstack([fft.rfft(chunk[:, part], axis=1, norm="ortho") for part in segment_slices(segments)])
    spectra *= np.sqrt(2 - real, dtype=np.float32)[:, np.newaxis]
    return spectra, real


def randomized_isc(chunk: np.ndarray, *, surrogates: Phases, estimator: str, summary: str) -> np.ndarray:
    """Compute the group's ISC in a chunk and under phase randomisation (Theiler et al. 1992; Nastase et al. 2019).

    Returns (1 + draws, locations), NaN where fewer than two participants have data.
    """
    present = presence(chunk)
    spectra = unit_spectra(chunk, surrogates.segments)[0]
    n, n_frequencies, n_locations = spectra.shape
    parts = np.stack([spectra.real, spectra.imag], axis=2).reshape(n, 2 * n_frequencies, n_locations)
    splits = halves(n, surrogates.seed_of_halves) if estimator == "splithalf" else None
    out = np.empty((surrogates.n_draws + PAGE, n_locations), np.float32)
    for draws, pages in surrogates.page_batches(n * n_frequencies):
        angles = np.stack([surrogates.angles(page) for page in pages])
        cos = np.cos(angles)
        sin = np.sin(angles)
        if estimator == "loo":
            for locations, tile in tiles(parts):
                values = loo_from_sums(rotated_row_sums(tile, cos, sin), present[:, locations].copy())
                out[draws, locations] = summarize(values, summary)
            continue
        rotations = (cos + 1j * sin).transpose(3, 0, 2, 1).reshape(n, -1, n_frequencies).copy()
        for locations in batches(n_locations, rotations.shape[1] * numbers_held(n, estimator, summary), 2**22):
            pairs = _rotated_pairs(spectra[..., locations], rotations)
            out[draws, locations] = summarize_pairs(pairs, present[:, locations], summary, splits)
    return out[: surrogates.n_draws + 1]


def shifted_band_isc(chunk: np.ndarray, shifts: TimeShifts, inside: np.ndarray, estimator: str) -> np.ndarray:
    """Compute the mean ISC of band-passed series under time shifts (Kauppi et al. 2010), by the faster of two routes.

    `inside` marks the band's frequencies. Returns (1 + draws, locations), NaN where fewer than two have data.
    """
    if estimator == "loo" and inside.mean() < _NARROW_BAND:
        return shifted_in_band(chunk, shifts, inside)
    return shifted_isc(chunk, surrogates=shifts, estimator=estimator, summary="mean")


def shifted_in_band(chunk: np.ndarray, shifts: TimeShifts, inside: np.ndarray) -> np.ndarray:
    """Compute what `shifted_band_isc` does for leave-one-out ISC, from the band's Fourier terms alone.

    A shift only turns the phases. `inside` marks the band among the frequencies of each segment in turn.
    """
    present = presence(chunk)
    counts = [length // 2 + 1 for length in shifts.segments]
    by_segment = zip(segment_slices(shifts.segments), segment_slices(counts), strict=True)
    terms = np.hstack([kept_terms(chunk[:, times], inside[frequencies]) for times, frequencies in by_segment])
    n, n_frequencies, _, n_locations = terms.shape
    cycles = np.concatenate([fft.rfftfreq(length) for length in shifts.segments])[inside]
    segment = np.repeat(np.arange(len(shifts.segments)), counts)[inside]
    scales = np.sqrt(
        np.where(np.isclose(cycles, 0.5, rtol=1e-9), 1, 2) / np.array(shifts.segments)[segment], dtype=np.float32
    )
    parts = (terms * scales[:, np.newaxis, np.newaxis]).reshape(n, 2 * n_frequencies, n_locations)
    out = np.empty((shifts.n_draws + PAGE, n_locations), np.float32)
    for draws, pages in shifts.page_batches(n * max(n_frequencies, WIDTH)):
        turns = shifts.shifts(draws)[:, segment] * cycles[:, np.newaxis]
        turns = (turns - np.rint(turns)).reshape(len(pages), PAGE, n_frequencies, n).swapaxes(1, 2)
        angles = np.ascontiguousarray(2 * np.pi * turns, np.float32)
        cos = np.cos(angles)
        sin = np.sin(angles)
        for locations, tile in tiles(parts):
            values = loo_from_sums(rotated_row_sums(tile, cos, sin), present[:, locations].copy())
            out[draws, locations] = summarize(values, "mean")
    return out[: shifts.n_draws + 1]


def _rotated_pairs(spectra: np.ndarray, rotations: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the pairs' draws. A correlation is linear in its cross-spectrum, so they are one matrix product."""
    spectra = np.ascontiguousarray(spectra.transpose(0, 2, 1))
    for first, second in pair_batches(len(spectra)):
        values = np.empty((rotations.shape[1], len(first), spectra.shape[1]), np.float32)
        for pair, (i, j) in enumerate(zip(first, second, strict=True)):
            turn = rotations[i] * rotations[j].conj()
            cross = spectra[i].conj() * spectra[j]
            values[:, pair] = turn.view(np.float32) @ cross.view(np.float32).T
        yield values
