"""Counts, maxima, corrections and clusters against SciPy and plain computations."""

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats
from shorthands import one_sample
from sklearn.feature_extraction.image import grid_to_graph

from bids_isc.inference import corrections
from bids_isc.inference.estimates import Correction
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.nulls.timeshift import shifted_isc
from bids_isc.inference.procedures import NullAccumulator
from bids_isc.measures.series import standardize


def test_false_discovery_rates_equal_scipy_s_and_skip_what_is_undefined():
    p = np.random.default_rng(0).beta(0.3, 1, 200).round(3)
    gappy = np.insert(p, [0, 50], np.nan)
    for method in ("bh", "by"):
        expected = np.insert(stats.false_discovery_control(p, method=method), [0, 50], np.nan)
        assert_allclose(corrections.fdr(gappy, any_dependence=method == "by"), expected)
    assert_allclose(corrections.bonferroni(gappy), np.minimum(200 * gappy, 1))


def test_ties_count_and_undefined_values_do_not():
    accumulator = NullAccumulator(np.array([0.3, np.nan, -0.5]), 4, "two")
    accumulator.add(np.array([[0.3 - 1e-7, 9, 0.1], [-0.4, 9, np.nan]]))
    accumulator.add(np.array([[0.1, 9, 0.6], [np.nan, 9, np.nan]]))
    found = accumulator.result()
    assert_allclose(found.p, [3 / 4, np.nan, 2 / 3])
    assert_allclose(found.maxima, [0.3, 0.4, 0.6, -np.inf], atol=1e-6)
    assert_allclose(corrections.max_statistic(np.array([0.3, np.nan, 0.5]), found.maxima), [1, np.nan, 2 / 4])


def test_p_and_family_wise_p_are_ranks_in_the_table_of_draws_however_it_is_cut():
    block = standardize(plain.simulate(6, 40, 50, gain=0.3))
    test = one_sample(6, (40,), test="timeshift", n_draws=199)
    table = shifted_isc(block, surrogates=TimeShifts(6, (40,), 199, 0), estimator="loo", summary="mean")
    for cuts in ([], [7, 23]):
        found = test.finish(test.run(part) for part in np.split(block, cuts, axis=2))
        assert_allclose(found.p, (table >= table[0]).mean(axis=0))
        assert_allclose(found.p_fwe, (table.max(axis=1, keepdims=True) >= table[0]).mean(axis=0))
        assert_allclose(found.z[found.p < 1], stats.norm.isf(found.p[found.p < 1]))


@pytest.mark.parametrize("sides", ["right", "two"])
@pytest.mark.parametrize("name", ["cluster-extent", "cluster-mass"])
def test_clusters_equal_those_of_an_image_library(name, sides):
    images = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(100, 12, 12)), (0, 1, 1))
    images[0, 2:5, 2:8] += 1
    images[0, 5:8, 2:8] -= 1
    parts = [corrections.excursions(part, 0.04, sides) for part in np.split(images.reshape(100, -1), [50], axis=1)]
    found = corrections.cluster_p(corrections.join(parts, [50, 94]), 99, grid_to_graph(12, 12), name)

    def sizes(image):
        out = np.zeros(image.shape)
        for signed in (image, -image) if sides == "two" else (image,):
            numbers, count = ndimage.label(signed > stats.norm.isf(0.02 if sides == "two" else 0.04))
            weights = signed if name == "cluster-mass" else np.ones(image.shape)
            out += np.r_[0, ndimage.sum_labels(weights, numbers, range(1, count + 1))][numbers]
        return out.ravel()

    table = np.array([sizes(image) for image in stats.zscore(images)])
    assert_allclose(found, (table.max(axis=1, keepdims=True) >= table[0]).mean(axis=0))
    assert found.min() <= 0.05


def test_cluster_mass_holds_its_family_wise_rate_on_smooth_noise():
    rng, adjacency, rejected = np.random.default_rng(0), grid_to_graph(8, 8), []
    for seed in range(120):
        noise = ndimage.gaussian_filter(rng.normal(size=(6, 40, 8, 8)), (0, 0.7, 1, 1))
        test = one_sample(
            6,
            (40,),
            test="timeshift",
            n_draws=19,
            random_seed=seed,
            correction=Correction("cluster-mass", cluster_p=0.02),
        )
        found = test.finish([test.run(standardize(noise.reshape(6, 40, 64)))], adjacency=adjacency)
        rejected.append(found.p_corrected.min() <= 0.1)
    assert stats.binomtest(sum(rejected), 120, 0.1).pvalue > 0.01


def test_a_correction_changes_nothing_but_the_corrected_p():
    block = standardize(plain.simulate(6, 40, 30, gain=0.4))
    found = {}
    for name in ("none", "fdr", "fdr-by", "fwe", "bonferroni"):
        test = one_sample(6, (40,), correction=Correction(name))
        found[name] = test.finish([test.run(block)])
        assert_array_equal([found[name].p_fdr, found[name].p_fwe], [found["none"].p_fdr, found["none"].p_fwe])
    plain_one = found["none"]
    expected = [plain_one.p, plain_one.p_fdr, stats.false_discovery_control(plain_one.p, method="by"), plain_one.p_fwe]
    assert_allclose([one.p_corrected for one in found.values()], [*expected, np.minimum(30 * plain_one.p, 1)])
