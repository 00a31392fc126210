"""One null for all locations, pooled from time shifts (Kauppi et al. 2010, as used by Herbec et al. 2015)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_isc.inference.corrections import tie_level
from bids_isc.inference.estimates import ChunkResult, Description
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.nulls.timeshift import shifted_batches
from bids_isc.inference.procedures import Test

_BINS = 2**15


@dataclass(frozen=True, kw_only=True)
class Pooled(Test):
    """Rank each location's ISC among the shifted ISC of all locations, kept as a histogram.

    This takes every location to have the same null, which holds only as far as their autocorrelation is alike.

    It takes one chunk. The statistic and p are (locations,), and NaN where fewer than two participants have data.
    """

    shifts: TimeShifts
    estimator: str
    summary: str

    def _run(self, *inputs: Any) -> ChunkResult:
        histogram = np.zeros(_BINS, np.int32)
        observed = None
        for draws in shifted_batches(inputs[0], self.shifts, self.estimator, self.summary):
            if observed is None:
                observed = draws[0]
                draws = draws[1:]
            histogram += np.bincount(_bin(draws[np.isfinite(draws)]), minlength=_BINS)
        assert observed is not None
        return ChunkResult(self.effect(*inputs), observed, np.full(len(observed), np.nan), histogram=histogram)

    def _complete(self, whole: ChunkResult) -> tuple[ChunkResult, Description]:
        assert whole.histogram is not None
        reached = np.cumsum(whole.histogram[::-1], dtype=np.int64)[::-1]  # a bin counts as a tie, which errs safely
        p = (reached[_bin(tie_level(np.nan_to_num(whole.statistic)))] + 1) / (reached[0] + 1)
        quantiles = np.searchsorted(np.cumsum(whole.histogram), (np.arange(5000) + 0.5) / 5000 * reached[0])
        roots = (quantiles + 0.5) / (_BINS / 2) - 1
        whole = replace(whole, p=np.where(np.isnan(whole.statistic), np.nan, p), null_sample=roots * np.abs(roots))
        return whole, replace(self.description, n_draws=int(reached[0]))


def _bin(r: np.ndarray) -> np.ndarray:
    """Find each value's bin. Bins are even in the square root of r, and so finest near zero, where the null lies."""
    return np.clip((np.sign(r) * np.sqrt(np.abs(r)) + 1) * (_BINS / 2), 0, _BINS - 1).astype(np.intp)
