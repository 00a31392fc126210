"""Heart rate and respiratory variation, from made-up recordings with the faults that real ones have."""

import gzip
import itertools
from pathlib import Path

import numpy as np
import pytest

from bids_isc.errors import BadData
from bids_isc.io.runs.custom_confounds import Recording, _columns
from bids_isc.io.runs.timing import RunClock
from bids_isc.preprocessing.physiology import beats_per_minute, belt_variation

CLOCK = RunClock(2.0, 0, 90)
START = -6.0
SENSORS = ("pulse", "ecg", "triggers")
FAULTS = ("none", "inverted", "fading", "clipped", "drifting", "missing", "dropout", "scattered")


def sample_times(rate):
    return np.arange(START, 186, 1 / rate)


def heart(rng, sensor, rate):
    """A cardiac channel, and the true beats per minute around each volume."""
    usual = rng.uniform(48, 115)
    period = rng.uniform(35, 70)
    beats = [START - 1]
    while beats[-1] < 188:
        swing = 0.1 * np.sin(2 * np.pi * beats[-1] / period) + 0.04 * np.sin(2 * np.pi * beats[-1] / 4.3)
        beats.append(beats[-1] + 60 / usual / (1 + swing))
    beats = np.array(beats)
    truth = [60 / np.diff(beats[abs(beats - time) < 3]).mean() for time in CLOCK.times]
    times = sample_times(rate)[:, np.newaxis]
    since = times - beats[np.searchsorted(beats, times) + np.array([-1, 0])]
    if sensor == "triggers":
        return 5.0 * ((since >= 0) & (since < 0.05)).any(axis=1), truth
    waves = {
        "pulse": [(0, 0.09, 1), (0.28, 0.11, rng.uniform(0.2, 0.5))],
        "ecg": [(-0.15, 0.03, 0.12), (0, 0.015, 1), (0.035, 0.015, -0.25), (0.25, 0.06, rng.uniform(0.2, 0.9))],
    }
    values = sum(height * np.exp(-(((since - at) / width) ** 2)).sum(axis=1) for at, width, height in waves[sensor])
    return values + rng.normal(0, 0.02, len(values)), truth


def belt(rng, rate):
    """A respiratory channel, and its true depth at each volume."""

    def depth(times):
        return 1 + 0.5 * np.sin(2 * np.pi * times / 61)

    times = sample_times(rate)
    values = depth(times) * np.sin(2 * np.pi * times / rng.uniform(2.5, 4.5))
    return 20 + values + rng.normal(0, 0.01, len(times)), depth(CLOCK.times)


def spoiled(rng, values, rate, fault, gap=6):
    times = sample_times(rate)
    in_gap = abs(times - rng.uniform(40, 140)) < gap / 2
    return {
        "none": values,
        "inverted": -values,
        "fading": values * (1 + 0.7 * np.sin(times / 11)),
        "clipped": np.minimum(values, values.min() + 0.8 * np.ptp(values)),
        "drifting": values + np.sin(times / 5),
        "missing": np.where(in_gap, np.nan, values),
        "dropout": np.where(in_gap, 0, values),
        "scattered": np.where(rng.random(len(times)) < 0.005, np.nan, values),
    }[fault]


def recording(values, rate, **more):
    return Recording(values, rate, START, (Path("physio.tsv.gz"),), **more)


@pytest.mark.parametrize(("sensor", "fault"), list(itertools.product(SENSORS, FAULTS)))
def test_heart_rate_is_found_whatever_the_sensor_and_its_fault(sensor, fault):
    rng = np.random.default_rng([SENSORS.index(sensor), FAULTS.index(fault)])
    for rate in (100, 400) if sensor == "ecg" else (40, 200):
        values, truth = heart(rng, sensor, rate)
        found = beats_per_minute(recording(spoiled(rng, values, rate, fault), rate), CLOCK, [])
        assert np.abs(found - truth).mean() < 0.6
        assert np.corrcoef(found, truth)[0, 1] > 0.97


@pytest.mark.parametrize("fault", ["none", "inverted", "clipped", "missing", "dropout", "scattered"])
def test_the_depth_of_breathing_is_found(fault):
    rng = np.random.default_rng(FAULTS.index(fault))
    for rate in (10, 50, 500):
        values, truth = belt(rng, rate)
        notes = []
        found = belt_variation(recording(spoiled(rng, values, rate, fault), rate), CLOCK, notes)
        assert np.corrcoef(found, truth)[0, 1] > 0.95
        assert any("bridged" in note.text for note in notes) == (fault in ("missing", "dropout"))


@pytest.mark.parametrize("fault", ["missing", "dropout"])
def test_long_gaps_are_refused(fault):
    rng = np.random.default_rng(0)
    channels = [(beats_per_minute, heart(rng, sensor, 100)[0]) for sensor in SENSORS]
    for regressor, values in [*channels, (belt_variation, belt(rng, 100)[0])]:
        with pytest.raises(BadData, match="Only gaps of up to 20 s"):
            regressor(recording(spoiled(rng, values, 100, fault, gap=30), 100), CLOCK, [])


def test_what_holds_no_heartbeat_or_no_breath_is_refused():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=len(sample_times(50)))
    slow_noise = np.convolve(noise, np.hanning(25), "same")
    for values in (noise, noise.cumsum(), slow_noise, belt(rng, 50)[0], sample_times(50)):
        with pytest.raises(BadData, match="no regular heartbeat"):
            beats_per_minute(recording(values, 50), CLOCK, [])
    for values, words in ((noise, "holds noise"), (0 * noise, "flat"), (np.nan * noise, "empty")):
        with pytest.raises(BadData, match=words):
            belt_variation(recording(values, 50), CLOCK, [])


def test_a_slipped_belt_and_triggers_at_the_wrong_time_are_noted():
    values, _ = belt(np.random.default_rng(0), 50)
    times = sample_times(50)

    def notes_of(values, first_trigger):
        notes = []
        triggers = (times >= first_trigger) & (times < first_trigger + 180) & (times % 2 < 0.1)
        belt_variation(recording(values, 50, scanner_triggers=1.0 * triggers), CLOCK, notes)
        return " ".join(note.text for note in notes)

    assert notes_of(values, 0) == ""
    assert "triggers come from 30 to" in notes_of(values, 30)
    assert "hardly any breathing" in notes_of(np.where(abs(times - 90) < 25, 20 + (values - 20) / 50, values), 0)


def test_missing_samples_keep_their_place(tmp_path):
    path = tmp_path / "physio.tsv.gz"
    path.write_bytes(gzip.compress(b"NaN\n1\n\nn/a\ninf\n2\n\n"))
    np.testing.assert_array_equal(_columns(path, ["cardiac"], ["cardiac"])["cardiac"], [np.nan, 1, *[np.nan] * 3, 2])
    path.write_bytes(gzip.compress(b"1\t5\n\n\t\n2\t6\n"))
    np.testing.assert_array_equal(_columns(path, ["cardiac", "trigger"], ["cardiac"])["cardiac"], [1, np.nan, 2])
    path.write_bytes(gzip.compress(b"  -1e-01   5\n   2e-01   6\n"))
    np.testing.assert_array_equal(_columns(path, ["cardiac", "trigger"], ["cardiac"])["cardiac"], [-0.1, 0.2])
    path.write_bytes(gzip.compress(b"0.00\t1\t5\n0.02\t2\t6\n"))
    with pytest.raises(BadData, match="has 3 column"):
        _columns(path, ["cardiac", "respiratory"], ["cardiac"])
