"""ISC between conditions, between groups and against a score, on arrays."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bids_isc.api.arguments import ArrayData, Seed, checked_arrays, per_participant, seed_from
from bids_isc.api.blocks import correction_from, run_test
from bids_isc.inference import designs
from bids_isc.inference.results import Inference


def compare_conditions(
    a: ArrayData,
    b: ArrayData,
    *,
    test: str = "jackknife",
    estimator: str = "loo",
    summary: str = "mean",
    n_draws: int = 1000,
    random_seed: Seed = 0,
    correction: str | None = None,
    cluster_p: float = 0.001,
    adjacency: sparse.sparray | None = None,
    censored: ArrayLike | None = None,
    nprocs: int | None = None,
) -> Inference:
    """Test whether ISC differs between two conditions of the same participants.

    Parameters
    ----------
    a, b : (participants, time, locations) array, or a list of (time, locations) arrays
        The same participants in the same order; the lengths may differ. At each location, a participant who is
        missing in one condition is left out of both.
    test : {"jackknife", "signflip", "lme", "ttest", "zpf"}
        "ttest" (Nastase et al. 2019) and "zpf" (Herbec et al. 2015) reject too often, and warn so.
    estimator, summary, n_draws, random_seed, correction, cluster_p, adjacency, nprocs
        As for `isc_test`. The estimator decides the scale of the effect; all tests but "ttest" test pairs.

    Returns
    -------
    Inference
        As from `isc_test`. The effect is ISC in `a` less ISC in `b`, and p is two-sided.
    """
    first, second = checked_arrays({"a": a, "b": b}, censored)
    if first.shape[0] != second.shape[0]:
        raise ValueError(
            f"a has {first.shape[0]} participants and b has {second.shape[0]}. "
            "For different people, use compare_groups."
        )
    procedure = designs.two_conditions(
        first.shape[0],
        (first.shape[1], second.shape[1]),
        test=test,
        estimator=estimator,
        summary=summary,
        n_draws=n_draws,
        random_seed=seed_from(random_seed),
        correction=correction_from(correction, cluster_p),
    )
    return run_test(procedure, first, second, adjacency=adjacency, nprocs=nprocs)


def compare_groups(
    a: ArrayData,
    b: ArrayData,
    *more: ArrayData,
    test: str | None = None,
    within_between: bool = False,
    same_stimulus: bool = True,
    exchangeability_blocks: ArrayLike | None = None,
    estimator: str = "loo",
    summary: str = "mean",
    n_draws: int = 1000,
    random_seed: Seed = 0,
    correction: str | None = None,
    cluster_p: float = 0.001,
    adjacency: sparse.sparray | None = None,
    censored: ArrayLike | None = None,
    nprocs: int | None = None,
) -> Inference:
    """Test whether ISC differs between groups of different participants.

    Parameters
    ----------
    a, b, *more : (participants, time, locations) array, or a list of (time, locations) arrays
        One per group.
    test : {"permutation", "jackknife", "lme", "ttest"}, optional
        By default "permutation", or "jackknife" if the stimuli differ. "ttest" rejects too often, and warns so.
        Take "jackknife" too if the groups may respond differently to one stimulus: the others then reject too often.
    within_between : bool
        Test instead whether pairs within a group are more alike than pairs between groups.
    same_stimulus : bool
        Whether all groups got the same stimulus at the same times. Groups of different lengths did not.
    exchangeability_blocks : (participants,), optional
        Each participant's family or site, group after group. Labels move only within a block that holds several
        groups; a block that holds one exchanges its label as a whole with another of its size.
    estimator, summary, n_draws, random_seed, correction, cluster_p, adjacency, nprocs
        As for `isc_test`.

    Returns
    -------
    Inference
        As from `isc_test`. The effect is ISC in `a` less ISC in `b`, and p is two-sided. Among more groups it is the
        highest less the lowest, with an omnibus p. Leave-one-out ISC grows with the group, so that of unequal groups
        is first converted to the smallest one's size.
    """
    groups = checked_arrays({f"group {number}": data for number, data in enumerate((a, b, *more), 1)}, censored)
    sizes, lengths = [group.shape[0] for group in groups], [group.shape[1] for group in groups]
    procedure = designs.between_groups(
        sizes,
        lengths,
        same_stimulus=same_stimulus and len(set(lengths)) == 1,
        within_between=within_between,
        blocks=per_participant(exchangeability_blocks, sum(sizes), "exchangeability_blocks"),
        test=test,
        estimator=estimator,
        summary=summary,
        n_draws=n_draws,
        random_seed=seed_from(random_seed),
        correction=correction_from(correction, cluster_p),
    )
    return run_test(procedure, *groups, adjacency=adjacency, nprocs=nprocs)


def covariate_test(
    data: ArrayData,
    covariate: ArrayLike,
    *,
    test: str = "lme",
    adjust_for: ArrayLike | None = None,
    similarity: str = "nearest",
    exchangeability_blocks: ArrayLike | None = None,
    n_draws: int = 1000,
    random_seed: Seed = 0,
    correction: str | None = None,
    cluster_p: float = 0.001,
    adjacency: sparse.sparray | None = None,
    censored: ArrayLike | None = None,
    nprocs: int | None = None,
) -> Inference:
    """Test whether ISC is related to a score of each participant.

    Parameters
    ----------
    data : (participants, time, locations) array, or a list of (time, locations) arrays
    covariate : (participants,)
    test : {"lme", "permutation", "mantel"}
        The slope of pairwise z on the pair's mean score, in a mixed model (Chen et al. 2017); the correlation of
        leave-one-out z with the score; or inter-subject representational similarity (Finn et al. 2020).
    adjust_for : (participants,) or (participants, covariates), optional
        More covariates, for "lme".
    similarity : {"nearest", "annakarenina"}
        For "mantel": participants are alike if their scores are close, or if both are high.
    exchangeability_blocks, n_draws, random_seed, correction, cluster_p, adjacency, nprocs
        As for `compare_groups`.

    Returns
    -------
    Inference
        As from `isc_test`. The effect is the slope or the correlation, and p is two-sided.
    """
    (series,) = checked_arrays({"data": data}, censored)
    columns = [per_participant(covariate, series.shape[0], "covariate")]
    if adjust_for is not None:
        if test != "lme":
            raise ValueError(f"The test {test} cannot adjust for other covariates. Choose lme.")
        columns += [
            per_participant(one, series.shape[0], "adjust_for") for one in np.atleast_2d(np.transpose(adjust_for))
        ]
    if any(np.asarray(column).dtype.kind in "SU" for column in columns):
        raise ValueError("Covariates must be numbers. Code two categories as 0 and 1, or use compare_groups.")
    procedure = designs.covariate(
        np.array(columns, dtype=float).T,
        similarity=similarity,
        blocks=per_participant(exchangeability_blocks, series.shape[0], "exchangeability_blocks"),
        test=test,
        n_draws=n_draws,
        random_seed=seed_from(random_seed),
        correction=correction_from(correction, cluster_p),
    )
    return run_test(procedure, series, adjacency=adjacency, nprocs=nprocs)
