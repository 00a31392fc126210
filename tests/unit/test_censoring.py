"""Missing data do not change what is estimated: every measure is over the time points that count."""

import itertools

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plain import gapped_correlation as correlation
from plain import mean_of_others, with_gaps
from toy import PLAIN, SHAPE, smooth_signal

import bids_isc
from bids_isc.inference.comparisons.isfc_sums import pseudo_values
from bids_isc.measures import frequency_bands, functional_alignment, pattern_correlation
from bids_isc.measures.clock import Clock
from bids_isc.measures.dissimilarity_matrices import lag_classes, triangles
from bids_isc.measures.estimators import summarize
from bids_isc.measures.series import measured_points, standardize
from bids_isc.measures.sliding_windows import Courses, Windows


def movements(rng, shares, n_times):
    """Censor three volumes in a row, in each participant's share of the time points."""
    moved = rng.random((len(shares), n_times // 3)) < np.array(shares)[:, np.newaxis]
    return np.repeat(moved, 3, axis=1)


@pytest.fixture(params=range(3))
def study(request):
    rng = np.random.default_rng(request.param)
    data = plain.simulate(5, 90, 3, gain=1, seed=request.param)
    return data, movements(rng, rng.uniform(0, 0.45, 5), 90)


def test_isc_is_over_the_time_points_that_count(study):
    data, censored = study
    gapped = with_gaps(data, censored)
    pairs = plain.each_location(lambda z: [correlation(*pair) for pair in itertools.combinations(z, 2)], gapped)
    loo = plain.each_location(lambda z: [correlation(z[i], mean_of_others(z, i)) for i in range(5)], gapped)
    assert_allclose(bids_isc.isc(data, estimator="pairwise", censored=censored).values, pairs, atol=1e-5)
    assert_allclose(bids_isc.isc(data, censored=censored).values, loo, atol=1e-5)
    assert_allclose(bids_isc.isc_test(data, censored=censored, n_draws=9).effect, summarize(loo, "mean"), atol=1e-5)


def test_isfc_is_over_the_time_points_that_count(study):
    data, censored = study
    z = with_gaps(data, censored)
    loo = [correlation(z[i, :, 0], mean_of_others(z[..., 1], i)) for i in range(5)]
    pairs = [correlation(z[i, :, 0], z[j, :, 1]) for i, j in itertools.permutations(range(5), 2)]
    for estimator, values in (("loo", loo), ("pairwise", pairs)):
        result = bids_isc.isfc(data[..., :1], data[..., 1:], estimator=estimator, censored=censored)
        assert result.r[0, 0] == pytest.approx(plain.summary(np.array(values)), abs=1e-5)


def test_isc_in_a_window_is_over_the_time_points_that_count(study):
    data, censored = study
    windows = Windows.sliding(np.arange(90), (90,), censored, 45, 45)
    courses = Courses(np.eye(3, dtype=np.float32), np.zeros((0, 2), int), "loo", "mean")
    present = ~windows.absent[1]
    expected = plain.gapped_isc(data[present, 45:], censored[present, 45:])
    assert_allclose(courses.measure(standardize(data, censored), windows)[1], expected, atol=1e-5)


def test_lagged_isc_is_over_the_time_points_that_count(study):
    data, censored = study
    z = with_gaps(data, censored)[..., 0]
    late = [correlation(z[i, 2:], mean_of_others(z, i)[:-2]) for i in range(5)]
    assert_allclose(bids_isc.lagged_isc(data, max_lag=2, censored=censored).values[:, -1, 0], late, atol=1e-5)
    against_first = bids_isc.lagged_isc(data[1:], max_lag=0, reference=data[:1], censored=[censored[1:], censored[:1]])
    assert_allclose(against_first.values[:, 0, 0], [correlation(own, z[0]) for own in z[1:]], atol=1e-5)


@pytest.mark.parametrize("junk", [np.nan, 0, 1e6])
def test_what_a_censored_time_point_holds_makes_no_difference(study, junk):
    data, censored = study
    spoiled = np.where(censored[..., np.newaxis], junk, data)
    for function in (bids_isc.isc, bids_isc.isfc, bids_isc.spatial_isc):
        assert_array_equal(function(spoiled, censored=censored).r, function(data, censored=censored).r)


def test_a_value_at_its_series_mean_is_not_taken_for_censored():
    data = np.array([[[-1], [0], [1], [0]], [[2], [1], [0], [1]]])
    assert measured_points(standardize(data)).all()
    assert bids_isc.isc(data).r[0] == pytest.approx(-1)


def test_participants_who_share_no_time_point_have_no_correlation_and_spoil_no_test():
    data = plain.simulate(10, 120, 4, gain=1)
    censored = np.zeros((10, 120), bool)
    censored[0, :60] = censored[1, 60:] = True
    values = bids_isc.isc(data, estimator="pairwise", censored=censored).values
    assert np.flatnonzero(np.isnan(values).any(axis=1)).tolist() == [0]
    for test in ("lme", "signflip"):
        assert (bids_isc.isc_test(data, test=test, estimator="pairwise", censored=censored).p < 0.05).all()
    assert_allclose(bids_isc.compare_conditions(data, data, censored=[censored, None]).effect, 0, atol=0.05)


def _band_isc(block, clock):
    return summarize(frequency_bands.band_pairs(block, clock, (0.04, 0.1)).values, "mean")


def _dissimilarity(block, clock):
    return pattern_correlation.vector_values(triangles(block, lag_classes(clock), clock.drifts(0))[0], "pairwise")


def _aligned(block, clock):
    return pattern_correlation.vector_values(
        functional_alignment.aligned(block, *functional_alignment.folds(clock, 0.01), 3)[0], "pairwise"
    )


def _windows(estimator):
    def measure(block, clock):
        windows = Windows.sliding(np.arange(300), clock.segments, ~measured_points(block), 60, 30)
        courses = Courses(np.ones((block.shape[2], 1), np.float32), np.array([[0, 0]]), estimator, "mean")
        return courses.measure(block, windows)[:, 0]

    return measure


MEASURES = {
    "band": _band_isc,
    "synchrony": lambda block, clock: frequency_bands.synchrony_series(block, clock, (0.04, 0.07)),
    "spatial": lambda block, _: pattern_correlation.from_products(
        pattern_correlation.products_over_time(pattern_correlation.centred(block)), "pairwise"
    ),
    "spatiotemporal": lambda block, _: pattern_correlation.vector_values(
        pattern_correlation.trajectories(block), "pairwise"
    ),
    "spatiotemporal, loo": lambda block, _: pattern_correlation.vector_values(
        pattern_correlation.trajectories(block), "loo"
    ),
    "dissimilarity": _dissimilarity,
    "held out": _aligned,
    "windows, pairwise": _windows("pairwise"),
    "windows, loo": _windows("loo"),
    "ISFC's pseudo-values": lambda block, _: pseudo_values(block, block)[:, :: block.shape[2] + 1],
}


@pytest.mark.parametrize("name", MEASURES)
def test_censoring_a_quarter_leaves_each_measure_where_it_was(name):
    """With zeros in their place, these would fall by about a quarter."""
    data = plain.simulate(16, 300, 40, gain=0.7)
    censored = movements(np.random.default_rng(1), [0.25] * 16, 300)
    clock = Clock.regular((300,), 2.0)
    whole, gapped = (np.nanmean(MEASURES[name](standardize(data, mask), clock)) for mask in (None, censored))
    assert gapped == pytest.approx(whole, rel=0.05)


def test_lacking_points_leaves_spatial_isc_where_it_was():
    data = plain.simulate(8, 200, 60, gain=0.7)
    holes = np.random.default_rng(0).random((8, 1, 60)) < 0.3
    whole, gapped = (bids_isc.spatial_isc(one).r.mean() for one in (data, np.where(holes, np.nan, data)))
    assert gapped == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "pairwise"}, {"test": "jackknife"}, {"test": "lme"}, {"within_between": True}],
    ids=str,
)
def test_groups_that_differ_only_in_censoring_do_not_differ(options):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20, 150, 600)) + 0.6 * rng.normal(size=(150, 600))
    censored = movements(rng, [0.02] * 10 + [0.25] * 10, 150)
    result = bids_isc.compare_groups(data[:10], data[10:], censored=censored, n_draws=199, **options)
    assert abs(result.effect.mean()) < 0.006
    assert np.mean(result.p <= 0.05) < 0.08


def test_a_score_that_goes_with_censoring_alone_is_unrelated_to_isc():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20, 150, 600)) + 0.6 * rng.normal(size=(150, 600))
    shares = np.linspace(0, 0.3, 20)
    result = bids_isc.covariate_test(data, shares, censored=movements(rng, shares, 150))
    assert abs(np.mean(result.effect > 0) - 0.5) < 0.1


def test_time_points_that_most_have_censored_do_not_inflate_the_time_shift():
    censored = np.tile(np.arange(120) % 2 == 0, (8, 1))
    result = bids_isc.isc_test(plain.simulate(8, 120, 1000, gain=0), censored=censored, n_draws=99)
    assert np.mean(result.p <= 0.05) < 0.07


def test_the_command_s_maps_are_over_the_volumes_that_count(toy):
    rng = np.random.default_rng(0)
    censored = movements(rng, [0, 0.1, 0.3, 0.3], 90)
    censored[:, 0] = False
    for number, moved in enumerate(censored, 1):
        motion = {"framewise_displacement": np.where(moved, 0.9, 0.1)}
        toy.add(f"sub-{number:02d}_task-story", smooth_signal(90), confounds=motion)
    toy.participant(*PLAIN, "--fd-threshold", 0.5)
    toy.group("--test", "none")
    data = np.array([toy.cleaned(f"sub-{number:02d}_task-story")[0, 0, 0] for number in range(1, 5)])
    kept = censored.mean(axis=0) <= 0.5
    z = with_gaps(data[:, kept, np.newaxis], censored[:, kept])[..., 0]
    loo = np.array([correlation(z[i], mean_of_others(z, i)) for i in range(4)])
    assert toy.map()[0, 0, 0] == pytest.approx(plain.summary(loo), abs=1e-4)
    assert toy.map(start="sub-03/")[0, 0, 0] == pytest.approx(loo[2], abs=1e-4)


def test_a_location_that_is_flat_in_one_segment_is_missing_for_that_participant(toy):
    events = {"onset": [0, 60], "duration": [60, 60], "trial_type": ["a", "b"]}
    for number in range(1, 6):
        bold = 1000 + toy.rng.normal(size=(*SHAPE, 60)) + smooth_signal(60)
        if number == 1:
            bold[0, 0, 0, 30:] = 1000
        toy.add(f"sub-{number:02d}_task-story", bold, events=events)
    toy.participant(*PLAIN, "--trial-type", "a", "b")
    toy.group("--test", "none")
    assert (toy.map("n")[0, 0, 0], toy.map("n")[1, 0, 0]) == (4, 5)


@pytest.mark.parametrize(
    ("censored", "message"),
    [(np.zeros((5, 80), bool), r"shape \(participants, time\)"), (np.full((5, 90), 2), "booleans"), (True, "single")],
)
def test_a_mask_that_does_not_fit_is_refused(censored, message):
    with pytest.raises(ValueError, match=message):
        bids_isc.isc(plain.simulate(5, 90, 3), censored=censored)
