"""Leave-one-out ISC against lag (Nastase et al. 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_isc.measures.censoring import correlate_at, mean_of_others
from bids_isc.measures.estimators import brief, summarize
from bids_isc.measures.series import batches, segment_slices

_NUMBERS_IN_CACHE = 2**15


@dataclass(frozen=True)
class LaggedEstimate:
    """ISC at each lag and location.

    Attributes
    ----------
    lags : (lags,)
        In volumes, from ``-max_lag`` to ``max_lag``. A positive lag means that the participant is late.
    r : (lags, locations)
        The summary of `values`.
    values : (participants, lags, locations)
        Correlations with the mean of the others. NaN where the participant or all others are missing.
    """

    lags: np.ndarray
    r: np.ndarray
    values: np.ndarray

    def __repr__(self) -> str:
        return brief(self)


def lagged_estimate(
    chunk: np.ndarray,
    *,
    max_lag: int,
    segments: Sequence[int] | None = None,
    summary: str = "mean",
    counterparts: np.ndarray | None = None,
) -> LaggedEstimate:
    """Correlate each participant at time ``t + lag`` with the mean of the others at time ``t``.

    Only time points of one segment are paired, and nothing wraps around, so longer lags rest on fewer points.
    Censored ones are skipped, and a lag that leaves fewer than three is NaN. Lag 0 is the leave-one-out ISC.

    Parameters
    ----------
    chunk : (participants, time, locations)
        See `bids_isc.measures.series`.
    max_lag : int
        In volumes.
    segments : sequence of int, optional
        The lengths of consecutive segments. By default the series are one.
    summary : {"mean", "median"}
        The mean is taken over Fisher z.
    counterparts : (participants, time, locations), optional
        What each participant is correlated with, in place of the mean of the others.
    """
    n_participants, n_times, n_locations = chunk.shape
    segments = [n_times] if segments is None else segments
    if max_lag < 0:
        raise ValueError(f"max_lag must be 0 or more, not {max_lag}.")
    if sum(segments) != n_times:
        raise ValueError(f"The segments have {sum(segments)} time points, and the data {n_times}.")
    lags = np.arange(-max_lag, max_lag + 1)
    overlaps = [_overlap(segments, lag) for lag in lags.tolist()]
    values = np.empty((n_participants, len(lags), n_locations), np.float32)
    for part in batches(n_locations, n_times, _NUMBERS_IN_CACHE):
        series = np.ascontiguousarray(chunk[..., part])
        others = mean_of_others(series) if counterparts is None else np.ascontiguousarray(counterparts[..., part])
        for index, (lag, times) in enumerate(zip(lags, overlaps, strict=True)):
            values[:, index, part] = correlate_at(series, others, times + lag, times)
    return LaggedEstimate(lags, summarize(values.swapaxes(0, 1), summary), values)


def peak(curves: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the highest of correlations (lags, ...) and its lag, skipping NaN. Both are NaN where all are."""
    best = np.nan_to_num(curves, nan=-np.inf).argmax(axis=0)
    r = np.take_along_axis(curves, best[np.newaxis], axis=0)[0]
    return r, np.where(np.isnan(r), np.nan, lags[best])


def _overlap(segments: Sequence[int], lag: int) -> np.ndarray:
    """List the times t for which t + lag lies in the same segment."""
    spans = [np.arange(span.start + max(-lag, 0), span.stop - max(lag, 0)) for span in segment_slices(segments)]
    return np.concatenate(spans)
