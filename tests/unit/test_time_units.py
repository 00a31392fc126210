"""Tables in seconds pass, and the same tables in any other unit do not."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from toy import DATA, needs_data, write_tsv

from bids_isc.errors import BadData
from bids_isc.io.runs.timing import RunClock
from bids_isc.io.user_tables.events import check_events, read_events_table, select_events
from bids_isc.io.user_tables.ratings_file import read_ratings
from bids_isc.io.user_tables.time_units import Extent, Times, check_recording, find_misfit, offset_misfit, pieces_misfit

SHAPES = ("story", "blocks", "scenes", "held ratings", "sampled ratings")
UNITS = ("milliseconds", "minutes", "volumes", "frames", "samples")
CANNOT_SHOW = {
    ("story", "onsets"): ("minutes", "volumes", "frames"),  # One onset near the start is plausible in these.
    ("held ratings", "durations"): ("minutes", "volumes"),  # Regular brief rows are plausible.
    ("sampled ratings", "durations"): UNITS,  # There are none.
}


def random_table(rng, shape):
    """A run, and times in seconds that fill it."""
    tr = rng.choice([0.5, 0.8, 1.5, 2.0, 2.5])
    seconds = tr * int(rng.uniform(300, 3000) / tr)
    lead = rng.uniform(4, 12)
    if shape == "story":
        times = Times(np.array([lead]), np.array([seconds - lead - rng.uniform(0, 15)]))
    elif shape in ("blocks", "scenes"):
        weights = rng.uniform(1, 3, rng.integers(6, 30))
        steps = (seconds - lead) * weights / weights.sum()
        times = Times(lead + np.cumsum(steps) - steps, steps * (0.9 if shape == "blocks" else 1))
    else:
        step = rng.choice([0.5, 1, tr, 5])
        onsets = np.arange(0, seconds - step / 2, step)
        times = Times(onsets, np.full(len(onsets), step) if shape == "held ratings" else None)
    return times, Extent("the run", seconds, tr, may_be_longer="ratings" in shape)


def in_unit(times, unit, columns, tr):
    per_second = {"milliseconds": 1000, "minutes": 1 / 60, "volumes": 1 / tr, "frames": 25, "samples": 100}[unit]

    def written(values, column):
        if values is None or columns not in ("times", column):
            return values
        return values * per_second if unit == "minutes" else np.round(values * per_second)

    return Times(written(times.onsets, "onsets"), written(times.durations, "durations"))


@pytest.mark.parametrize("shape", SHAPES)
def test_seconds_pass_and_no_other_unit_passes_without_a_word(shape):
    rng = np.random.default_rng(SHAPES.index(shape))
    for _ in range(40):
        times, extent = random_table(rng, shape)
        assert find_misfit(times, extent) is None
        for start in (15 * 3600, 1.7e9):
            misfit = find_misfit(Times(times.onsets + start, times.durations), extent)
            assert misfit.is_certain
            assert "clock time" in misfit.description
        for unit, columns in itertools.product(UNITS, ("times", "onsets", "durations")):
            if (shape, columns) in CANNOT_SHOW and unit in CANNOT_SHOW[shape, columns]:
                continue
            misfit = find_misfit(in_unit(times, unit, columns, extent.tr), extent)
            case = (unit, columns, extent, misfit)
            assert misfit, case
            if columns == "times":
                assert misfit.is_certain or unit == "volumes", case
                assert unit in misfit.description, case


RUN = Extent("the run", 600, 2)
FILM = Extent("the film", 600, 2, may_be_longer=True)


@pytest.mark.parametrize(
    ("onsets", "durations", "extent"),
    [
        (np.arange(0, 600, 30), np.full(20, 0.5), RUN),
        (np.arange(0, 600, 40), np.full(15, 20), RUN),
        ([0, 0.01, 0.02], [590, 590, 590], RUN),
        ([0], [0], RUN),
        ([10.5], [120.2], RUN),
        ([5, 30, 75, 100], [8, 9, 7, 8], RUN),
        ([0, 100, 300, 450], [80, 160, 120, 140], Extent("a fast run", 600, 0.8)),
        (np.arange(5, 606), None, FILM),
    ],
    ids=[
        "brief events",
        "blocks with rests",
        "picture and sound",
        "a marker",
        "a part",
        "early events",
        "short pauses",
        "a delayed rating",
    ],
)
def test_unusual_tables_in_seconds_pass(onsets, durations, extent):
    assert find_misfit(Times(np.array(onsets), None if durations is None else np.array(durations)), extent) is None


def test_a_rating_of_more_than_was_scanned_gets_a_warning_and_a_coarse_one_is_refused():
    assert not find_misfit(Times(np.arange(4400.0)), FILM).is_certain
    coarse = find_misfit(Times(np.array([0.0, 300, 600])), FILM)
    assert coarse.is_certain
    assert "too coarse" in coarse.description


def test_rows_that_are_not_used_show_how_far_a_table_reaches_and_are_never_refused(tmp_path):
    rows = {"onset": [0, 12, 9e6], "duration": [9, 580, None], "trial_type": ["music", "story", "key"]}
    table = read_events_table(write_tsv(tmp_path / "events.tsv", rows))
    music = Times(np.array([0.0]), np.array([9.0]))
    assert check_events(table, music, RUN, "--segments-file") == []
    with pytest.raises(BadData, match=r"events.tsv: .* in minutes\. .* --segments-file"):
        check_events(table.rows([0]), music, RUN, "--segments-file")


def test_each_rater_is_held_against_the_stimulus(tmp_path):
    def misfit(second_rater):
        onsets = [*range(0, 600, 5), *second_rater]
        rows = {"onset": onsets, "participant_id": ["a"] * 120 + ["b"] * len(second_rater), "fear": onsets}
        return read_ratings(write_tsv(tmp_path / "fear.tsv", rows)).misfit(np.ones(len(onsets), bool), FILM)

    assert misfit(np.arange(1, 600, 7)) is None
    assert not misfit([0, 3]).is_certain
    assert misfit(np.arange(0, 10, 0.1)).is_certain
    assert "for b" in misfit(np.arange(0, 10, 0.1)).description


@pytest.mark.parametrize("cell", ["01:30", "0:01:30.5", "00:01:30:12", "2020-03-01T10:00:00"])
def test_times_on_a_clock_are_named(tmp_path, cell):
    path = write_tsv(tmp_path / "table.tsv", {"onset": [cell], "duration": [5], "fear": [1]})
    for read in (read_ratings, lambda path: select_events(read_events_table(path), ())):
        with pytest.raises(BadData, match=r"line 2: .* is clock time"):
            read(path)


def test_stimulus_onsets_are_held_against_the_durations():
    durations = np.array([2400.0, 3070])
    for onsets in ([0, 2400], [0, 2380], [0, 0], [600, 7000]):
        assert pieces_misfit(Times(np.array(onsets), durations), 2) is None
    for onsets, is_certain in (([0, 2_400_000], True), ([0, 40], True), ([0, 60_000], True), ([0, 1200], False)):
        assert pieces_misfit(Times(np.array(onsets), durations), 2).is_certain == is_certain


def test_offsets_in_milliseconds():
    assert offset_misfit(-21, RUN) is None
    assert "milliseconds" in offset_misfit(250, RUN).description
    assert offset_misfit(2000, RUN).is_certain


@pytest.mark.parametrize(
    ("start", "rate", "words"),
    [
        (-8000, 50, "StartTime may be in milliseconds"),
        (-400, 50, "in samples"),
        (8, 50, "wrong sign"),
        (52_311, 50, "clock time"),
        (-8, 0.05, "in kHz"),
        (-8, 0.02, "the seconds per sample"),
    ],
)
def test_a_recordings_sidecar_in_other_units(start, rate, words):
    def check(start, rate):
        return check_recording(Path("physio"), 620 * 50, RunClock(2, 0, 300), start=start, rate=rate, lowest_rate=10)

    assert check(-8, 50) == []
    assert "milliseconds per sample" in check(-8, 20)[0].text
    with pytest.raises(BadData, match=words):
        check(start, rate)


@needs_data
def test_real_events_pass_whatever_is_selected():
    trs = {"ds002322": 2, "ds002345": 1.5, "ds003017": 1, "ds003521": 2}
    checked = 0
    for name, tr in trs.items():
        distinct = {path.read_bytes(): path for path in sorted((DATA / "data/raw" / name).rglob("*events.tsv"))}
        for table in map(read_events_table, distinct.values()):
            onsets, durations = table.numbers("onset"), table.numbers("duration")
            for row, spare in itertools.product(np.flatnonzero(np.isfinite(onsets + durations)), (-4, 0, 10, 25)):
                run = Extent("the run", np.nanmax(onsets + durations) + spare, tr)
                assert check_events(table, Times(onsets[[row]], durations[[row]]), run, "") == []
                checked += 1
    assert checked > 100
