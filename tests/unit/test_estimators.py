"""The estimators against plain float64, theory and BrainIAK."""

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, stats
from toy import DATA, needs_data

from bids_isc.measures import signal_to_noise
from bids_isc.measures.estimators import ESTIMATORS, SUMMARIES, estimate, halves, pair_values, square, summarize
from bids_isc.measures.series import presence, standardize


def with_gaps(participants=7, times=51, locations=19):
    data = plain.simulate(participants, times, locations)
    data[0, :, 1] = data[2:, :, 2] = data[1:, :, 3] = data[:, :, 4] = np.nan
    return data


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int16])
def test_standardising_keeps_its_precision_on_a_large_baseline(kind):
    raw = (10_000 + 3 * plain.simulate(5, 400, 9)).astype(kind)
    expected = stats.zscore(raw.astype(float), axis=1) / np.sqrt(400)
    assert_allclose(standardize(raw), expected, atol=1e-7)
    found = estimate(standardize(raw), estimator="loo", summary="mean")
    assert_allclose(found.values, plain.each_location(plain.loo, raw.astype(float)), atol=1e-6)


@pytest.mark.parametrize("value", [0, 0.1, 12345.678, np.nan, np.inf])
def test_constant_and_non_finite_series_are_missing(value):
    data = plain.simulate(3, 30, 2)
    data[1, slice(None) if np.isfinite(value) else 7, 0] = value
    data[2, :3, 1], data[2, 3:, 1] = (0, 1, -1), 0  # begins with its mean, and is not missing
    block = standardize(data)
    assert not block[1, :, 0].any()
    assert_array_equal(presence(block), [[True, True], [False, True], [True, True]])


@pytest.mark.parametrize("summary", SUMMARIES)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_estimates_equal_plain_ones_also_where_participants_are_missing(estimator, summary):
    data = with_gaps()
    found = estimate(standardize(data), estimator=estimator, summary=summary)
    measure = {"loo": plain.loo, "pairwise": plain.pairwise}.get(estimator, lambda x: plain.splithalf(x, halves(7, 0)))
    values = plain.each_location(measure, data)
    assert_allclose(found.values, values, atol=1e-6)
    assert_allclose(found.r, [plain.summary(column, summary) for column in values.T], atol=1e-6)
    assert list(found.n[:5]) == [7, 6, 2, 1, 0]


def test_the_matrix_holds_the_correlations_and_zeros_for_the_missing():
    data = with_gaps()
    block, expected = standardize(data), np.nan_to_num(plain.each_location(np.corrcoef, data))
    assert_allclose(square(pair_values(block), presence(block)), expected, atol=1e-6)


def test_a_result_does_not_depend_on_its_neighbours_in_the_block():
    block = standardize(with_gaps(locations=40))
    for estimator in ("loo", "pairwise"):
        whole, part = (estimate(one, estimator=estimator, summary="mean").r for one in (block, block[..., 5:26]))
        assert_array_equal(whole[5:26], part)


def test_the_fisher_mean_survives_many_perfect_correlations():
    values = np.tile(np.float32([[1, -1, 0.999, 0.3]]), (500, 1))
    assert_allclose(summarize(values, "mean"), [1, -1, 0.999, 0.3], atol=1e-6)


@pytest.mark.parametrize(("n", "count"), [(2, 1), (3, 3), (8, 35)])
def test_a_small_group_is_split_in_every_way_once(n, count):
    splits = halves(n, 0)
    assert splits.shape == (count, n)
    assert (splits.sum(axis=1) == n // 2).all()
    assert len({frozenset([tuple(row), tuple(~row)]) for row in splits}) == count


@pytest.mark.parametrize("n", [9, 30])
def test_a_large_group_is_split_a_hundred_times_at_random(n):
    splits = halves(n, 0)
    assert splits.shape == (100, n)
    assert (splits.sum(axis=1) == n // 2).all()
    assert stats.chisquare(splits.sum(axis=0)).pvalue > 0.01
    assert (splits != halves(n, 1)).any()


@needs_data
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("estimator", ["loo", "pairwise"])
def test_real_listeners_give_what_brainiak_gives(estimator):
    peer = pytest.importorskip("brainiak.isc")
    data = stats.zscore(np.array(list(io.loadmat(DATA / "data/story/weights.mat")["weights"].ravel()), float), axis=1)
    assert data.shape == (36, 300, 100)
    values = peer.isc(data.transpose(1, 2, 0), pairwise=estimator == "pairwise")
    for summary in SUMMARIES:
        found = estimate(standardize(data), estimator=estimator, summary=summary)
        assert_allclose(found.values, values, atol=1e-5)
        assert_allclose(found.r, peer.compute_summary_statistic(values, summary, axis=0), atol=1e-5)


@pytest.mark.parametrize(("n", "snr"), [(40, 1), (7, 0.2)])
def test_each_estimator_is_what_the_signal_to_noise_ratio_predicts(n, snr):
    """The first case is figure 2 of Nastase et al. (2019): pairwise ISC is 0.5, and leave-one-out nears 0.71."""
    rng = np.random.default_rng(0)
    block = standardize(rng.normal(size=(n, 1000, 40)) + np.sqrt(snr) * rng.normal(size=(1000, 40)))
    for estimator in ESTIMATORS:
        expected = signal_to_noise.from_pairwise(snr / (1 + snr), estimator, n)
        assert estimate(block, estimator=estimator, summary="mean").r.mean() == pytest.approx(expected, abs=0.008)
    assert signal_to_noise.from_pairwise(0.5, "loo", 10**6) == pytest.approx(np.sqrt(0.5), abs=1e-5)


@pytest.mark.parametrize("scale", signal_to_noise.SCALES)
def test_conversions_come_back_to_where_they_started(scale):
    rng = np.random.default_rng(0)
    n = rng.integers(2, 200, 500)
    r = rng.uniform(-0.99 / (n - 1), 0.99)
    assert_allclose(signal_to_noise.to_pairwise(signal_to_noise.from_pairwise(r, scale, n), scale, n), r, atol=1e-9)


def test_the_forecast_is_the_agreement_of_two_groups_of_that_size():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(24, 20_000)) + 0.4 * rng.normal(size=20_000)
    r = plain.isc(data[:6], "pairwise")
    agreement = plain.correlation(data[:12].mean(axis=0), data[12:].mean(axis=0))
    assert signal_to_noise.mean_reliability(r, 12) == pytest.approx(agreement, abs=0.015)
    needed = signal_to_noise.size_for_reliability(r, 0.8)
    assert signal_to_noise.mean_reliability(r, needed - 1) < 0.8 <= signal_to_noise.mean_reliability(r, needed)
    assert signal_to_noise.size_for_reliability(-0.1, 0.8) == np.inf


def test_isc_between_groups_is_freed_of_their_noise():
    rng = np.random.default_rng(0)
    first, other = rng.normal(size=(2, 3000, 30))
    second = 0.6 * first + 0.8 * other
    data = np.concatenate([first + rng.normal(size=(8, 3000, 30)), second + 3 * rng.normal(size=(8, 3000, 30))])
    measured, corrected = signal_to_noise.between_groups(standardize(data), np.arange(16) < 8)
    assert measured.mean() == pytest.approx(0.6 / np.sqrt(2 * 10), abs=0.005)
    assert corrected.mean() == pytest.approx(0.6, abs=0.01)
    a, b, c, d = (plain.group_mean(half) for half in np.split(data[..., 0], 4))
    across = np.mean([plain.correlation(x, y) for x in (a, b) for y in (c, d)])
    assert corrected[0] == pytest.approx(across / np.sqrt(plain.correlation(a, b) * plain.correlation(c, d)), abs=0.02)
