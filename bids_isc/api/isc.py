"""ISC and its test, on arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bids_isc.api.arguments import ArrayData, Arrays, Seed, checked_arrays, seed_from, segment_lengths
from bids_isc.api.blocks import correction_from, map_blocks, run_test
from bids_isc.inference import designs
from bids_isc.inference.results import Inference
from bids_isc.measures.isc import Estimate, estimate
from bids_isc.measures.reliability import from_pairwise, to_pairwise
from bids_isc.measures.series import segment_slices


def isc(
    data: ArrayData,
    *,
    estimator: str = "loo",
    summary: str = "mean",
    random_seed: Seed = 0,
    censored: ArrayLike | None = None,
    nprocs: int | None = None,
) -> Estimate:
    """Estimate inter-subject correlation at each location (Nastase et al. 2019).

    Parameters
    ----------
    data : (participants, time, locations) array, or a list of (time, locations) arrays
        Each series is standardised. One that is constant or holds a NaN is missing, for that participant alone.
    estimator : {"loo", "pairwise", "splithalf"}
        Correlate each participant with the mean of the others, every two participants, or the means of two halves.
    summary : {"mean", "median"}
        The mean is taken over Fisher z.
    random_seed : int
        Chooses the halves, where there are more than 100 ways to split the group.
    nprocs : int, optional
        Threads; by default as many as the process may use. The result does not depend on it.

    Returns
    -------
    Estimate
        ``r`` (locations,), NaN where fewer than two participants have data; ``values`` (participants, pairs or
        splits, locations); and ``n`` (locations,), the participants with data.
    """
    measure = partial(estimate, estimator=estimator, summary=summary, random_seed=seed_from(random_seed))
    parts = map_blocks(measure, *checked_arrays({"data": data}, censored), nprocs=nprocs)
    return Estimate(
        *(np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in ("r", "values", "n"))
    )


def isc_test(
    data: ArrayData,
    *,
    test: str = "timeshift",
    estimator: str = "loo",
    summary: str = "mean",
    n_draws: int = 1000,
    random_seed: Seed = 0,
    segments: Sequence[int] | None = None,
    block_length: int | None = None,
    correction: str | None = None,
    cluster_p: float = 0.001,
    adjacency: sparse.sparray | None = None,
    censored: ArrayLike | None = None,
    nprocs: int | None = None,
) -> Inference:
    """Test whether ISC is above zero at each location.

    Parameters
    ----------
    data, estimator, summary, nprocs
        As for `isc`. Remove time points that are censored in most participants first.
    test : {"timeshift", "phase", "analytic", "pooled", "block", "neff", "bootstrap", "signflip", "lme", "ttest"}
        A test that rejects too often warns with its measured rate.
    n_draws : int
        Draws of the null. Where there are fewer arrangements, all are used. "pooled" takes ten million in all.
    random_seed : int
        Fixes every draw.
    segments : sequence of int, optional
        The lengths of the runs or clips that the time axis was joined from. Surrogates stay within them.
    block_length : int, optional
        Time points in a stretch of the "block" test; by default twice the square root of their number.
    correction : {"fdr", "fdr-by", "fwe", "bonferroni", "cluster-extent", "cluster-mass"}, optional
        Decides ``p_corrected`` only.
    cluster_p : float
        The tail probability at which clusters form.
    adjacency : (locations, locations) sparse, optional
        Non-zero between neighbours; clusters need it. `sklearn.feature_extraction.image.grid_to_graph` makes one.

    Returns
    -------
    Inference
        ``effect`` (ISC) with ``ci_low`` and ``ci_high``, ``p``, ``p_fdr`` and ``p_fwe``, each (locations,) and NaN
        where undefined, and more.

    Raises
    ------
    ValueError
        If the options do not go together. The message names those that would.
    """
    (series,) = checked_arrays({"data": data}, censored)
    lengths = segment_lengths(segments, series.shape[1])
    build = partial(
        designs.one_sample,
        series.shape[0],
        n_locations=series.shape[2],
        block_length=block_length,
        test=test,
        estimator=estimator,
        summary=summary,
        n_draws=n_draws,
        random_seed=seed_from(random_seed),
        correction=correction_from(correction, cluster_p),
    )
    procedure = build(lengths)
    common = series.censored.mean(axis=0) <= 0.5
    if common.all() or not procedure.segments:
        return run_test(procedure, series, adjacency=adjacency, nprocs=nprocs)
    # Surrogates would scatter the censoring that most participants share, and so make the null too narrow.
    if common.sum() < 3:
        raise ValueError("Most participants have nearly every time point censored. Check that true means left out.")
    remaining = [int(common[part].sum()) for part in segment_slices(lengths) if common[part].any()]
    shortened = Arrays([one[common] for one in series.series], series.censored[:, common])
    result = run_test(build(tuple(remaining)), shortened, adjacency=adjacency, nprocs=nprocs)
    effect, low, high = np.hstack(map_blocks(procedure.effect, series, nprocs=nprocs)).astype(float)
    return replace(result, effect=effect, ci_low=low, ci_high=high)


def convert_isc(value: ArrayLike, *, source: str, target: str, n_participants: ArrayLike) -> np.ndarray:
    """Convert among the estimators and the signal-to-noise ratio.

    This takes each series to be a shared response plus noise, with the same ratio of variances in everyone.
    To forecast ISC in a group of another size, convert to "snr" and back with that size.

    Parameters
    ----------
    value : array-like
    source, target : {"loo", "pairwise", "splithalf", "snr"}
    n_participants : int or array-like
        The size of the whole group, at least 2.

    Returns
    -------
    array of the broadcast shape; NaN stays NaN.
    """
    if np.any(np.asarray(n_participants) < 2):
        raise ValueError("n_participants must be at least 2.")
    if source != "snr" and np.any(np.abs(value) > 1):
        raise ValueError("A correlation lies between -1 and 1.")
    return from_pairwise(to_pairwise(np.asarray(value, dtype=float), source, n_participants), target, n_participants)
