"""ISC between conditions, between groups and against a score, on arrays."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bids_isc.api.arguments import ArrayData, Seed, checked_arrays
from bids_isc.api.predictor_arguments import block_labels, other_covariates, per_participant, scores
from bids_isc.api.python_warnings import warn, warn_of
from bids_isc.api.running import infer_isc, options_from
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.coded_numbers import slope_over_codes
from bids_isc.inference.designs import Conditions, Covariate, Groups, Stimuli, WithinBetween
from bids_isc.inference.estimates import Inference


def compare_conditions(
    a: ArrayData,
    b: ArrayData,
    *,
    test: str = "jackknife",
    estimator: str = "loo",
    summary: str = "mean",
    n_draws: int | None = None,
    max_draws: int | None = None,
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
        The same participants, in the same order unless both have labels; the lengths may differ. At each location, a
        participant who is missing in one condition is left out of both.
    test : {"jackknife", "signflip", "lme", "ttest", "zpf"}
        By default "jackknife". "ttest" (Nastase et al. 2019) and "zpf" (Herbec et al. 2015) have inflated
        false-positive rates, and warn so.
    estimator : {"loo", "pairwise", "splithalf"}, default "loo"
        Decides the scale of the effect. The tests use the pairwise values, except for "ttest".
    summary : {"mean"}
    n_draws : int, optional
        Make just this many permutations or surrogates. By default there are 1,000 at every location, and more where
        the correction needs a smaller p. Where fewer are possible, all are used.
    max_draws : int, optional
        The most at one location. By default as many as the correction can need, or `n_draws` if that is given.
    random_seed : int, numpy.random.Generator or None, default 0
        Fixes every draw. None gives other draws each time.
    correction : {"fdr", "fdr-by", "fwe", "bonferroni", "cluster-extent", "cluster-mass", "tfce"}, optional
        The correction for multiple comparisons in ``p_corrected``. Without one, the draws serve ``p_fdr``.
    cluster_p : float, default 0.001
        The cluster-forming threshold, as an uncorrected p.
    adjacency : (locations, locations) sparse, optional
        Non-zero between neighbours; clusters and TFCE need it.
        `sklearn.feature_extraction.image.grid_to_graph` makes one.
    censored : (participants, time) bool, optional
        Time points to leave out, whatever they hold. Pass one array for both conditions, or a list of two.
    nprocs : int, optional
        Threads; by default as many as the process may use. The result does not depend on it.

    Returns
    -------
    Inference
        As from `isc_test`. The effect is ISC in `a` minus ISC in `b`, and p is two-sided.

    Raises
    ------
    ValueError
        If the options do not go together. The message names those that would.

    Examples
    --------
    >>> import numpy as np, bids_isc
    >>> rng = np.random.default_rng(0)
    >>> story = rng.normal(size=(200, 2))
    >>> intact = story + rng.normal(size=(10, 200, 2))
    >>> scrambled = 0.3 * story + rng.normal(size=(10, 200, 2))
    >>> bids_isc.compare_conditions(intact, scrambled).p <= 0.001
    array([ True,  True])
    """
    inputs = checked_arrays({"a": a, "b": b}, censored, paired=True).inputs
    sizes = tuple(arrays.shape[0] for arrays in inputs)
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"a has {sizes[0]} participants and b has {sizes[1]}. For different people, use compare_groups."
        )
    design = Conditions(sizes, tuple(arrays.shape[1] for arrays in inputs))
    options = options_from(
        test=test,
        estimator=estimator,
        summary=summary,
        n_draws=n_draws,
        max_draws=max_draws,
        random_seed=random_seed,
        correction=correction,
        cluster_p=cluster_p,
    )
    return infer_isc(design, inputs, options, adjacency, nprocs)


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
    n_draws: int | None = None,
    max_draws: int | None = None,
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
    test : {"studentized", "permutation", "jackknife", "lme", "ttest"}, optional
        By default "studentized", a permutation test that stays valid if the groups respond differently.
        "permutation" and "lme" then have inflated false-positive rates, as "ttest" always has. Medians, groups of two
        and `within_between` take "permutation" by default, and groups with different stimuli "jackknife".
    within_between : bool
        Test instead whether pairs within a group are more alike than pairs between groups. That is also so if one
        group merely has less ISC. To ask whether the groups respond differently, use ``same(group)`` in `isc_model`.
    same_stimulus : bool
        Whether all groups got the same stimulus at the same times. Groups of different lengths did not.
    exchangeability_blocks : (participants,), optional
        Each participant's family or site, group after group. Labels move only within a block that holds several
        groups; a block that holds one exchanges its label as a whole with another of its size.
    estimator : {"loo", "pairwise"}, default "loo"
    summary : {"mean", "median"}, default "mean"
    n_draws : int, optional
        Make just this many permutations or surrogates. By default there are 1,000 at every location, and more where
        the correction needs a smaller p. Where fewer are possible, all are used.
    max_draws : int, optional
        The most at one location. By default as many as the correction can need, or `n_draws` if that is given.
    random_seed : int, numpy.random.Generator or None, default 0
        Fixes every draw. None gives other draws each time.
    correction : {"fdr", "fdr-by", "fwe", "bonferroni", "cluster-extent", "cluster-mass", "tfce"}, optional
        The correction for multiple comparisons in ``p_corrected``. Without one, the draws serve ``p_fdr``.
    cluster_p : float, default 0.001
        The cluster-forming threshold, as an uncorrected p.
    adjacency : (locations, locations) sparse, optional
        Non-zero between neighbours; clusters and TFCE need it.
        `sklearn.feature_extraction.image.grid_to_graph` makes one.
    censored : (participants, time) bool, optional
        Time points to leave out, whatever they hold. Pass a list with one array per group, or all groups' rows in turn.
    nprocs : int, optional
        Threads; by default as many as the process may use. The result does not depend on it.

    Returns
    -------
    Inference
        As from `isc_test`. The effect is ISC in `a` minus ISC in `b`, and p is two-sided. Among more groups it is the
        highest minus the lowest, with an omnibus p. Leave-one-out ISC grows with the group, so that of unequal groups
        is first converted to the smallest one's size.

    Raises
    ------
    ValueError
        If the options do not go together. The message names those that would.

    References
    ----------
    Chen, Shin, Taylor, Glen, Reynolds, Israel and Cox (2016), NeuroImage 142, 248-259.

    Examples
    --------
    >>> import numpy as np, bids_isc
    >>> rng = np.random.default_rng(0)
    >>> story = rng.normal(size=(200, 2))
    >>> controls = story + rng.normal(size=(10, 200, 2))
    >>> patients = 0.3 * story + rng.normal(size=(10, 200, 2))
    >>> bids_isc.compare_groups(controls, patients).p <= 0.01
    array([ True,  True])
    """
    groups = {f"group {number}": data for number, data in enumerate((a, b, *more), 1)}
    inputs, roster = checked_arrays(groups, censored)
    if len(set(roster.names)) < roster.size:
        warn("Some labels of participants occur twice in the groups. For the same people, use compare_conditions.")
    sizes = tuple(arrays.shape[0] for arrays in inputs)
    lengths = tuple(arrays.shape[1] for arrays in inputs)
    kind = Groups if same_stimulus and len(set(lengths)) == 1 else Stimuli
    if within_between:
        if kind is Stimuli:
            raise DesignError("ISC between groups needs the same stimulus in all. Compare the ISC within each instead.")
        kind = WithinBetween
    design = kind(sizes, lengths, block_labels(exchangeability_blocks, roster))
    options = options_from(
        test=test,
        estimator=estimator,
        summary=summary,
        n_draws=n_draws,
        max_draws=max_draws,
        random_seed=random_seed,
        correction=correction,
        cluster_p=cluster_p,
    )
    return infer_isc(design, inputs, options, adjacency, nprocs)


def covariate_test(
    data: ArrayData,
    covariate: ArrayLike,
    *,
    test: str = "lme",
    adjust_for: ArrayLike | None = None,
    similarity: str = "nearest",
    exchangeability_blocks: ArrayLike | None = None,
    n_draws: int | None = None,
    max_draws: int | None = None,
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
        A series or a mapping is matched to the other arguments by its labels, as are `adjust_for` and the blocks.
    test : {"lme", "permutation", "mantel"}
        The slope of pairwise z on the pair's mean score, in a mixed model (G. Chen et al. 2017); the correlation of
        leave-one-out z with the score; or inter-subject representational similarity (Finn et al. 2020).
    adjust_for : (participants,) or (participants, covariates), optional
        More covariates, for "lme".
    similarity : {"nearest", "annakarenina"}
        For "mantel": participants are alike if their scores are close, or if both are high.
    exchangeability_blocks : (participants,), optional
        Each participant's family or site, which permutations respect as in `compare_groups`.
    n_draws : int, optional
        Make just this many permutations or surrogates. By default there are 1,000 at every location, and more where
        the correction needs a smaller p. Where fewer are possible, all are used.
    max_draws : int, optional
        The most at one location. By default as many as the correction can need, or `n_draws` if that is given.
    random_seed : int, numpy.random.Generator or None, default 0
        Fixes every draw. None gives other draws each time.
    correction : {"fdr", "fdr-by", "fwe", "bonferroni", "cluster-extent", "cluster-mass", "tfce"}, optional
        The correction for multiple comparisons in ``p_corrected``. Without one, the draws serve ``p_fdr``.
    cluster_p : float, default 0.001
        The cluster-forming threshold, as an uncorrected p.
    adjacency : (locations, locations) sparse, optional
        Non-zero between neighbours; clusters and TFCE need it.
        `sklearn.feature_extraction.image.grid_to_graph` makes one.
    censored : (participants, time) bool, optional
        Time points to leave out, whatever they hold. Each correlation is over the time points that both have.
    nprocs : int, optional
        Threads; by default as many as the process may use. The result does not depend on it.

    Returns
    -------
    Inference
        As from `isc_test`. The effect is the slope or the correlation, and p is two-sided.

    Raises
    ------
    ValueError
        If the options do not go together. The message names those that would.

    References
    ----------
    Chen, Taylor, Shin, Reynolds and Cox (2017), NeuroImage 147, 825-840.

    Finn, Glerean, Khojandi, Nielson, Molfese, Handwerker and Bandettini (2020), NeuroImage 215, 116828.

    Examples
    --------
    >>> import numpy as np, bids_isc
    >>> rng = np.random.default_rng(0)
    >>> story = rng.normal(size=(200, 2))
    >>> score = np.linspace(0.2, 1, 20)
    >>> data = score[:, None, None] * story + rng.normal(size=(20, 200, 2))
    >>> bids_isc.covariate_test(data, score).p <= 0.001
    array([ True,  True])
    """
    (arrays,), roster = checked_arrays({"data": data}, censored)
    n_participants, n_times, _ = arrays.shape
    if adjust_for is not None and test != "lme":
        raise ValueError(f"The test {test} cannot adjust for other covariates. Choose lme.")
    covariates = [("covariate", per_participant(covariate, roster, "covariate"))]
    if adjust_for is not None:
        covariates += other_covariates(adjust_for, roster).items()
    columns = [scores(cells, roster, name) for name, cells in covariates]
    for (name, cells), values in zip(covariates, columns, strict=True):
        # Adjusting for two codes presumes no order among them.
        if values is columns[0] or len(np.unique(values)) > 2:
            remedy = "use compare_groups, or C() in isc_model"
            warn_of(slope_over_codes(name, values, remedy, declared=cells.is_categorical))
    design = Covariate(
        (n_participants,),
        (n_times,),
        scores=np.column_stack(columns),
        similarity=similarity,
        exchangeability_blocks=block_labels(exchangeability_blocks, roster),
    )
    options = options_from(
        test=test,
        n_draws=n_draws,
        max_draws=max_draws,
        random_seed=random_seed,
        correction=correction,
        cluster_p=cluster_p,
    )
    return infer_isc(design, [arrays], options, adjacency, nprocs)
