"""ISC of time-by-time dissimilarity matrices (Kriegeskorte et al. 2008; Nastase et al. 2019, figure 5B).

Dissimilarity is one less the correlation of two time points' patterns, so matrices correlate as those correlations do.
Noise alone makes the matrices of all participants alike: neighbouring time points resemble each other, and filtering
leaves its mark on every matrix. The adjusted form takes most of this out.
"""

import numpy as np

from bids_isc.measures.clock import Clock
from bids_isc.measures.pattern_correlation import centred, unit_length


def lag_classes(clock: Clock) -> np.ndarray:
    """Number the entries (time, time): 1 + the volumes between two points of one segment, and 0 across segments."""
    classes = np.zeros((len(clock.times),) * 2, np.int32)
    for part, steps in clock.steps():
        classes[part, part] = 1 + np.abs(steps[:, np.newaxis] - steps)
    return classes


def triangles(patterns: np.ndarray, classes: np.ndarray, drifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Build each participant's time-by-time matrix, and return its upper triangle centred and at unit length.

    `bids_isc.measures.pattern_correlation.vector_values` turns the result into ISC.

    Parameters
    ----------
    patterns : (participants, time, points)
        See `bids_isc.measures.pattern_correlation`. Entries of a censored time point stand at their mean.
    classes : (time, time)
        From `lag_classes`.
    drifts : (time, columns)
        From `Clock.drifts`, with a cutoff above that of the data's high-pass filter.

    Returns
    -------
    adjusted, raw : (participants, entries)
        With and without each lag's mean and the drifts taken out of each matrix. Zero for a missing participant.
    """
    upper = np.flatnonzero(np.triu(np.ones(classes.shape, bool), 1))
    adjusted, raw = np.zeros((2, len(patterns), len(upper)), np.float32)
    for row, of_participant in enumerate(unit_length(centred(patterns))):
        kept = of_participant.any(axis=1)
        if kept.sum() < 3:
            continue
        matrix = of_participant @ of_participant.T
        known = np.outer(kept, kept)
        counts = np.bincount(classes[known], minlength=classes.max() + 1)
        means = np.bincount(classes.ravel(), matrix.ravel()) / np.maximum(counts, 1)
        rest = (matrix - means.astype(np.float32)[classes]) * known
        rest -= drifts @ (drifts.T @ rest)
        rest -= (rest @ drifts) @ drifts.T
        used = known.take(upper)
        for values, out in ((rest.take(upper), adjusted), (matrix.take(upper), raw)):
            out[row] = unit_length((values - values.mean(where=used)) * used)
    return adjusted, raw
