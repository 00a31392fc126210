"""Threshold-free cluster enhancement, against nilearn, theory, and itself under other divisions of the work."""

import numpy as np
import pytest
from nilearn.mass_univariate._utils import calculate_tfce
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, sparse
from sklearn.feature_extraction.image import grid_to_graph

import bids_isc
from bids_isc.api import running
from bids_isc.inference import tfce


@pytest.mark.parametrize("sides", ["right", "two"])
def test_scores_equal_nilearns(sides):
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(9, 8, 7)), 1)
    image /= image.std()
    step = (np.abs(image) if sides == "two" else image).max() / 1000
    faces = ndimage.generate_binary_structure(3, 1)
    expected = calculate_tfce(image[..., np.newaxis], faces, dh=step, two_sided_test=sides == "two")
    scores = tfce.enhance(image.ravel(), tfce.neighbours_of(grid_to_graph(*image.shape)), sides)
    assert_allclose(scores, np.abs(expected.ravel()) * step, rtol=0.01, atol=0.01)


def test_a_plateau_with_a_peak_has_its_closed_form_on_any_graph():
    ring = sparse.csr_array(np.roll(np.eye(8), 1, axis=1))  # each link is given in one direction only
    scores = tfce.enhance(np.array([2, 3, 2, -1, 0, np.nan, 0, 2]), tfce.neighbours_of(ring), "two")
    plateau = np.sqrt(4) * 2**3 / 3
    assert_allclose(scores, [plateau, plateau + (3**3 - 2**3) / 3, plateau, 1 / 3, 0, 0, 0, plateau])


@pytest.fixture(scope="module")
def patch():
    """Twelve participants who share a weak response in the first 30 of 100 locations, and one empty location."""
    generator = np.random.default_rng(0)
    data = generator.normal(size=(12, 120, 100))
    data[..., :30] += 0.18 * generator.normal(size=(120, 30))
    data[..., -1] = 0
    return data


def test_it_finds_more_of_a_wide_weak_effect_than_the_max_statistic(patch):
    result = bids_isc.isc_test(patch, correction="tfce", adjacency=grid_to_graph(10, 10), n_draws=199)
    significant = result.p_corrected <= 0.05
    assert significant[:30].sum() > (result.p_fwe[:30] <= 0.05).sum() + 5
    assert not significant[40:].any()
    assert_array_equal(np.isnan(result.p_corrected), np.isnan(result.p))


def test_p_is_the_same_on_disk_in_small_pieces_and_on_several_threads(patch, monkeypatch):
    options = {"correction": "tfce", "adjacency": grid_to_graph(10, 10), "n_draws": 99}
    whole = bids_isc.isc_test(patch, nprocs=1, **options)
    monkeypatch.setattr(running, "_CHUNK_NUMBERS", 1)
    monkeypatch.setattr(tfce, "_NUMBERS_PER_TASK", 700)
    monkeypatch.setattr(tfce, "_MOST_BYTES_IN_MEMORY", 0)
    assert_array_equal(bids_isc.isc_test(patch, nprocs=2, **options).p_corrected, whole.p_corrected)


def test_the_terms_of_a_model_take_it():
    generator = np.random.default_rng(1)
    data = generator.normal(size=(20, 100, 36))
    data[10:, :, :12] += 0.7 * generator.normal(size=(100, 12))
    participants = {"group": ["a"] * 10 + ["b"] * 10}
    options = {"correction": "tfce", "adjacency": grid_to_graph(6, 6), "n_draws": 99}
    result = bids_isc.isc_model(data, "group", participants=participants, **options)["group"]
    assert_array_equal(np.flatnonzero(result.p_corrected <= 0.05), np.arange(12))


def test_it_needs_neighbours_and_draws(patch):
    with pytest.raises(ValueError, match="needs adjacency"):
        bids_isc.isc_test(patch, correction="tfce")
    with pytest.raises(ValueError, match="has no resampled maps"):
        bids_isc.isc_test(patch, test="analytic", correction="tfce", adjacency=grid_to_graph(10, 10))
