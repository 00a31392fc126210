"""Counts and maxima: all that is kept of a test's draws."""

import numpy as np

from bids_isc.measures.compiling import compiled
from bids_isc.stats.corrections import tie_level
from bids_isc.stats.results import ChunkResult, Effect, Excursions

_SAMPLE_PER_BLOCK = 4096


class NullAccumulator:
    """Compare draws with the observed statistic as they come.

    Parameters
    ----------
    observed : (locations,)
        Locations may be anything that is tested: voxels, edges, lags. NaN gives a NaN p and is left out of the maxima.
    n_draws : int
    sides : {"right", "two"}
        A two-sided test compares absolute values, so its null must be centred on zero.
    """

    def __init__(self, observed: np.ndarray, n_draws: int, sides: str) -> None:
        self.observed = np.array(observed, dtype=float)
        self._two_sided = sides == "two"
        self._level = tie_level(np.abs(self.observed) if self._two_sided else self.observed).astype(np.float32)
        self._reached, self._valid = np.zeros((2, len(observed)), np.int32)
        self._maxima = np.full(n_draws, -np.inf, np.float32)
        self._sample: list[np.ndarray] = []
        self._done = 0

    def add(self, draws: np.ndarray) -> None:
        """Count the next draws, of shape (draws, locations). An undefined (NaN) value does not count as a draw."""
        draws = np.ascontiguousarray(draws, dtype=np.float32)
        extremes = _count(draws, self._level, self._two_sided, self._reached, self._valid)
        self._maxima[self._done : self._done + len(draws)] = extremes.max(axis=1, initial=-np.inf)
        self._done += len(draws)
        step = max(1, len(self._maxima) * len(self.observed) // _SAMPLE_PER_BLOCK) | 1
        self._sample.append(draws.ravel()[self._done % step :: step].copy())

    def result(self, effect: Effect | None = None, excursions: Excursions | None = None) -> ChunkResult:
        """Give the chunk's result, with p = (b + 1) / (B + 1) (Phipson and Smyth 2010)."""
        p = np.where(np.isnan(self.observed), np.nan, (self._reached + 1) / (self._valid + 1))
        sample = np.concatenate(self._sample)
        effect = Effect.alone(self.observed) if effect is None else effect
        return ChunkResult(effect, self.observed, p, self._maxima, sample[np.isfinite(sample)], excursions)


@compiled
def _count(draws: np.ndarray, level: np.ndarray, two_sided: bool, reached: np.ndarray, valid: np.ndarray) -> np.ndarray:
    extremes = np.empty_like(draws)
    for draw in range(len(draws)):
        for v in range(len(level)):
            value = abs(draws[draw, v]) if two_sided else draws[draw, v]
            defined = (value == value) & (level[v] == level[v])
            reached[v] += value >= level[v]
            valid[v] += defined
            extremes[draw, v] = value if defined else np.float32(-np.inf)
    return extremes
