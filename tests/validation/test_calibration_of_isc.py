"""A quick, seeded part of the calibration, and that the manual and the warnings tell of the same run."""

import re
from dataclasses import replace

import numpy as np
import pytest
from calibration import publishing
from calibration.isc import SUITES as ALL
from calibration.rates import Rate, null_rates
from calibration.simulation import DEFAULT

from bids_isc.inference import calibration, catalogue

pytestmark = pytest.mark.slow

SUITES = {suite.name: suite for suite in ALL if suite.name in catalogue.TESTS}


def rates(name, setting, column=0, n_maps=60):
    suite = SUITES[name]
    (chosen,) = (replace(one, effort=1) for one in suite.settings if one.name == setting)
    return null_rates(replace(suite, rows=(replace(suite.rows[column], n_maps=n_maps),)), chosen)[0]


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("one-sample", "strong autocorrelation"),
        ("one-sample", "shared censoring"),
        ("one-sample", "10 segments of 20 volumes, strong autocorrelation"),
        ("conditions", "baseline"),
        ("groups", "half of each group's response is its own"),
        ("groups", "groups of 8 and 24"),
        ("stimuli", "missing participants"),
        ("within-between", "10 participants"),
        ("covariate", "baseline"),
    ],
)
def test_each_default_holds_its_rate(name, setting):
    assert SUITES[name].rows[0].test in (DEFAULT, catalogue.default_test(name))
    found = rates(name, setting)
    assert found["0.05"].value > 0.025
    assert not found["0.05"].too_high
    assert not found["familywise"].too_high


@pytest.mark.parametrize(("name", "test"), [("one-sample", "ttest"), ("conditions", "zpf"), ("groups", "ttest")])
def test_the_calibration_catches_the_published_recipes(name, test):
    column = [row.test for row in SUITES[name].rows].index(test)
    assert rates(name, "baseline", column, 30)["0.05"].too_high


def test_sampling_error_counts_maps_and_not_locations():
    p = np.random.default_rng(0).random((400, 1))
    alone, repeated = Rate.of(p, 0.05), Rate.of(np.repeat(p, 32, axis=1), 0.05)
    assert (
        repeated.error
        == pytest.approx(alone.error)
        == pytest.approx(2 * np.sqrt(alone.value * (1 - alone.value) / 400))
    )


@pytest.mark.parametrize("name", SUITES)
def test_every_test_is_measured_and_warns_of_exactly_what_the_manual_marks(name):
    suite, measured = SUITES[name], calibration.stored_rates()["failures"][name]
    assert set(measured) - {DEFAULT} == set(catalogue.TESTS[name])
    table = re.search(
        f"<!-- calibration: {name} -->(.*?)<!-- end", publishing.PAGE.read_text(encoding="utf-8"), re.DOTALL
    )[1]
    cells = {setting: line.split("|") for setting, line in re.findall(r"\| At 0\.05: (.*?) \|(.*)\|", table)}
    assert list(cells) == [setting.name for setting in suite.settings]
    for column, row in enumerate(suite.rows):
        marked = {setting: float(line[column].strip("* ")) for setting, line in cells.items() if "**" in line[column]}
        quoted = {one["setting"]: one["rate"] for one in measured[row.test][row.variant] if one["measure"] == "0.05"}
        assert quoted.items() <= marked.items()
        assert max(quoted.values(), default=0) == max(marked.values(), default=0)


@pytest.mark.parametrize("name", SUITES)
def test_no_default_needs_a_warning_in_an_ordinary_study(name):
    assert calibration.error_rate(name, catalogue.default_test(name), "loo", [20, 20]) == ()
