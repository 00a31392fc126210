"""ISC against lag, beside a plain computation."""

import numpy as np
import pytest

from bids_isc.measures.estimators import estimate
from bids_isc.measures.lagged import lagged_estimate
from bids_isc.measures.series import standardize


@pytest.fixture
def block():
    """Five participants share a response, and the last is three volumes late."""
    rng = np.random.default_rng(0)
    response = rng.standard_normal((63, 4))
    return standardize(np.array([response[3:]] * 4 + [response[:60]]) + rng.standard_normal((5, 60, 4)))


def test_a_late_participant_peaks_at_a_positive_lag(block):
    result = lagged_estimate(block, max_lag=5)
    assert result.lags[result.values.mean(axis=2).argmax(axis=1)].tolist() == [0, 0, 0, 0, 3]


def test_only_points_of_one_segment_are_paired(block):
    segment = np.repeat([0, 1, 2], [25, 2, 33])
    result = lagged_estimate(block, max_lag=4, segments=[25, 2, 33])
    others = block[1:, :, 2].mean(axis=0)
    for lag, value in zip(result.lags, result.values[0, :, 2], strict=True):
        times = np.array([t for t in range(60) if 0 <= t + lag < 60 and segment[t] == segment[t + lag]])
        assert value == pytest.approx(np.corrcoef(block[0, times + lag, 2], others[times])[0, 1], abs=1e-6)


@pytest.mark.parametrize("summary", ["mean", "median"])
def test_lag_zero_is_the_leave_one_out_isc_with_missing_series(block, summary):
    block[0, :, 0] = block[1:, :, 1] = 0
    result, expected = (
        lagged_estimate(block, max_lag=2, summary=summary),
        estimate(block, estimator="loo", summary=summary),
    )
    np.testing.assert_allclose(result.values[:, 2], expected.values, atol=1e-5)
    np.testing.assert_allclose(result.r[2], expected.r, atol=1e-5)


def test_lags_beyond_the_segments_are_undefined(block):
    result = lagged_estimate(block, max_lag=31, segments=[30, 30])
    assert np.isnan(result.r).all(axis=1).tolist() == (np.abs(result.lags) >= 29).tolist()
