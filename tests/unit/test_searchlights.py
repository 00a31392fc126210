"""Searchlights share sums with their neighbours, and still give what each would give alone."""

import itertools

import numpy as np
import pytest

from bids_isc.analyses.spatial.spatial_measures import SearchlightISC, SpatialISC
from bids_isc.inference.estimates import TestOptions
from bids_isc.inference.nulls import searchlight_null, timeshift
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.pattern_measure import PointSets
from bids_isc.inference.units import Arrays, Coverage
from bids_isc.measures.series import standardize

N_POINTS = 40
SEGMENTS = (37, 5, 22)
SHIFTS = TimeShifts(6, SEGMENTS, 20, 0)
TROUBLES = ["none", "censoring", "missing points", "absent participant", "identical points", "only one"]


def simulate(trouble, seed=0):
    """Six participants with a shared pattern. The autocorrelation rises from 0 to 0.95 along the points."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(6, sum(SEGMENTS), N_POINTS)) + 0.5 * rng.normal(size=(sum(SEGMENTS), N_POINTS))
    for time in range(1, sum(SEGMENTS)):
        data[:, time] += np.linspace(0, 0.95, N_POINTS) * data[:, time - 1]
    if trouble == "missing points":
        data *= rng.random((6, 1, N_POINTS)) > np.linspace(0, 0.5, N_POINTS)
    if trouble == "absent participant":
        data[2, :, 15:] = 0
    if trouble == "identical points":
        data[1, :, 10:25] = data[1, :, 10:11]
    if trouble == "only one":
        data[1:, :, 25:] = 0
    censored = rng.random(data.shape[:2]) < (0 if trouble == "none" else 0.15)
    return standardize(data, censored)


def read(series, members=None):
    """Read sets of neighbouring points. By default there is one around each point, and one that is too small."""
    if members is None:
        members = [np.arange(max(centre - 4, 0), min(centre + 5, N_POINTS)) for centre in range(N_POINTS)]
        members.append(np.arange(2))
    sets = PointSets(lambda numbers: [members[number] for number in numbers], np.arange(len(members)), 16, 1)
    (task,) = sets.tasks()
    source = Arrays(series, ~series.any(axis=2))
    return task.read([source], Coverage((0,)))[0][0]


def plain_statistics(patterns):
    """Centre, whiten, shift and multiply one set's patterns, in float64."""
    present = patterns.any(axis=1)
    count = present.sum(axis=1, keepdims=True)
    present = present & (2 * count >= present.any(axis=0).sum()) & (count >= 3)
    centred = np.zeros(patterns.shape)
    for participant in np.flatnonzero(present.any(axis=1)):
        values = patterns[participant][:, present[participant]].astype(float)
        centred[participant][:, present[participant]] = values - values.mean(axis=1, keepdims=True)
    lag_one = (centred[:, 1:] * centred[:, :-1]).sum() / max(np.square(centred).sum(), 1e-9)
    step = min((0, 0.3, 0.6, 0.9), key=lambda step: abs(step - lag_one))
    white = centred - step * np.roll(centred, 1, axis=1)
    for first in np.cumsum([0, *SEGMENTS[:-1]]):
        white[:, first] = centred[:, first] * np.sqrt(1 - step**2)
    sums = [sum((a * b).sum() for a, b in itertools.combinations(draw, 2)) for draw in SHIFTS.apply(white)]
    return np.array(sums), step


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize(("estimator", "summary"), [("loo", "mean"), ("loo", "median"), ("pairwise", "mean")])
def test_the_values_are_those_of_each_searchlight_alone(trouble, estimator, summary):
    chunk = read(simulate(trouble))
    options = TestOptions(estimator=estimator, summary=summary)
    together = SearchlightISC().evaluate(chunk, options=options, surrogates=None)
    alone = SpatialISC().evaluate(chunk, options=options, surrogates=None)
    assert np.isfinite(alone.value).sum() > 20
    np.testing.assert_allclose(together.value, alone.value, atol=1e-5)
    for name, table in alone.tables.items():
        np.testing.assert_allclose(together.tables[name], table, atol=1e-4)


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("direct", [True, False])
def test_the_null_is_that_of_plain_shifted_patterns(trouble, direct, monkeypatch):
    monkeypatch.setattr(timeshift, "_direct_is_faster", lambda *shape: direct)
    chunk = read(simulate(trouble))
    table = SearchlightISC().evaluate(chunk, options=TestOptions(), surrogates=SHIFTS).null
    expected, steps = zip(*(plain_statistics(chunk.patterns(number)) for number in range(N_POINTS + 1)), strict=True)
    assert len(set(steps)) >= 3
    np.testing.assert_allclose(table.T, expected, atol=5e-5)


@pytest.mark.parametrize("trouble", ["none", "missing points"])
def test_a_response_that_is_the_same_throughout_leaves_the_null_as_it_is(trouble):
    chunk = read(simulate(trouble))
    before = SearchlightISC().evaluate(chunk, options=TestOptions(), surrogates=SHIFTS).null
    response = 0.3 * np.sin(np.arange(sum(SEGMENTS), dtype=np.float32) / 3)[:, np.newaxis]
    with_response = type(chunk)(chunk.series + response * (chunk.series != 0), chunk.members, chunk.n)
    after = SearchlightISC().evaluate(with_response, options=TestOptions(), surrogates=SHIFTS).null
    np.testing.assert_allclose(after, before, atol=5e-4)


def test_a_searchlight_does_not_depend_on_its_neighbours_or_on_the_batches(monkeypatch):
    series = simulate("missing points", seed=1)
    chunk = read(series)
    together = SearchlightISC().evaluate(chunk, options=TestOptions(), surrogates=SHIFTS).null
    monkeypatch.setattr(searchlight_null, "_TABLE_NUMBERS", 40)
    monkeypatch.setattr(searchlight_null, "_CACHED_NUMBERS", 1000)
    for number in range(0, N_POINTS, 3):
        alone = read(series, [chunk.members[number]])
        table = SearchlightISC().evaluate(alone, options=TestOptions(), surrogates=SHIFTS).null
        np.testing.assert_allclose(table[:, 0], together[:, number], atol=1e-5)
