"""The transform of tiles against plain sums in float64, and the shortcuts that rest on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_isc._kernels import circular, transforms
from bids_isc._kernels.lanes import zero_rows
from bids_isc._kernels.plain_lanes import WIDTH
from bids_isc.analyses.bands import BandISC
from bids_isc.inference.estimates import TestOptions
from bids_isc.inference.nulls import timeshift
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.nulls.whitened import band_table
from bids_isc.measures.clock import Clock
from bids_isc.measures.series import standardize


@pytest.mark.parametrize("length", [*range(1, 20), 27, 64, 81, 141, 283, 288, 1201])
def test_lag_products_are_those_of_rolled_series(length):
    start = 2
    tile = np.random.default_rng(length).normal(size=(3, start + length + 1, WIDTH)) / np.sqrt(length)
    tile = tile.astype(np.float32)
    series = tile[:, start : start + length].astype(float)
    transform = circular.transform_for(length)
    spectra = circular.tile_spectra(tile, start, transform)
    work = zero_rows(2 * len(transform.places))
    for first, second in ([0, 2], [1, 0]), ([1], [2]):
        circular.lag_products(spectra, transform, np.array(first), np.array(second), work)
        for pair, (i, j) in enumerate(zip(first, second, strict=True)):
            expected = [(series[i] * np.roll(series[j], -lag, axis=0)).sum(axis=0) for lag in range(length)]
            assert_allclose(work[pair : 2 * length : 2], expected, atol=2e-6)


@pytest.mark.parametrize("summary", ["mean", "median"])
def test_both_forms_agree_where_series_are_missing_and_no_location_depends_on_its_neighbours(summary, monkeypatch):
    segments = (37, 16, 5)
    chunk = standardize(np.random.default_rng(0).normal(size=(6, sum(segments), 21)))
    chunk[0, :, 3] = 0
    chunk[1:, :, 4] = 0
    chunk[:, :, 20] = 0
    options = {"surrogates": TimeShifts(6, segments, 40, 0), "estimator": "loo", "summary": summary}
    monkeypatch.setattr(timeshift, "_direct_is_faster", lambda *_: True)
    direct = timeshift.shifted_isc(chunk, **options)
    monkeypatch.setattr(timeshift, "_direct_is_faster", lambda *_: False)
    by_lags = timeshift.shifted_isc(chunk, **options)
    assert_allclose(by_lags, direct, atol=1e-6)
    assert np.flatnonzero(np.isnan(by_lags).any(axis=0)).tolist() == [4, 20]
    assert_array_equal(timeshift.shifted_isc(chunk[..., 3:], **options), by_lags[:, 3:])


@pytest.mark.parametrize("length", [31, 600])
@pytest.mark.parametrize("frequencies", [[], [2, 3, 7]])
def test_kept_terms_are_those_of_the_fft(length, frequencies):
    series = standardize(np.random.default_rng(0).normal(size=(2, length, 3)))
    kept = np.isin(np.arange(length // 2 + 1), frequencies)
    terms = transforms.kept_terms(series, kept)
    assert_allclose(terms[:, :, 0] + 1j * terms[:, :, 1], np.fft.rfft(series.astype(float), axis=1)[:, kept], atol=1e-5)


@pytest.mark.parametrize("estimator", ["loo", "pairwise"])
@pytest.mark.parametrize("band", [(0.02, 0.06), (0.02, 0.24)])
def test_a_band_that_is_filtered_once_has_the_same_null(estimator, band):
    clock = Clock.regular((40, 33), 2.0)
    chunk = standardize(np.random.default_rng(0).normal(size=(5, 73, 4)))
    shifts = TimeShifts(5, clock.segments, 20, 0)
    measured = BandISC(clock, band).evaluate(chunk, options=TestOptions(estimator=estimator), surrogates=shifts)
    assert_allclose(measured.null, band_table(chunk, clock, band, shifts, estimator), atol=1e-6)
