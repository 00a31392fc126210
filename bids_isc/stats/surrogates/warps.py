"""Dynamic time warping of one set of participants onto another, fitted anew in every draw."""

from dataclasses import dataclass

import numpy as np

from bids_isc.measures import warping
from bids_isc.measures.censoring import correlate, restandardize, weighted_means
from bids_isc.measures.series import standardize
from bids_isc.stats.surrogates import fourier
from bids_isc.stats.surrogates.fourier import PhaseSurrogates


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
        draws = [moving] if surrogates is None else fourier.rotated_series(moving, surrogates)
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
        for draw, paths in zip(fourier.rotated_series(_half_means(first), surrogates), self.paths, strict=True):
            warped = standardize(draw[[[0], [1]], paths])
            rows.append(np.nansum(correlate(warped, targets), axis=0))
        return np.array(rows)


def _half_means(chunk: np.ndarray) -> np.ndarray:
    return standardize([chunk[half::2].sum(axis=0) for half in range(2)])
