"""Runs that are out of step get suggested offsets, and --offsets shifts them as plain indexing would."""

import numpy as np
import plain
import pytest
from toy import PLAIN, Toy, read_tsv, smooth_signal, write_tsv

from bids_isc.measures.screening import RunPoints, fit_lags
from bids_isc.measures.series import standardize

SUGGESTED = "*_desc-suggested_offsets.tsv"
LAGS = {"sub-02_task-film_run-2": 3, "sub-05_task-film_run-1": -2, "sub-05_task-film_run-2": -2}
RUNS = [f"sub-0{number}_task-film_run-{run}" for number in range(1, 7) for run in (1, 2)]


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    toy = Toy(tmp_path_factory.mktemp("film"))
    for name in RUNS:
        response = np.random.default_rng(int(name[-1])).normal(size=(4, 4, 4, 110))
        start = 5 - LAGS.get(name, 0)
        toy.add(name, 1000 + response[..., start : start + 100] + toy.rng.normal(size=(4, 4, 4, 100)))
    toy.participant(*PLAIN)
    toy.log = toy.group("--test", "none").err
    return toy


def test_each_run_gets_its_own_suggestion_and_nothing_is_shifted_unasked(film):
    table = read_tsv(film.result(SUGGESTED))
    assert table[["participant_id", "task", "run", "offset", "origin"]].to_numpy().tolist() == [
        ["sub-02", "film", 2, 6, "fitted"],
        ["sub-05", "film", 1, -4, "fitted"],
        ["sub-05", "film", 2, -4, "fitted"],
    ]
    assert "sub-02_task-film_run-2 (6 s or 3 volumes late), sub-05 (4 s or 2 volumes early)" in film.log.replace(
        " and sub-05", ", sub-05"
    )
    assert "Offsets" not in film.sidecar()
    assert "shifted by" not in film.result("CITATION.md").read_text(encoding="utf-8")


def test_offsets_give_the_isc_of_series_that_were_shifted_by_hand(film):
    film.group("--test", "none", "--name", "shifted", "--offsets", film.result(SUGGESTED), report=True)
    series = np.full((len(RUNS), 100, 64), np.nan)
    for shifted, name in zip(series, RUNS, strict=True):
        source = np.arange(100) + LAGS.get(name, 0)
        inside = (source >= 0) & (source < 100)
        values = film.cleaned(name).reshape(64, 100).T[source[inside]]
        shifted[inside] = (values - values.mean(axis=0)) / values.std(axis=0)
    series = series.reshape(6, 200, 64)
    expected = plain.gapped_isc(np.nan_to_num(series), np.isnan(series[..., 0]))
    np.testing.assert_allclose(film.map(name="shifted").ravel(), expected, atol=1e-5)
    assert film.map(name="shifted").mean() > film.map().mean() + 0.1
    assert film.sidecar("shifted")["Offsets"] == {name: 2 * lag for name, lag in LAGS.items()}
    assert (read_tsv(film.result("*_qc.tsv", "shifted"))["flags"] == "none").all()
    methods = film.result("CITATION.md", "shifted").read_text(encoding="utf-8").replace("\\", "")
    assert "fitted to the same data for sub-02_task-film_run-2 (+6 s)" in methods
    page = (film.out / "group-shifted.html").read_text(encoding="utf-8")
    assert "3 runs were shifted in time by --offsets, with offsets that were fitted" in page


def test_suggestions_add_to_the_offsets_in_use_and_survive_their_own_replacement(film, tmp_path):
    options = ("--test", "none", "--name", "again")
    partly = write_tsv(tmp_path / "logs.tsv", {"participant_id": ["sub-05"], "offset": [2]})
    film.group(*options, "--offsets", partly)
    assert "did not mark them as fitted" in film.result("CITATION.md", "again").read_text(encoding="utf-8")
    suggested = film.result(SUGGESTED, "again")
    assert read_tsv(suggested)["offset"].tolist() == [6, -4, -4]
    film.group(*options, "--offsets", suggested)
    assert read_tsv(suggested)["offset"].tolist() == [6, -4, -4]
    settings = film.result("settings.toml", "again")
    assert "desc-applied_offsets.tsv" in settings.read_text(encoding="utf-8")
    film.group("--config-file", settings, "--name", "repeated")
    np.testing.assert_array_equal(film.map(name="repeated"), film.map(name="again"))


def test_the_most_specific_row_counts_and_doubtful_rows_are_named(film, tmp_path):
    rows = {"participant_id": ["2", "2", "sub-77"], "run": [None, 1, None], "offset": [5, 0, 2]}
    outcome = film.group("--dry-run", "--offsets", write_tsv(tmp_path / "offsets.tsv", rows))
    assert [line for line in outcome.out.splitlines() if "shifted" in line] == [
        "sub-02_task-film_run-2: shifted, since it is late by 6 s"
    ]
    assert "line(s) 4 fit no run" in outcome.err
    assert "(5 to 6 s)" in outcome.err


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ({"participant_id": ["sub-01"], "offset": [4000]}, "Offsets are in seconds"),
        ({"participant_id": ["sub-01"], "runs": [1], "offset": [2]}, "Did you mean 'run'"),
        ({"participant_id": ["sub-01"], "trial_type": ["film"], "offset": [2]}, "holds for a whole run"),
        ({"participant_id": ["sub-01", "sub-01"], "offset": [2, 4]}, "another offset than line 2"),
        ({"participant_id": [None], "offset": [2]}, "names no participant"),
        ({"participant_id": ["sub-77"], "offset": [2]}, "no row fits"),
        ({"task": ["film"], "offset": [2]}, "no column 'participant_id'"),
    ],
)
def test_a_table_that_cannot_be_meant_is_refused(film, tmp_path, rows, words):
    assert words in film.group("--dry-run", "--offsets", write_tsv(tmp_path / "offsets.tsv", rows), expect=65).err


def test_offsets_move_events_too(toy, tmp_path):
    patterns = toy.rng.normal(size=(4, 4, 4, 12)).repeat(5, axis=3)
    events = {"onset": 10 * np.arange(12), "duration": [10] * 12, "scene": list("abcdefghijkl")}
    for number, lag in enumerate([0, 0, 5], 1):
        bold = 1000 + np.pad(patterns, [(0, 0)] * 3 + [(lag, 5 - lag)]) + 0.1 * toy.rng.normal(size=(4, 4, 4, 65))
        toy.add(f"sub-0{number}_task-film", bold, events=events)
    toy.participant(*PLAIN)
    offsets = write_tsv(tmp_path / "offsets.tsv", {"participant_id": ["sub-03"], "offset": [10]})
    toy.group(
        "--analysis", "spatial", "--event-column", "scene", "--response-delay", "0", "--test", "none",
        "--offsets", offsets,
    )  # fmt: skip
    assert toy.map(desc="spatial").min() > 0.95


def test_averaged_repeats_get_no_suggestion(toy):
    signal = smooth_signal(204)
    events = {"onset": [0], "duration": [400], "stim_file": ["story.wav"]}
    for number in range(1, 6):
        for run in (1, 2):
            toy.add(f"sub-0{number}_task-story_run-{run}", signal[:200] if number == 1 else signal[4:], events=events)
    toy.participant(*PLAIN)
    assert "No offset could be fitted" in toy.group("--test", "none", "--repeats", "average").err
    toy.group("--test", "none")
    assert read_tsv(toy.result(SUGGESTED))[["run", "offset"]].to_numpy().tolist() == [[1, 8]]


@pytest.mark.parametrize("late", [[0, 3], [0, 0, 0, 3, 3, 3], [0, 0, 0, 0, -4, 2, 2, 6]])
def test_fitted_lags_bring_everyone_into_step(late):
    rng = np.random.default_rng(0)
    response = rng.normal(size=(220, 10))
    data = np.array([response[10 - lag : 210 - lag] for lag in late]) + rng.normal(size=(len(late), 200, 10))
    runs = [RunPoints(row, np.ones(200, bool)) for row in range(len(late))]
    assert np.ptp(late - fit_lags(standardize(data), runs, [200], 10)) == 0
