"""The functions for arrays, as a user calls them."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from shorthands import one_sample

import bids_isc
from bids_isc.api import running
from bids_isc.inference import catalogue, temporal_measure
from bids_isc.measures.series import standardize

SCORES = np.linspace(0, 1, 20)
FIELDS = ("effect", "ci_low", "ci_high", "statistic", "p", "p_fdr", "p_fwe", "z")
DESIGNS = {
    "one-sample": lambda a, _, **options: bids_isc.isc_test(a, **options),
    "conditions": bids_isc.compare_conditions,
    "groups": lambda a, _, **options: bids_isc.compare_groups(a[10:], a[:10], **options),
    "stimuli": lambda a, b, **options: bids_isc.compare_groups(a[10:], b[:10, :90], **options),
    "within-between": lambda a, _, **options: bids_isc.compare_groups(a[10:], a[:10], within_between=True, **options),
    "covariate": lambda a, _, **options: bids_isc.covariate_test(a, SCORES, **options),
}


@pytest.fixture(scope="module")
def study():
    """Two conditions. Location 0 has every effect, 1 has one participant, 2 has none, and the rest are noise."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 20, 100, 20))
    a[..., 0] += (0.5 + 2 * SCORES[:, np.newaxis] ** 2) * rng.normal(size=100)
    a[10:, :, 0] += rng.normal(size=100)
    a[1:, :, 1], a[..., 2] = 7, np.nan
    return a, b


def test_importing_the_package_loads_no_numpy():
    code = "import sys, bids_isc; assert 'numpy' not in sys.modules and 'isc_test' in dir(bids_isc)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    assert all(hasattr(bids_isc, name) for name in bids_isc.__all__)


@pytest.mark.parametrize(("design", "test"), [(design, test) for design in DESIGNS for test in catalogue.TESTS[design]])
def test_every_test_finds_its_effect_the_same_on_any_number_of_threads(study, design, test, monkeypatch):
    monkeypatch.setattr(running, "_CHUNK_NUMBERS", 2**12)
    monkeypatch.setattr(temporal_measure, "POOLED_DRAWS", 4000)
    options = {"test": test, "n_draws": 99} | ({"similarity": "annakarenina"} if test == "mantel" else {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        one, two = (DESIGNS[design](*study, nprocs=nprocs, **options) for nprocs in (1, 2))
    assert [str(each.message) for each in caught] == 2 * list(one.description.warnings)
    assert (one.description.design, one.description.name) == (design, test)
    assert one.effect[0] > 0
    assert one.p[0] <= 0.01
    for name in FIELDS:
        assert getattr(one, name).shape == (20,)
        assert_array_equal(getattr(one, name), getattr(two, name))
        assert np.isnan(getattr(one, name)[1:3]).all()
    known = ~np.isnan(one.p)
    assert known.sum() == 18
    assert (one.p[known] > 0).all()
    assert (one.p[known] <= np.minimum(one.p_fdr, one.p_fwe)[known] + 1e-12).all()
    assert one.description.familywise == ("max statistic" if catalogue.TESTS[design][test].draws else "Bonferroni")


def test_lists_integers_and_masked_arrays_are_data_and_stay_untouched():
    data = (1000 + 50 * plain.simulate(4, 40, 3)).astype(np.int16)
    before, expected = data.copy(), plain.each_location(plain.loo, data.astype(float))
    assert_allclose(bids_isc.isc(list(data)).values, expected, atol=1e-6)
    assert_array_equal(data, before)
    masked = np.ma.masked_array(data)
    masked[0, 5, 0] = np.ma.masked
    assert list(bids_isc.isc(masked).n) == [3, 4, 4]


def test_shapes_do_not_depend_on_the_number_of_participants():
    data = plain.simulate(2, 40, 1)
    for estimator, rows in (("loo", 2), ("pairwise", 1), ("splithalf", 1)):
        found = bids_isc.isc(data, estimator=estimator)
        assert (found.r.shape, found.values.shape) == ((1,), (rows, 1))
        assert found.r[0] == pytest.approx(plain.correlation(*data[..., 0]), abs=1e-6)


def test_effects_are_the_estimates_and_swapping_sides_swaps_their_sign(study):
    a, b = study
    assert_allclose(bids_isc.isc_test(a, n_draws=9).effect, bids_isc.isc(a).r)
    for compare, first, second in ((bids_isc.compare_conditions, a, b), (bids_isc.compare_groups, a[:6], a[14:])):
        forward, backward = compare(first, second), compare(second, first)
        assert_allclose(forward.effect, bids_isc.isc(first).r - bids_isc.isc(second).r, atol=1e-6)
        assert_allclose([forward.effect, forward.p, forward.z], [-backward.effect, backward.p, -backward.z], atol=1e-6)


def test_the_seed_decides_the_draws_and_a_test_survives_pickling(study):
    first, again, other = (bids_isc.isc_test(study[1], n_draws=50, random_seed=seed).p for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).any()
    test = pickle.loads(pickle.dumps(one_sample(20, (100,), n_draws=50, random_seed=1)))
    assert_array_equal(test.finish([test.run(standardize(study[1]))]).p, first)


def test_three_groups_get_an_omnibus_test(study):
    a = study[0]
    found = bids_isc.compare_groups(a[:6], a[6:12], a[14:], test="permutation", n_draws=199, correction="fwe")
    z = np.arctanh([plain.isc(group[..., 0]) for group in (a[:6], a[6:12], a[14:])])
    assert (found.effect[0], found.statistic[0]) == pytest.approx((np.ptp(np.tanh(z)), z.std()), abs=1e-5)
    assert (found.description.sides, found.p[0]) == ("right", 1 / 200)


def test_adjusting_for_the_true_cause_removes_a_bystander_s_effect():
    rng = np.random.default_rng(0)
    bystander = SCORES + rng.normal(0, 0.15, 20)
    data = rng.normal(size=(20, 200, 40)) + (0.3 + 0.5 * SCORES)[:, None, None] * rng.normal(size=(200, 40))
    assert np.mean(bids_isc.covariate_test(data, bystander).p <= 0.05) > 0.9
    assert np.mean(bids_isc.covariate_test(data, bystander, adjust_for=SCORES).p <= 0.05) < 0.15


def test_clusters_find_a_weak_wide_effect_that_the_maximum_misses():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(8, 100, 300))
    data[..., 100:130] += 0.25 * rng.normal(size=(100, 30))
    line = sparse.eye_array(300, k=1)
    found = bids_isc.isc_test(data, correction="cluster-mass", cluster_p=0.05, adjacency=line, n_draws=199)
    passing = np.flatnonzero(found.p_corrected <= 0.05)
    assert len(passing) > 1.5 * np.count_nonzero(found.p_fwe <= 0.05) > 0
    assert 98 <= passing.min() < passing.max() < 132


def test_conversions_give_the_published_example():
    """With 40 participants, a split-half ISC of 0.5 is a pairwise one of 0.05 and a leave-one-out one of 0.18."""
    found = [
        bids_isc.convert_isc(0.5, source="splithalf", target=scale, n_participants=40)
        for scale in ("pairwise", "loo", "snr")
    ]
    assert_allclose(found, [0.05, 0.18, 0.05], atol=0.005)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: bids_isc.isc(a[0]), r"\(participants, time, locations\).*\(100, 20\)"),
        (lambda a: bids_isc.isc(a[:1]), "at least two participants"),
        (lambda a: bids_isc.isc([a[0], a[1, :90]]), r"of one shape; found \(90, 20\), \(100, 20\)"),
        (lambda a: bids_isc.isc(a * 1j), "real numbers"),
        (lambda a: bids_isc.isc(a, estimator="pairs"), "loo, pairwise, splithalf"),
        (
            lambda a: bids_isc.isc_test(a, test="zpf"),
            "Pass test='adjusted-timeshift', 'timeshift', 'phase', 'analytic'",
        ),
        (
            lambda a: bids_isc.isc_test(a, test="ttest", estimator="pairwise"),
            "estimator='loo'; or pass test='adjusted-timeshift', 'timeshift'",
        ),
        (
            lambda a: bids_isc.isc_test(a, test="analytic", summary="median"),
            "summary='mean'; or pass test='adjusted-timeshift', 'timeshift'",
        ),
        (
            lambda a: bids_isc.isc_test(a[:3], test="lme"),
            "at least 4 participants, not 3. Pass test='adjusted-timeshift', 'timeshift'",
        ),
        (lambda a: bids_isc.isc_test(a, n_draws=0), "n_draws"),
        (lambda a: bids_isc.isc_test(a, segments=[50, 40]), "add up to 100"),
        (lambda a: bids_isc.lagged_isc(a, max_lag=2, segments=[110, -10]), "whole numbers of at least 0"),
        (lambda a: bids_isc.isc_test(a, segments=[50.5, 49.5]), "whole numbers"),
        (lambda a: bids_isc.isc(a, random_seed="one"), "random_seed must be"),
        (lambda a: bids_isc.isc_test(a, correction="cluster-mass"), "needs adjacency"),
        (lambda a: bids_isc.compare_conditions(a, a, correction="cluster-mass"), "pass test='signflip'"),
        (lambda a: bids_isc.compare_conditions(a, a[:9]), "use compare_groups"),
        (lambda a: bids_isc.compare_conditions(a, a[..., :9]), "same locations"),
        (lambda a: bids_isc.compare_conditions(a, a[:, :90], test="zpf"), "same length.*Pass test='jackknife'"),
        (lambda a: bids_isc.compare_groups(a, a[:, :90], within_between=True), "needs the same stimulus"),
        (
            lambda a: bids_isc.compare_groups(a, a, test="lme", exchangeability_blocks=[0] * 40),
            "pass test='studentized' or 'permutation'",
        ),
        (lambda a: bids_isc.covariate_test(a, SCORES[:5]), "each of 20 participants"),
        (lambda a: bids_isc.covariate_test(a, np.ones(20)), "not the same for all"),
        (lambda a: bids_isc.covariate_test(a, SCORES, adjust_for=2 * SCORES), "follows from"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_remedy(study, call, message):
    with pytest.raises(ValueError, match=message):
        call(study[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda a: bids_isc.isc_test(a, test="ttest"),
            r"inflated false-positive rate.*up to 1\d\.\d% of locations.*timeshift",
        ),
        (lambda a: bids_isc.compare_conditions(a, a[::-1], test="zpf"), r"up to [5-8]\d\.\d% of locations.*jackknife"),
        (lambda a: bids_isc.compare_conditions(a, a[:, :60]), r"differ much in length \(60 and 100"),
        (
            lambda a: bids_isc.isc_test(a, test="timeshift", segments=[10] * 10, n_draws=9),
            r"segments are short.*up to \d+\.\d%",
        ),
        (
            lambda a: bids_isc.isc_test(a.cumsum(axis=1), test="timeshift", n_draws=9),
            "segments are short for the series' autocorrelation",
        ),
        (
            lambda a: bids_isc.isc_test(a, n_draws=99, correction="bonferroni"),
            "No location can be significant.*max-draws 400",
        ),
        (lambda a: bids_isc.compare_groups(a[:3], a[3:6], correction="fdr"), "only 10 distinct permutations"),
        (lambda a: bids_isc.isc_test(a * (np.arange(100) > 19)[:, None], n_draws=9), "20 time points are zero"),
        (lambda a: bids_isc.isc(np.zeros((300, 50, 12))), "reorder its axes"),
        (lambda a: bids_isc.isc(plain.simulate(8, 100, 200).transpose(1, 2, 0)), "from BrainIAK's order"),
    ],
)
def test_what_may_mislead_is_warned_of(study, call, message):
    with pytest.warns(UserWarning, match=message):
        call(study[1])


def test_on_noise_the_p_of_time_shifts_is_uniform_and_the_default_s_is_a_little_cautious():
    data = plain.simulate(8, 100, 2000, gain=0)
    assert 0.025 < np.mean(bids_isc.isc_test(data, n_draws=199).p <= 0.05) < 0.055
    with pytest.warns(UserWarning, match="On large maps, the time-shift test has an inflated"):
        found = bids_isc.isc_test(data, test="timeshift", n_draws=199)
    assert stats.binomtest(np.count_nonzero(found.p <= 0.05), 2000, 0.05).pvalue > 0.01
    assert stats.kstest(found.p, "uniform").pvalue > 0.01


def test_many_participants_in_few_correlated_regions_are_not_taken_for_another_order():
    data = plain.simulate(100, 200, 8, gain=0.2) + plain.simulate(100, 200, 1, gain=0, seed=1)
    assert bids_isc.isc(data).r.shape == (8,)


def test_a_generator_or_none_seeds_the_draws(study):
    first, again = (bids_isc.isc_test(study[1], n_draws=50, random_seed=np.random.default_rng(1)) for _ in range(2))
    assert_array_equal(first.maxima, again.maxima)
    first, other = (bids_isc.isc_test(study[1], n_draws=50, random_seed=None) for _ in range(2))
    assert (first.maxima != other.maxima).any()
