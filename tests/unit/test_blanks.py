"""Blank volumes are told from measured ones by their values alone."""

import numpy as np
import plain
import pytest
from fills import FILLS, filled
from scipy import signal

from bids_isc.preprocessing.blanks import find_blanks

STORAGE = {
    "float": lambda series: (1000 + series).astype("f4"),
    "centred": lambda series: (series / 20).astype("f4"),
    "integer": lambda series: (1000 + series).round(),
}


def found(series, known=()):
    return np.flatnonzero(find_blanks(series, np.isin(np.arange(len(series)), known))).tolist()


def noise(seed, volumes=150, locations=200):
    return 20 * plain.simulate(1, volumes, locations, seed=seed)[0]


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("fill", FILLS)
def test_every_fill_is_found_in_any_share_of_the_volumes(fill, storage):
    for seed, share in enumerate([0.02, 0.1, 0.3, 0.6]):
        volumes = np.sort(np.random.default_rng(seed).choice(np.arange(3, 147), int(share * 150), replace=False))
        series, censored = filled(STORAGE[storage](noise(seed)).astype(float), volumes, fill)
        blank = found(series.round() if storage == "integer" else series.astype("f4"))
        # Between long gaps, a measured volume can lie on the spline too, as far as whole numbers tell.
        allowed = (fill, storage, share) == ("spline", "integer", 0.6)
        assert set(censored) <= set(blank) and len(blank) <= len(censored) + allowed, share


@pytest.mark.parametrize("fill", ["zero", "nan", "constant", "mean", "linear", "spline"])
def test_a_single_volume_is_found_among_locations_outside_the_brain(fill):
    series, _ = filled(1000 + noise(0), [70], fill)
    assert found(np.hstack([series, np.zeros((150, 300)), np.full((150, 20), np.nan)])) == [70]


@pytest.mark.parametrize("volumes", [[0], [1], [0, 1, 3], [148], [147, 149]])
def test_a_spline_at_the_ends_takes_all_volumes_that_may_be_the_filled_ones(volumes):
    series, _ = filled(noise(0), volumes, "spline")
    assert set(volumes) <= set(found(series)) <= {*range(5), *range(145, 150)}


def test_fills_of_several_kinds_are_found_beside_those_that_are_known():
    series = 1000 + noise(1)
    for volumes, fill in (([100, 101], "spline"), ([60], "linear"), ([5], "nan"), ([30], "previous"), ([130], "next")):
        series, _ = filled(series, volumes, fill)
    assert found(series, known=[130]) == [5, 29, 30, 60, 100, 101]


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("seed", range(3))
def test_measured_volumes_are_never_taken_for_blank(seed, storage):
    series = noise(seed, volumes=400)
    time = np.arange(400)[:, np.newaxis]
    cases = {
        "plain": series,
        "drift": series + 10 * time * series[0] / 20,
        "bursts of motion": series * np.where(time % 100 < 30, 8, 1),
        "one huge spike": series + 5000 * (time == 7),
        "coarse": series / 30,
        "six regions": np.repeat(series[:, :6], 10, axis=1),
        "one series": series[:, :1] * series[0],
        "one location": series[:, :1],
        "constant": 0 * series,
    }
    for cutoff in (0.05, 0.1, 0.3):
        cases[f"low-pass at {cutoff}"] = signal.sosfiltfilt(signal.butter(8, cutoff, output="sos"), 3 * series, axis=0)
    for name, case in cases.items():
        assert found(STORAGE[storage](case), known=range(0, 400, 17) if seed else ()) == [], name
