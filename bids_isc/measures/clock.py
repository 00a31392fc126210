"""Where the time points of a chunk stand in time, given that segments were joined and some points were dropped."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bids_isc.measures.series import measured_points, segment_slices, standardize

_CONSTANT = 1e-6  # below this spread, a part of a unit series is rounding error


@dataclass(frozen=True, eq=False)
class Clock:
    """A joined time axis.

    Attributes
    ----------
    segments : tuple of int
        The lengths of its segments.
    times : (time,)
        In seconds, rising within each segment by whole multiples of `tr`.
    tr : float
    """

    segments: tuple[int, ...]
    times: np.ndarray
    tr: float

    @classmethod
    def regular(cls, segments: tuple[int, ...], tr: float) -> "Clock":
        """Make the clock of segments from which nothing was dropped."""
        return cls(segments, np.concatenate([tr * np.arange(length) for length in segments]), tr)

    def steps(self) -> list[tuple[slice, np.ndarray]]:
        """List each segment's time points, and the volumes from its start to each of them."""
        return [
            (part, np.rint((self.times[part] - self.times[part.start]) / self.tr).astype(int))
            for part in segment_slices(self.segments)
        ]

    def without_gaps(self) -> "Clock":
        """Make the clock of the same segments, with their dropped time points put back."""
        return Clock.regular(tuple(int(steps[-1]) + 1 for _, steps in self.steps()), self.tr)

    def bridged(self, chunk: np.ndarray) -> np.ndarray:
        """Interpolate a chunk linearly across the dropped time points, onto the clock `without_gaps`."""
        if self.without_gaps().segments == self.segments:
            return chunk
        weights = [interpolation(steps, np.arange(steps[-1] + 1)) for _, steps in self.steps()]
        return resample(sparse.csr_array(sparse.block_diag(weights)), chunk)

    def unbroken(self) -> tuple[int, ...]:
        """List the lengths of the stretches that hold neither a join nor a gap."""
        pieces = (np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1) for _, steps in self.steps())
        return tuple(len(piece) for of_segment in pieces for piece in of_segment)

    def drifts(self, cutoff: float, ceiling: float = np.inf) -> np.ndarray:
        """Build an orthonormal basis (time, columns) of each segment's quadratic trends and cosines up to `cutoff` Hz.

        It holds the cosines above `ceiling` Hz too.
        """
        bases = []
        for _, steps in self.steps():
            place = (steps[:, np.newaxis] + 0.5) / (steps[-1] + 1)
            orders = np.arange(1, steps[-1] + 1)
            per_hertz = 2 * (steps[-1] + 1) * self.tr
            orders = orders[(orders <= per_hertz * cutoff) | (orders > per_hertz * ceiling)]
            bases.append(linalg.orth(np.hstack([place ** np.arange(3), np.cos(np.pi * place * orders)])))
        return linalg.block_diag(*bases).astype(np.float32)


def interpolation(known: np.ndarray, wanted: np.ndarray) -> sparse.csr_array:
    """Build the weights (wanted, known) of linear interpolation from the rising times `known` to times among them."""
    place = np.interp(wanted, known, np.arange(len(known)))
    below = np.floor(place).astype(int)
    rows = np.tile(np.arange(len(place)), 2)
    columns = np.r_[below, np.minimum(below + 1, len(known) - 1)]
    weights = np.r_[1 - (place - below), place - below].astype(np.float32)
    return sparse.csr_array((weights, (rows, columns)), shape=(len(wanted), len(known)))


def standardize_segments(chunk: np.ndarray, censored: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """Z-score each segment of a chunk over its uncensored time points, and standardise the joined series.

    `censored` is (participants, time).
    """
    result = chunk * ~censored[..., np.newaxis]
    for part in segment_slices(segments):
        series = result[:, part]
        known = ~censored[:, part, np.newaxis]
        count = np.maximum(known.sum(axis=1, keepdims=True), 1).astype(np.float32)
        series -= series.sum(axis=1, keepdims=True) / count
        series *= known
        spread = np.sqrt(np.einsum("itv,itv->iv", series, series)[:, np.newaxis] / count)
        series /= np.where(spread > _CONSTANT, spread, np.inf)
    return standardize(result, censored)


def fill_censored(chunk: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """Interpolate a chunk linearly across each participant's censored time points, for filters that need whole series.

    Lines stay within a segment, and a segment that is censored throughout stays zero.
    """
    filled = chunk.copy()
    for series, measured in zip(filled, measured_points(chunk), strict=True):
        for part in segment_slices(segments):
            known = np.flatnonzero(measured[part])
            unknown = np.flatnonzero(~measured[part])
            if len(known) and len(unknown):
                place = np.interp(unknown, known, np.arange(len(known)))
                below = series[part][known[np.floor(place).astype(int)]]
                above = series[part][known[np.ceil(place).astype(int)]]
                series[part][unknown] = below + (above - below) * (place % 1)[:, np.newaxis]
    return filled


def resample(weights: sparse.csr_array, chunk: np.ndarray) -> np.ndarray:
    """Apply weights (new time, time) to each participant of a chunk."""
    return np.array([weights @ series for series in chunk], np.float32)
