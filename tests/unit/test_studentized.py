"""The studentised tests against plain float64 loops, and when they replace a default."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

import bids_isc
from bids_isc.analyses.lag import LaggedISC
from bids_isc.analyses.spatial.spatial_measures import SpatialISC
from bids_isc.cautions import Code
from bids_isc.execution.executor import Executor
from bids_isc.inference import calibration
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.comparisons import between_groups, studentized
from bids_isc.inference.comparisons.permutation import permute
from bids_isc.inference.designs import OneSample
from bids_isc.inference.engine import Plan, run_test
from bids_isc.inference.estimates import Correction, TestOptions
from bids_isc.inference.nulls import whitened
from bids_isc.inference.temporal_measure import TemporalISC
from bids_isc.inference.units import Arrays, Series
from bids_isc.measures.clock import Clock
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import standardize


def shared_response(n_participants, n_times=60, n_locations=3, memory=0):
    generator = np.random.default_rng(0)
    gains = generator.uniform(0.2, 1.5, (n_participants, 1, n_locations))
    data = generator.normal(size=(n_participants, n_times, n_locations)) + gains * generator.normal(size=(n_times, 1))
    return signal.lfilter([1], [1, -memory], data, axis=1)


def pair_z(series):
    return np.arctanh(np.corrcoef(series)[np.triu_indices(len(series), 1)])


def test_the_sign_flip_is_the_exact_test_of_the_studentised_sum():
    data = shared_response(7) + 4 * np.random.default_rng(1).normal(size=(7, 60, 3))
    result = bids_isc.isc_test(data, test="studentized")
    for location in range(3):
        sums = []
        for signs in itertools.product([1, -1], repeat=7):
            z = pair_z(data[..., location] * np.array(signs)[:, np.newaxis])
            sums.append(z.sum() / np.linalg.norm(z))
        assert result.statistic[location] == pytest.approx(sums[0], abs=1e-4)
        assert result.p[location] == pytest.approx(np.mean(np.array(sums) >= sums[0] - 1e-9))


def mean_and_variance(series):
    z = pair_z(series)
    without = [pair_z(np.delete(series, left_out, axis=0)).mean() for left_out in range(len(series))]
    of_independent_pairs = z.var() / len(z)
    return z.mean(), max((len(series) - 1) * np.var(without) - of_independent_pairs, of_independent_pairs)


@pytest.mark.parametrize("sizes", [(5, 8), (7, 4), (4, 5, 6)])
def test_every_permutation_equals_deleting_participants_one_by_one(sizes):
    data = shared_response(sum(sizes))
    data[1, :, 0] = 0
    labels = permute(np.repeat(np.arange(len(sizes), dtype=np.int16), sizes), 5, 0).values
    table = studentized.permuted_groups(Pairs.of_series(standardize(data)), labels=labels, centre=False)
    for (draw, location), statistic in np.ndenumerate(table):
        present = data[..., location].any(axis=1)
        members = [data[present & (labels[draw] == group), :, location] for group in range(len(sizes))]
        mean, variance = np.transpose([mean_and_variance(series) for series in members])
        expected = between_groups.welch(mean, variance, np.array([len(series) - 1 for series in members]))[0]
        assert statistic == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_groups_are_studentised_unless_they_have_no_jackknife_or_a_test_is_named():
    data = shared_response(10)

    def name(split, **options):
        return bids_isc.compare_groups(data[:split], data[split:], n_draws=19, **options).description.name

    assert name(5) == "studentized"
    assert name(2) == name(5, summary="median") == name(5, test="permutation") == "permutation"


def test_flipped_lags_equal_a_search_in_the_flipped_series():
    chunk = standardize(shared_response(4, 30))
    flips = whitened.SignFlips(4, (18, 12), 7, 0)
    expected = np.zeros((8, 3))
    for (draw, signs), participant, location in itertools.product(enumerate(flips.signs), range(4), range(3)):
        series = chunk[..., location] * signs[:, np.newaxis]
        others = series.sum(axis=0) - series[participant]
        parts = (slice(0, 18), slice(18, 30))
        by_lag = sum(np.correlate(np.pad(others[part], 2), series[participant, part]) for part in parts)
        expected[draw, location] += by_lag.max()
    assert_allclose(whitened._flipped_best_lags(chunk, flips, 2), expected, atol=1e-5)


def test_both_kinds_of_terms_of_events_add_up_to_the_same_statistic():
    first, second = np.random.default_rng(0).normal(size=(2, 5, 12, 8)).astype(np.float32)
    cosines, components = (
        whitened.pattern_terms(first, second, whitened.CosineFlips(1, (12,), 9, 0, principal))
        for principal in (False, True)
    )
    assert components.sum() == pytest.approx(cosines.sum(), abs=1e-4)
    assert not np.allclose(components, cosines, atol=0.01)


def infer(measure, data, segments, test=None):
    options = TestOptions(test=test, n_draws=19)
    plan = Plan(measure, OneSample((len(data),), segments), Series(data.shape[2], 16), options)
    return run_test(plan, [Arrays.uncensored(data)], Executor.in_memory()).inference


@pytest.mark.parametrize(
    ("n_participants", "segments", "memory", "expected"),
    [
        (8, (200,), 0.3, "adjusted-timeshift"),
        (8, (200,), 0.8, "studentized"),
        (8, (20,) * 10, 0, "studentized"),
        (8, (180, 20), 0, "adjusted-timeshift"),
        (7, (20,) * 10, 0, "adjusted-timeshift"),
    ],
)
def test_the_default_gives_way_in_short_segments_and_says_so(n_participants, segments, memory, expected):
    data = shared_response(n_participants, 200, memory=memory)
    measure = TemporalISC()
    chosen = infer(measure, data, segments)
    assert chosen.description.name == expected
    codes = [caution.code for caution in chosen.description.cautions]
    assert (Code.TEST_REPLACED in codes) == (expected == "studentized")
    assert_array_equal(chosen.p, infer(measure, data, segments, expected).p)
    assert infer(measure, data, segments, "timeshift").description.name == "timeshift"


@pytest.mark.parametrize(("n_participants", "expected"), [(11, "timeshift"), (12, "studentized")])
def test_lags_take_the_exact_test_where_there_are_enough_participants_and_warn_otherwise(n_participants, expected):
    options = TestOptions(correction=Correction("fwe"))
    plan = Plan(LaggedISC(Clock.regular((200,), 2), 2), OneSample((n_participants,), (200,)), Series(1, 1), options)
    assert plan.test.description.name == expected
    is_warned = Code.INFLATED_ERROR_RATE in [caution.code for caution in plan.test.description.cautions]
    assert is_warned == bool(plan.fallback) == (expected == "timeshift")


def test_time_shifts_that_are_not_replaced_warn_of_slow_filtered_series():
    def warns(n_participants, memory, test):
        data = shared_response(n_participants, 200, memory=memory)
        description = infer(TemporalISC(filtered=True), data, (200,), test).description
        return calibration.SLOW_AND_FILTERED in description.cautions

    assert warns(6, 0.8, "timeshift")
    assert not warns(6, 0.8, None)
    assert warns(8, 0.8, "timeshift")
    assert not warns(8, 0.8, None)
    assert not warns(6, 0.3, "timeshift")


def test_other_measures_refuse_the_sign_flip():
    with pytest.raises(DesignError, match="timeshift"):
        _ = Plan(SpatialISC(), OneSample((8,), (50,)), Series(1, 1), TestOptions(test="studentized")).test


@pytest.mark.parametrize("length", [60, 100, 200, 300, 600])
@pytest.mark.parametrize("memory", [0, 0.3, 0.5, 0.7, 0.8, 0.9])
def test_the_rule_follows_the_exact_variance_of_filtered_series(length, memory):
    drifts = Clock.regular((length,), 2).drifts(1 / 128)
    residual = np.eye(length) - drifts @ drifts.T
    covariance = residual @ linalg.toeplitz(memory ** np.arange(length)) @ residual
    times = np.arange(length)
    shifted = covariance[times[:, np.newaxis], (times[:, np.newaxis] + times) % length].mean(axis=0)
    excess = np.square(covariance).sum() / (length * np.square(shifted).sum()) - 1
    lag_one = np.trace(covariance, 1) / np.trace(covariance)
    if calibration.have_few_independent_points((length,), np.array([lag_one])):
        assert excess > 0.045
    else:
        assert excess < 0.065
