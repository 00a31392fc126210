"""A quick, seeded part of the calibration on real rest, and that the suites on larger data have been published."""

from dataclasses import replace

import pytest
from calibration import command, large_maps, publishing, rest
from calibration.rates import null_rates
from toy import needs_data

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("suite", [*command.SUITES, *large_maps.SUITES, *rest.SUITES], ids=lambda suite: suite.name)
def test_the_manual_has_every_setting_and_marks_no_default(suite):
    published = publishing.published_cells(suite)
    for setting in suite.settings:
        texts = published[f"At 0.05: {setting.name}"]
        assert list(texts) == [publishing.heading_of(row, suite) for row in suite.rows]
        assert not any("**" in text for heading, text in texts.items() if heading.startswith("Default"))


def test_measuring_one_column_keeps_the_others():
    (suite,) = command.SUITES
    earlier = publishing.published_cells(suite)
    label = f"At 0.05: {suite.settings[0].name}"
    line = publishing.table(suite, publishing.merged(suite, {label: {"Default": "0.999"}})).splitlines()[-1]
    assert line == f"| {label} | 0.999 | {earlier[label]['`permutation`']} |"


@needs_data
def test_the_default_holds_its_rate_on_real_rest():
    suite = rest.SUITES[0]
    (rates,) = null_rates(replace(suite, rows=(replace(suite.rows[0], n_maps=60),)), suite.settings[0])
    assert rates["0.05"].value > 0.025
    assert not rates["0.05"].too_high
    assert not rates["familywise"].too_high
