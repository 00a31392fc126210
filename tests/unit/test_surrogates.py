"""The fast nulls against the plain ones, and the draws themselves."""

import itertools
import math
import pickle
from functools import partial

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from shorthands import one_sample

from bids_isc.inference.comparisons import resampling
from bids_isc.inference.comparisons.permutation import permute
from bids_isc.inference.measure import Measure
from bids_isc.inference.nulls import spectral, timeshift
from bids_isc.inference.nulls.moving_blocks import resampled_isc
from bids_isc.inference.nulls.phase import randomized_isc
from bids_isc.inference.nulls.surrogates import MovingBlocks, Phases, TimeShifts, surrogate_statistics
from bids_isc.inference.temporal_measure import TemporalISC
from bids_isc.measures.estimators import ESTIMATORS, SUMMARIES, estimate, halves
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import segment_slices, standardize

SEGMENTS = (21, 2, 14, 7)


@pytest.fixture(scope="module")
def data():
    data = plain.simulate(11, sum(SEGMENTS), 19)
    data[0, :, 1] = data[2:, :, 2] = data[1:, :, 3] = np.nan
    return data


def group_isc(block, estimator="loo", summary="mean"):
    return estimate(block, estimator=estimator, summary=summary).r


@pytest.mark.parametrize(
    ("estimator", "direct"), [("loo", True), ("loo", False), ("pairwise", False), ("splithalf", False)]
)
def test_time_shifts_equal_rolling_each_series_and_computing_again(data, estimator, direct, monkeypatch):
    monkeypatch.setattr(timeshift, "_direct_is_faster", lambda *_: direct)
    shifts, some = TimeShifts(5, SEGMENTS, 5, 0), data[:5, :, :4]
    table = timeshift.shifted_isc(standardize(some), surrogates=shifts, estimator=estimator, summary="mean")
    for row, starts in zip(table, shifts.shifts(slice(0, 6)), strict=True):
        expected = [
            plain.isc(plain.shifted(x, SEGMENTS, starts), estimator, splits=halves(5, 0))
            for x in some.transpose(2, 0, 1)
        ]
        assert_allclose(row, expected, atol=2e-6)


@pytest.mark.parametrize("summary", SUMMARIES)
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("fast", "surrogates"),
    [
        (timeshift.shifted_isc, TimeShifts(11, SEGMENTS, 35, 0)),
        (randomized_isc, Phases(11, SEGMENTS, 35, 0)),
        (resampled_isc, MovingBlocks(11, SEGMENTS, 35, 0, 5)),
    ],
)
def test_fast_nulls_equal_the_statistic_of_surrogate_data(data, fast, surrogates, estimator, summary):
    block = standardize(data)
    statistic = partial(group_isc, estimator=estimator, summary=summary)
    table = fast(block, surrogates=surrogates, estimator=estimator, summary=summary)
    assert_allclose(table, surrogate_statistics(block, surrogates=surrogates, statistic=statistic), atol=3e-6)
    assert_allclose(table[0], statistic(block), atol=3e-6)


@pytest.mark.parametrize("kind", [TimeShifts, Phases])
def test_surrogates_keep_each_segment_s_spectrum_and_the_correlations_among_locations(kind):
    block = standardize(plain.simulate(3, sum(SEGMENTS), 4))
    first, *draws = kind(3, SEGMENTS, 20, 0).apply(block)
    assert_allclose(first, block, atol=1e-6)
    assert len(draws) == 20
    for altered in draws:
        assert np.abs(altered - block).max() > 0.1
        assert_allclose(altered.transpose(0, 2, 1) @ altered, block.transpose(0, 2, 1) @ block, atol=1e-5)
        for part in segment_slices(SEGMENTS):
            assert_allclose(*(np.abs(np.fft.rfft(one[:, part], axis=1)) for one in (altered, block)), atol=1e-5)


def test_moving_blocks_are_stretches_of_their_own_segment():
    times = MovingBlocks(3, (20, 13), 15, 0, 5).times(0)[1:]
    for part, length in zip(segment_slices((20, 13)), (20, 13), strict=True):
        own = times[..., part] - part.start
        assert set(own.ravel()) == set(range(length))
        assert ((np.diff(own) % length == 1) | (np.arange(1, length) % 5 == 0)).all()


def test_any_stretch_of_shifts_is_the_same_whoever_asks():
    shifts = TimeShifts(4, (30, 9), 1000, 5)
    assert_array_equal(shifts.shifts(slice(250, 700)), shifts.shifts(slice(0, 1001))[250:700])


def test_few_shifts_are_enumerated_and_give_the_exact_p():
    data = plain.simulate(3, 12, 2, gain=1)
    test = one_sample(3, (12,), test="timeshift")
    found = test.finish([test.run(standardize(data))])
    assert (found.description.n_draws, found.description.exact) == (143, True)
    for v, series in enumerate(data.transpose(2, 0, 1)):
        null = np.array([plain.isc(plain.shifted(series, (12,), [(0, *by)])) for by in np.ndindex(12, 12)])
        assert found.p[v] == pytest.approx(np.mean(null >= null[0]))


def test_a_measure_that_only_has_pairs_is_ranked_among_its_own_surrogates(data):
    class Plain(Measure):
        key = "isc"
        name = "ISC"

        def pairs(self, chunk):
            return Pairs.of_series(chunk)

    block = standardize(data)
    fast, generic = (
        one_sample(11, SEGMENTS, measure=measure, test="timeshift", n_draws=60) for measure in (TemporalISC(), Plain())
    )
    fast, generic = (test.finish([test.run(block)]) for test in (fast, generic))
    assert_allclose(generic.effect, fast.effect, atol=1e-6)
    assert_array_equal(generic.p, fast.p)


def test_the_pooled_null_ranks_each_location_among_the_draws_of_all():
    block = standardize(plain.simulate(6, 60, 24, gain=0.2))
    test = pickle.loads(
        pickle.dumps(one_sample(6, (60,), test="pooled", n_locations=24, measure=TemporalISC(pooled_draws=48_000)))
    )
    found = test.finish([test.run(block[..., :10]), test.run(block[..., 10:])])
    table = timeshift.shifted_isc(block, surrogates=TimeShifts(6, (60,), 2000, 0), estimator="loo", summary="mean")
    expected = (1 + (table[1:].reshape(-1, 1) >= table[0]).sum(axis=0)) / 48_001
    assert found.description.n_draws == 48_000
    assert (found.p >= expected).all()
    assert_allclose(found.p, expected, rtol=0.01)
    assert one_sample(6, (60,), test="pooled", n_locations=1000).description.n_draws == 10_000_000


@pytest.mark.parametrize("segments", [(61,), (6, 6, 8, 10)])
def test_the_analytic_test_has_the_moments_and_the_tail_of_phase_randomisation(segments):
    parts = [standardize(plain.simulate(6, n, 3, gain=0.35, seed=seed)) for seed, n in enumerate(segments)]
    block = standardize(np.hstack(parts))
    draws = itertools.islice(Phases(6, segments, 6000, 0).apply(block[..., :1]), 1, None)
    null = np.array([np.square(one.sum(axis=0)).sum() - 6 for one in draws], float)
    total, variance, third, _ = spectral._moments(block, segments)
    assert variance[0] == pytest.approx(null.var(), rel=0.05)
    assert third[0] / variance[0] ** 1.5 == pytest.approx(stats.skew(null), abs=0.1)
    score, p = spectral.analytic(block, segments=segments)
    assert p[0] == pytest.approx(np.mean(null >= total[0]), abs=0.012)
    assert_allclose(p, stats.pearson3.sf(score, third / variance**1.5), rtol=1e-6)


def test_effective_degrees_of_freedom_follow_bartlett_s_formula():
    block = standardize(plain.simulate(2, 4000, 8, gain=0.1, autocorrelation=0.7))
    r, df = group_isc(block, "pairwise"), 4000 * (1 - 0.7**2) / (1 + 0.7**2)
    z = stats.norm.isf(spectral.effective_df(block, segments=(4000,))[1])
    assert_allclose(z, r * np.sqrt(df / (1 - r**2)), rtol=0.06)


@pytest.mark.parametrize("summary", SUMMARIES)
@pytest.mark.parametrize("estimator", ["loo", "pairwise"])
def test_bootstrap_and_sign_flips_equal_plain_ones(data, estimator, summary):
    some, how = data[:6, :, :4], {"estimator": estimator, "summary": summary}
    counts, signs = resampling.bootstrap_counts(6, 12, 0), resampling.random_signs(6, 12, 0)[0]
    block = standardize(some)
    resampled = resampling.bootstrap(estimate(block, **how).values, counts=counts, **how)
    flipped = resampling.sign_flips(estimate(block, **how).values, signs=signs, **how)
    for v, series in enumerate(some.transpose(2, 0, 1)):
        values, matrix = plain.loo(series), np.corrcoef(series)
        for draw in range(1, 13):
            chosen = np.repeat(np.arange(6), counts[draw])
            drawn, signed = values[chosen], values * signs[draw]
            if estimator == "pairwise":
                drawn = np.array([matrix[i, j] for i, j in itertools.combinations(chosen, 2) if i != j])
                signed = (matrix * np.outer(signs[draw], signs[draw]))[np.triu_indices(6, 1)]
            expected = plain.summary(drawn, summary) - plain.isc(series, estimator, summary)
            assert_allclose(
                [resampled[draw, v], flipped[draw, v]], [expected, plain.summary(signed, summary)], atol=2e-6
            )


@pytest.mark.parametrize(("n", "symmetric", "count"), [(4, False, 16), (5, True, 16), (7, False, 101), (70, True, 101)])
def test_signs_are_distinct_and_start_with_the_data(n, symmetric, count):
    signs, n_possible = resampling.random_signs(n, 100, 0, symmetric=symmetric)
    assert (signs[0] == 1).all()
    assert len(np.unique(signs * (signs[:, :1] if symmetric else 1), axis=0)) == len(signs) == count
    assert n_possible == 2 ** (n - symmetric)


def test_permutations_are_distinct_and_all_there_are_if_few():
    labels = np.repeat([0, 1], 4)
    named, unnamed = permute(labels, 1000, 0), permute(labels, 1000, 0, unnamed=True)
    assert (len(np.unique(named.values, axis=0)), named.n_draws, named.n_possible) == (math.comb(8, 4), 69, 70)
    assert len(np.unique(unnamed.values ^ unnamed.values[:, :1], axis=0)) == len(unnamed.values) == 35
    sampled = permute(labels, 60, 0)
    assert (len(np.unique(sampled.values, axis=0)), sampled.n_possible > 61) == (61, True)
    assert_array_equal(sampled.values[0], labels)


def test_permutation_stays_within_mixed_blocks_and_moves_other_blocks_whole():
    labels, blocks = np.array([0, 0, 1, 0, 1, 0, 0, 1, 1, 0, 1]), np.array(list("aaabbccddef"))
    drawn = permute(labels, 1000, 0, blocks)
    assert (len(drawn.values), drawn.n_possible) == (3 * 2 * 2 * 2, 24)
    for row in drawn.values:
        assert (row[:3].sum(), row[3:5].sum(), row[9:].sum()) == (1, 1, 1)
        assert row[5] == row[6] != row[7] == row[8]
    with pytest.raises(ValueError, match="allow no permutation"):
        permute(np.array([0, 0, 0, 1, 1]), 10, 0, np.array(list("aaabb")))
