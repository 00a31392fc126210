"""Fourier transforms of many series at once, in real numbers.

*Terms* are (..., frequencies, 2, columns): the real and the imaginary part of `scipy.fft.rfft`. For short series a
matrix product is faster than the FFT, above all where their length has a large prime factor.
"""

import functools

import numpy as np
from scipy import fft

LONGEST_BY_PRODUCT = 400


def to_terms(series: np.ndarray) -> np.ndarray:
    """Transform float32 series of shape (..., time, columns)."""
    *leading, length, n_columns = series.shape
    if length > LONGEST_BY_PRODUCT:
        spectra = fft.rfft(series, axis=-2)
        return np.stack([spectra.real, spectra.imag], axis=-2)
    return (_forward(length) @ series).reshape(*leading, -1, 2, n_columns)


def to_series(terms: np.ndarray, length: int) -> np.ndarray:
    """Do the reverse of `to_terms`."""
    if length > LONGEST_BY_PRODUCT:
        return fft.irfft(terms[..., 0, :] + 1j * terms[..., 1, :], length, axis=-2)
    return _backward(length) @ terms.reshape(*terms.shape[:-3], -1, terms.shape[-1])


def keep_frequencies(series: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Filter float32 series (..., time, columns) down to the frequencies that `kept` marks as true."""
    length = series.shape[-2]
    if length > LONGEST_BY_PRODUCT:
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
