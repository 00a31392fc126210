"""A quick, seeded part of the calibration of ISFC, and that every test has been measured."""

from dataclasses import replace

import pytest
from calibration.isfc import SUITES as ALL
from calibration.rates import null_rates

from bids_isc.inference import calibration, catalogue

pytestmark = pytest.mark.slow

SUITES = {suite.name: suite for suite in ALL}


@pytest.mark.parametrize("name", [name for name in catalogue.TESTS if name.startswith("isfc")])
def test_every_test_is_measured_and_no_default_warns_in_an_ordinary_study(name):
    assert set(calibration.stored_rates()["failures"][name]) == set(catalogue.TESTS[name])
    assert calibration.error_rate(name, catalogue.default_test(name), "loo", [20, 20]) == ()


def test_groups_with_responses_of_their_own_fail_the_permutation_test_alone_and_it_warns():
    suite = SUITES["isfc-groups"]
    rows = tuple(replace(row, n_maps=50) for row in suite.rows)
    jackknife, permutation = null_rates(replace(suite, rows=rows), suite.settings[-1])
    assert jackknife["0.05"].value > 0.01
    assert not jackknife["0.05"].too_high
    assert permutation["0.05"].too_high
    assert "response of its own" in calibration.error_rate("isfc-groups", "permutation", "loo", [20, 20])[0].message
