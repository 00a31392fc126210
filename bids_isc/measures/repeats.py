"""Two presentations of a stimulus to the same participants."""

import numpy as np

from bids_isc.measures.censoring import correlate
from bids_isc.measures.isc import summarize


def within_and_between(first: np.ndarray, second: np.ndarray, summary: str) -> tuple[np.ndarray, np.ndarray]:
    """Correlate two presentations to the same participants (Golland et al. 2007).

    Returns
    -------
    within : (participants, locations)
        Each one's first with their own second. NaN where either is missing.
    between : (participants, locations)
        The summary of each one's first with every other participant's second. These are single series too, so the
        two are on one scale.
    """
    others = ~np.eye(len(first), dtype=bool)
    between = [
        summarize(correlate(np.broadcast_to(series, second.shape), second)[rest], summary)
        for series, rest in zip(first, others, strict=True)
    ]
    within = correlate(first, second)
    return within, np.where(np.isnan(within), np.nan, between)


def noise_ceiling(reliability: np.ndarray) -> np.ndarray:
    """Give the correlation that a perfect model would have with one series, given that between two such series.

    It is 0 where `reliability` is negative, and NaN where that is.
    """
    return np.sqrt(np.maximum(reliability, 0))
