"""Each option that takes a table with times refuses other units, and reports labels that match nothing."""

import nibabel as nib
import numpy as np
import pytest
from toy import AFFINE, PLAIN, SHAPE, bids_isc, smooth_signal, write_tsv

SECONDS = np.arange(0.0, 200, 2)


@pytest.fixture
def film(toy, tmp_path):
    toy.fill(4, volumes=100, task="film").participant(*PLAIN)
    toy.atlas = tmp_path / "atlas.nii.gz"
    nib.Nifti1Image(np.indices(SHAPE)[0].astype("i2") + 1, AFFINE).to_filename(toy.atlas)
    return toy


@pytest.mark.parametrize("analysis", [("dynamic", "--window", "20"), ("phase-synchrony",)], ids=lambda words: words[0])
def test_ratings(film, tmp_path, analysis):
    def said(expect, **columns):
        path = write_tsv(tmp_path / "fear.tsv", {"onset": SECONDS, "fear": np.sin(SECONDS / 9)} | columns)
        options = ("--atlas", film.atlas, "--rating", path, "--test", "none")
        return film.group("--analysis", *analysis, *options, expect=expect).err

    assert "fear.tsv" not in said(0)
    assert "times seem to be in milliseconds" in said(65, onset=1000 * SECONDS)
    assert "durations seem to be in milliseconds" in said(65, duration=2000)
    assert "times seem to be in volumes of 2 s" in said(65, onset=SECONDS / 2)
    warnings = said(0, onset=3.3 * SECONDS, condition=["film"] * 99 + ["flim"])
    assert "They were taken for seconds" in warnings
    assert "has rows for flim, which were not used" in warnings


def test_events_of_pattern_analyses(film, tmp_path):
    def said(expect, per_second=1, **columns):
        scenes = {"onset": per_second * SECONDS[::10], "duration": per_second * 20, "scene": list("abcdefghij")}
        path = write_tsv(tmp_path / "scenes.tsv", scenes | columns)
        options = ("--atlas", film.atlas, "--event-column", "scene", "--events-file", path, "--test", "none")
        return film.group("--analysis", "spatial", *options, expect=expect).err

    assert "scenes.tsv" not in said(0)
    for unit, per_second in (("milliseconds", 1000), ("minutes", 1 / 60), ("volumes", 1 / 2), ("frames", 25)):
        assert f"times seem to be in {unit}" in said(65, per_second)
    assert "They are for task 'flim'" in said(0, task=["film"] * 9 + ["flim"])


def test_offsets(film, tmp_path):
    def said(expect, offset):
        path = write_tsv(tmp_path / "offsets.tsv", {"participant_id": ["sub-01"], "offset": [offset]})
        return film.group("--test", "none", "--offsets", path, expect=expect).err

    assert "milliseconds" in said(65, 4000)
    assert "clock time" in said(65, "00:04")
    assert "minutes" in said(0, 4 / 60)


@pytest.mark.parametrize("option", ["--trial-type", "--segments-file"])
def test_events_that_cut_a_run(toy, option):
    def said(expect, per_second):
        clips = {"onset": per_second * np.array([0, 60, 140]), "duration": per_second * np.array([60, 80, 60])}
        toy.add("sub-01_task-film", smooth_signal(100), events=clips | {"trial_type": "clip"})
        value = "clip" if option == "--trial-type" else next(toy.raw.rglob("*events.tsv"))
        return toy.participant(*PLAIN, option, value, expect=expect).err

    assert "seconds" not in said(0, 1)
    for unit, per_second in (("milliseconds", 1000), ("minutes", 1 / 60), ("volumes", 1 / 2), ("frames", 25)):
        assert f"times seem to be in {unit}" in said(65, per_second)


def test_stimulus_onsets_and_rows_for_nobody(film, tmp_path):
    def said(expect, second_piece):
        pieces = {"onset": [0, 90, 0], "duration": [90, 110, 90], "stimulus_onset": [0, second_piece, 0]}
        path = write_tsv(tmp_path / "segments.tsv", pieces | {"task": ["film", "film", "flim"]})
        film.participant(*PLAIN, "--segments-file", path)
        return film.group("--test", "none", expect=expect).err

    assert "They are for task 'flim'" in said(0, 90)
    assert "in volumes" in said(0, 45)
    assert "in minutes" in said(65, 1.5)
    assert "milliseconds" in said(65, 90_000)


def test_a_start_time_in_milliseconds_is_refused(toy):
    toy.fill(sidecar={"StartTime": 975})
    assert "write 0.975" in toy.participant(*PLAIN, expect=65).err


@pytest.mark.parametrize("option", ["--offsets", "--segments-file"])
def test_row_numbers_are_not_taken_for_the_participants_of_runs(toy, tmp_path, option):
    toy.fill()
    columns = {"offset": [0, 2, 0, 0]} if option == "--offsets" else {"onset": [0, 2, 4, 6], "duration": 100}
    table = write_tsv(tmp_path / "times.tsv", {"participant_id": range(4)} | columns)
    if option == "--segments-file":
        refusal = bids_isc(toy.raw, toy.out, "participant", *PLAIN, option, table, expect=65)
    else:
        toy.participant(*PLAIN)
        refusal = toy.group(option, table, expect=65)
    assert "seem to be positions" in refusal.err
