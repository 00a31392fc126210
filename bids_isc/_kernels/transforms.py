"""Fourier transforms of many series at once, in real numbers.

*Terms* are (..., frequencies, 2, columns): the real and the imaginary part of `scipy.fft.rfft`. For short series a
matrix product is faster than the FFT, above all where their length has a large prime factor.
"""

import functools

import numpy as np
from scipy import fft

from bids_isc._kernels.compiling import compiled

# Measured costs in nanoseconds: of the FFT per time point, and of the product per squared time point.
_FAST_FFT = 3
_SLOW_FFT = 9
_PRODUCT = 1 / 60


def _by_product(length: int) -> bool:
    """Tell whether series of this length are transformed by a matrix product."""
    return _PRODUCT * length < (_FAST_FFT if fft.next_fast_len(length) == length else _SLOW_FFT)


def to_terms(series: np.ndarray) -> np.ndarray:
    """Transform float32 series (..., time, columns) into Fourier terms (..., frequencies, 2, columns)."""
    *leading, length, n_columns = series.shape
    if not _by_product(length):
        spectra = fft.rfft(series, axis=-2)
        return np.stack([spectra.real, spectra.imag], axis=-2)
    return (_forward(length) @ series).reshape(*leading, -1, 2, n_columns)


def kept_terms(series: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Compute the terms of only those frequencies that `kept` marks as true."""
    *leading, length, n_columns = series.shape
    if not _by_product(length):
        return to_terms(series)[..., kept, :, :]
    terms = _forward(length)[np.repeat(kept, 2)] @ series
    return terms.reshape(*leading, np.count_nonzero(kept), 2, n_columns)


def to_series(terms: np.ndarray, length: int) -> np.ndarray:
    """Transform Fourier terms back into series (..., length, columns)."""
    if not _by_product(length):
        spectra = _joined(terms.reshape(-1, 2, terms.shape[-1])).reshape(*terms.shape[:-2], -1)
        return fft.irfft(spectra, length, axis=-2, overwrite_x=True)
    # Cosines are even and sines are odd, so the first half of the time points gives the second too.
    cosines, sines = _half_backward(length)
    even = cosines @ terms[..., 0, :]
    odd = sines @ terms[..., 1, :]
    series = np.empty((*terms.shape[:-3], length, terms.shape[-1]), np.float32)
    half = len(cosines)
    np.add(even, odd, out=series[..., :half, :])
    even -= odd
    series[..., half:, :] = even[..., length - half : 0 : -1, :]
    return series


@compiled
def _joined(terms: np.ndarray) -> np.ndarray:
    spectra = np.empty((len(terms), terms.shape[2]), np.complex64)
    for row in range(len(terms)):
        for column in range(terms.shape[2]):
            spectra[row, column] = complex(terms[row, 0, column], terms[row, 1, column])
    return spectra


def keep_frequencies(series: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Filter float32 series (..., time, columns) down to the frequencies that `kept` marks as true."""
    length = series.shape[-2]
    if not _by_product(length):
        return fft.irfft(fft.rfft(series, axis=-2) * kept[:, np.newaxis], length, axis=-2)
    rows = np.repeat(kept, 2)
    return _backward(length)[:, rows] @ (_forward(length)[rows] @ series)


@functools.lru_cache(maxsize=16)
def _forward(length: int) -> np.ndarray:
    spectra = fft.rfft(np.eye(length), axis=0)
    return np.stack([spectra.real, spectra.imag], axis=1).reshape(-1, length).astype(np.float32)


@functools.lru_cache(maxsize=16)
def _backward(length: int) -> np.ndarray:
    has_twin = 2 * np.arange(length // 2 + 1) % length != 0  # among the negative frequencies
    weights = np.repeat(np.where(has_twin, 2, 1) / length, 2)
    return (_forward(length).T * weights).astype(np.float32, order="C")


@functools.lru_cache(maxsize=16)
def _half_backward(length: int) -> tuple[np.ndarray, np.ndarray]:
    first_half = _backward(length)[: length // 2 + 1]
    return first_half[:, 0::2].copy(), first_half[:, 1::2].copy()
