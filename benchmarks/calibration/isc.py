"""The calibration of the tests of ISC itself: one sample, conditions, groups and covariates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.inference import calibration
from bids_isc.inference.designs import Conditions, Covariate, Design, Groups, OneSample, Stimuli, WithinBetween
from bids_isc.inference.estimates import Inference
from bids_isc.inference.temporal_measure import TemporalISC
from bids_isc.measures.censoring import restandardize
from bids_isc.measures.series import autocorrelation, segment_slices
from calibration.running import infer, shape_of
from calibration.simulation import DEFAULT, N_DRAWS, N_LOCATIONS, Row, Setting, Suite, gains, noise, prepare, response

PEER_DRAWS = 99
FEW_DRAWS = 199

COMMON = (
    Setting("baseline"),
    Setting("5 participants", sizes=(5, 5)),
    Setting("10 participants", sizes=(10, 10), effort=0.5),
    Setting("50 participants", sizes=(50, 50), effort=0.25),
    Setting("weak autocorrelation", autocorrelation=(0.1, 0.1), effort=0.5),
    Setting("strong autocorrelation", autocorrelation=(0.9, 0.9)),
    Setting("smooth maps", smoothness=2, effort=0.5),
    Setting("4 segments of 50 volumes", segments=(50,) * 4, effort=0.5),
    Setting("own censoring", own_censoring=0.2, effort=0.5),
    Setting("shared censoring", shared_censoring=0.25, effort=0.5),
    Setting("missing participants", missing=0.3, effort=0.5),
)
IN_TIME = (
    Setting("the slowest quarter of locations that differ in autocorrelation", autocorrelation=(0.1, 0.9), n_judged=8),
    Setting(
        "2 segments of 100 volumes, strong autocorrelation", segments=(100, 100), autocorrelation=(0.9, 0.9), effort=0.5
    ),
    Setting("4 segments of 50 volumes, strong autocorrelation", segments=(50,) * 4, autocorrelation=(0.9, 0.9)),
    Setting("10 segments of 20 volumes", segments=(20,) * 10, effort=0.5),
    Setting(
        "10 segments of 20 volumes, strong autocorrelation", segments=(20,) * 10, autocorrelation=(0.9, 0.9), effort=0.5
    ),
    Setting("24 segments of 7 volumes", segments=(7,) * 24, effort=0.5),
)
IN_GAIN = (
    Setting("no ISC", gain=0, effort=0.5),
    Setting("weak ISC", gain=0.2, effort=0.5),
    Setting("strong ISC", gain=1, effort=0.5),
    Setting("equal gains", gain_spread=0, effort=0.5),
)
IN_GROUPS = (Setting("groups of 8 and 24", sizes=(8, 24)), Setting("groups of 10 and 30", sizes=(10, 30), effort=0.5))
THREE_GROUPS = Setting("3 groups of 10", sizes=(10, 10, 10), effort=0.5)
OWN_RESPONSES = Setting("half of each group's response is its own", own_response=0.5, effort=0.5)


def one_sample(setting: Setting, generator: np.random.Generator, effect: bool) -> Any:
    n = setting.sizes[0]
    data = noise(setting, generator, n)
    if effect:
        data += gains(replace(setting, gain=0.12), generator, n) * response(setting, generator)
    return prepare(data, setting, generator)


def two_sides(setting: Setting, generator: np.random.Generator, effect: bool) -> list[np.ndarray]:
    """One chunk per group or condition, each with a stimulus of its own. The effect is a higher gain in the first."""
    chunks = []
    for side, n in enumerate(setting.sizes):
        gain = gains(setting, generator, n) * (1.35 if effect and side == 0 else 1)
        data = noise(setting, generator, n) + gain * response(setting, generator)
        chunks.append(prepare(data, setting, generator, 0 if side else n)[0])
    return chunks


def conditions(setting: Setting, generator: np.random.Generator, effect: bool) -> list[np.ndarray]:
    a, b = two_sides(setting, generator, effect)
    length = min(a.shape[1], b.shape[1])  # the ZPF test needs one length, and shared censoring leaves two
    return [restandardize(a[:, :length]), restandardize(b[:, :length])]


def groups(setting: Setting, generator: np.random.Generator, effect: bool, *, own_response: bool = False) -> list:
    """Groups with one stimulus. The effect is a higher gain in the first, or a response that is partly its own."""
    n = sum(setting.sizes)
    first = setting.sizes[0]
    shared = response(setting, generator)
    gain = gains(setting, generator, n)
    data = noise(setting, generator, n) + gain * shared
    for group in segment_slices(setting.sizes) if setting.own_response else ():
        own = np.sqrt(1 - setting.own_response) * shared + np.sqrt(setting.own_response) * response(setting, generator)
        data[group] += gain[group] * (own / own.std(axis=0) - shared)
    if effect:
        change = 0.3 * response(setting, generator) - 0.046 * shared if own_response else 0.35 * shared
        data[:first] += gain[:first] * change
    return np.split(prepare(data, setting, generator, first)[0], np.cumsum(setting.sizes)[:-1])


def scores(setting: Setting, generator: np.random.Generator, effect: bool) -> tuple[np.ndarray, np.ndarray]:
    """A chunk and a score. The effect is a gain that rises with the score."""
    n = setting.sizes[0]
    score = generator.standard_normal((n, 1))
    gain = gains(setting, generator, n) * np.exp(0.25 * effect * score[..., np.newaxis])
    return prepare(noise(setting, generator, n) + gain * response(setting, generator), setting, generator)[0], score


def _test_one_sample(sample: Any, seed: int, **options: Any) -> Inference:
    chunk, segments = sample
    measure = TemporalISC(pooled_draws=N_LOCATIONS * N_DRAWS)
    return infer(measure, OneSample((len(chunk),), segments), chunk, random_seed=seed, **options)


def _compare(chunks: list, seed: int, *, kind: type[Design], **options: Any) -> Inference:
    return infer(TemporalISC(), kind(*shape_of(*chunks)), *chunks, random_seed=seed, **options)


def _test_scores(sample: Any, seed: int, *, similarity: str = "nearest", **options: Any) -> Inference:
    chunk, score = sample
    design = Covariate(*shape_of(chunk), score, similarity=similarity)
    return infer(TemporalISC(), design, chunk, random_seed=seed, **options)


_with_few_draws = partial(_test_one_sample, n_draws=FEW_DRAWS)
_test_conditions = partial(_compare, kind=Conditions)
_test_groups = partial(_compare, kind=Groups)


def _brainiak_one_sample(sample: Any, seed: int, *, test: str, pairwise: bool) -> np.ndarray:
    from brainiak import isc as peer

    data = sample[0].transpose(1, 2, 0).astype(float)
    options = {"pairwise": pairwise, "summary_statistic": "mean", "random_state": seed}
    if test in ("timeshift", "phase"):
        return (peer.timeshift_isc if test == "timeshift" else peer.phaseshift_isc)(
            data, n_shifts=PEER_DRAWS, **options
        )[1]
    values = peer.isc(data, pairwise=pairwise)
    if test == "bootstrap":
        return peer.bootstrap_isc(values, n_bootstraps=PEER_DRAWS, **options)[2]
    return peer.permutation_isc(values, n_permutations=PEER_DRAWS, **options)[1]


def _brainiak_groups(chunks: list, seed: int, *, pairwise: bool) -> np.ndarray:
    from brainiak import isc as peer

    data = [chunk.transpose(1, 2, 0).astype(float) for chunk in chunks]
    values = peer.isc(np.dstack(data), pairwise=True) if pairwise else np.vstack([peer.isc(one) for one in data])
    labels = [group for group, chunk in enumerate(chunks) for _ in chunk]
    options = {"summary_statistic": "mean", "side": "two-sided", "random_state": seed}
    return peer.permutation_isc(values, labels, pairwise=pairwise, n_permutations=PEER_DRAWS, **options)[1]


def _row(run: Any, test: str, variant: str = "loo", n_maps: int = 400, peer: Any = None, **options: Any) -> Row:
    options["similarity" if test == "mantel" else "estimator"] = variant
    return Row(test, variant, partial(run, test=test, n_draws=N_DRAWS, **options), n_maps, peer)


def _one_sample_row(test: str, estimator: str = "loo", n_maps: int = 400) -> Row:
    peer = partial(_brainiak_one_sample, test=test, pairwise=estimator == "pairwise")
    has_peer = test in ("timeshift", "phase", "bootstrap", "signflip") and estimator != "splithalf"
    return _row(_test_one_sample, test, estimator, n_maps, peer if has_peer else None)


def _named(*names: str) -> tuple[Setting, ...]:
    return tuple(setting for setting in COMMON if setting.name in names)


def _of_sample(setting: Setting) -> set[str]:
    return calibration.circumstances(setting.sizes[:1])


def _in_time(setting: Setting) -> set[str]:
    chunk, segments = one_sample(setting, np.random.default_rng(0), False)
    return _of_sample(setting) | (
        {calibration.SHORT} if calibration.are_short(segments, autocorrelation(chunk)) else set()
    )


def _of_groups(setting: Setting) -> set[str]:
    return calibration.circumstances(setting.sizes) | ({calibration.OWN_RESPONSES} if setting.own_response else set())


SUITES = (
    Suite(
        "one-sample",
        "One sample",
        one_sample,
        _in_time,
        COMMON + IN_TIME,
        (
            Row(DEFAULT, "loo", partial(_test_one_sample, n_draws=N_DRAWS), 150),
            _one_sample_row("adjusted-timeshift", n_maps=200),
            _one_sample_row("timeshift", n_maps=600),
            _one_sample_row("timeshift", "pairwise", 150),
            _one_sample_row("phase", n_maps=150),
            _one_sample_row("analytic", n_maps=600),
            _one_sample_row("pooled", n_maps=150),
            _one_sample_row("block", n_maps=100),
            _one_sample_row("neff"),
            _one_sample_row("bootstrap", "pairwise"),
            _one_sample_row("bootstrap", n_maps=200),
            _one_sample_row("signflip", "pairwise"),
            _one_sample_row("signflip", n_maps=200),
            _one_sample_row("studentized", n_maps=150),
            _one_sample_row("lme", n_maps=200),
            _one_sample_row("ttest", n_maps=200),
        ),
    ),
    Suite(
        "conditions",
        "Two conditions",
        conditions,
        _of_sample,
        COMMON + IN_GAIN,
        tuple(
            _row(_test_conditions, test, n_maps=400 if test in ("jackknife", "signflip") else 200)
            for test in ("jackknife", "signflip", "lme", "ttest", "zpf")
        ),
    ),
    Suite(
        "groups",
        "Groups",
        groups,
        _of_groups,
        (*COMMON, *IN_GAIN, *IN_GROUPS, THREE_GROUPS, OWN_RESPONSES),
        (
            _row(_test_groups, "studentized", n_maps=300),
            _row(_test_groups, "permutation", peer=partial(_brainiak_groups, pairwise=False)),
            _row(_test_groups, "permutation", "pairwise", 200, peer=partial(_brainiak_groups, pairwise=True)),
            *(_row(_test_groups, test, n_maps=200) for test in ("jackknife", "lme", "ttest")),
        ),
    ),
    Suite(
        "stimuli",
        "Groups with different stimuli",
        two_sides,
        _of_groups,
        (*COMMON, *IN_GAIN, *IN_GROUPS, THREE_GROUPS),
        tuple(
            _row(_test_groups, test, n_maps=400 if test == "jackknife" else 150, kind=Stimuli)
            for test in ("jackknife", "permutation", "lme", "ttest")
        ),
    ),
    Suite(
        "within-between",
        "Within against between groups",
        partial(groups, own_response=True),
        _of_groups,
        (*COMMON, *IN_GAIN, *IN_GROUPS, THREE_GROUPS),
        tuple(_row(_test_groups, test, n_maps=200, kind=WithinBetween) for test in ("permutation", "lme")),
    ),
    Suite(
        "covariate",
        "A covariate",
        scores,
        _of_sample,
        COMMON + IN_GAIN,
        (
            _row(_test_scores, "lme"),
            _row(_test_scores, "permutation", n_maps=200),
            _row(_test_scores, "mantel", "nearest", 200),
            _row(_test_scores, "mantel", "annakarenina", 200),
        ),
    ),
    Suite(
        "summaries",
        "Medians and split halves against zero",
        one_sample,
        _in_time,
        _named("baseline", "5 participants", "strong autocorrelation", "own censoring", "missing participants"),
        (
            Row(DEFAULT, "loo median", partial(_with_few_draws, summary="median"), 150),
            Row(DEFAULT, "pairwise median", partial(_with_few_draws, estimator="pairwise", summary="median"), 150),
            Row(DEFAULT, "splithalf", partial(_with_few_draws, estimator="splithalf"), 150),
        ),
        levels=(0.01,),
    ),
    Suite(
        "group-medians",
        "Medians between groups",
        groups,
        _of_groups,
        (COMMON[0], IN_GROUPS[0], OWN_RESPONSES),
        tuple(
            Row(
                DEFAULT,
                f"{name} median",
                partial(_test_groups, estimator=name, summary="median", n_draws=FEW_DRAWS),
                150,
            )
            for name in ("loo", "pairwise")
        ),
        levels=(0.01,),
    ),
)
