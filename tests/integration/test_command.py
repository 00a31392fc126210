"""The command line: help, options, config files, exit codes and messages."""

import subprocess
import sys
import tomllib

import numpy as np
import pytest
from toy import PLAIN, bids_isc, only, read_tsv, smooth_signal, write_json, write_tsv

from bids_isc.errors import flag, suggestion
from bids_isc.settings import OPTIONS
from bids_isc.settings.option import megabytes


def test_help_needs_no_numerical_library_and_help_all_has_every_option():
    def helped(option):
        return subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "bids_isc", option], capture_output=True, text=True, check=True
        )

    short, full = helped("--help"), helped("--help-all").stdout
    assert "numpy" not in short.stderr
    assert all(text in short.stdout for text in ("examples:", "participant level:", "--trial-type", "--help-all"))
    assert "--dask-scheduler" not in short.stdout
    assert [name for name in OPTIONS if f"  {flag(name)}" not in full] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--smoothng", "4"], "Did you mean --smoothing?"),
        (["--confounds", "acompcorr"], "Did you mean 'acompcor'?"),
        (["--smoothing", "-1"], "must be at least 0"),
        (["--alpha", "nan"], "must be above 0 and below 1"),
        (["--mem", "lots"], "like 2G"),
        (["--low-pass", "0.001"], "nothing would be left"),
        (["--high-pass", "128"], "write 1/128"),
        (["--name", "../elsewhere"], "cannot name a folder"),
        (["--name", ".hidden"], "cannot name a folder"),
        (["--participant-label", "../01"], "not a BIDS label"),
        (["--smoothing"], "expected one argument"),
        (["--detrend", "x", "--n-draws", "0"], "2 problems"),
    ],
)
def test_bad_usage(toy, options, message):
    assert message in toy.participant(*options, expect=64).err


def test_memory_sizes():
    assert [megabytes(word) for word in ("2G", "1500", "0.5gb", "2048K")] == [2048, 1500, 512, 2]


def test_folders_and_selections_that_are_not_there(toy, tmp_path):
    toy.fill(2)
    assert "Did you mean 'participant'" in bids_isc(toy.raw, toy.out, "participants", expect=64).err
    assert "no such folder" in bids_isc(tmp_path / "absent", toy.out, "participant", expect=66).err
    assert "has no sub-09" in toy.participant("--participant-label", "01", "09", expect=18).err
    assert "Did you mean 'story'" in toy.participant("--task-id", "stroy", expect=18).err
    assert "no events file" in toy.participant("--trial-type", "story", expect=66).err
    (tmp_path / "file").touch()
    assert "Cannot create" in bids_isc(toy.raw, tmp_path / "file/out", "participant", expect=73).err
    assert not toy.out.exists()


def test_all_problems_are_listed_before_anything_is_written(toy):
    toy.fill(4, events={"onset": [10], "duration": [100], "trial_type": ["story"]})
    write_tsv(
        toy.raw / "sub-03/func/sub-03_task-story_events.tsv",
        {"onset": [30], "duration": [100], "trial_type": ["story"]},
    )
    assert "runs past the end of the run" in toy.participant("--trial-type", "story", expect=65).err
    table = only(toy.fmriprep, "sub-02*timeseries.tsv")
    write_tsv(table, read_tsv(table)[:-1])
    assert f"{table}: has 59 rows, and the image has 60 volumes" in toy.participant(expect=65).err
    only(toy.fmriprep, "sub-01*timeseries.tsv").unlink()
    message = toy.participant("--trial-type", "story", expect=66).err
    assert all(text in message for text in ("3 problems", "has no confounds table sub-01", "59 rows", "past the end"))
    assert (
        "Did you mean 'story'" in toy.participant("--trial-type", "storry", "--participant-label", "04", expect=65).err
    )
    assert not toy.out.exists()


def test_group_before_participant_and_a_single_participant(toy):
    toy.fill(1)
    assert "holds no participant results" in toy.group(expect=66).err
    assert not toy.out.exists()
    toy.participant()
    assert "at least two participants, and story has only sub-01" in toy.group(expect=65).err
    assert not (toy.out / "group").exists()


def test_dry_runs_write_nothing(toy):
    toy.fill(3)
    printed = toy.participant("--dry-run", "--exclude", "03").out
    assert all(
        text in printed
        for text in ("volumes 5 to 59", "sub-03_task-story: excluded", "desc-denoised_bold", "Memory:", "Disk:")
    )
    assert not toy.out.exists()
    toy.participant()
    before = sorted(toy.out.rglob("*"))
    printed = toy.group("--dry-run").out
    assert all(text in printed for text in ("3 participants, 55 time points", "group-main.html", "Memory:", "Disk:"))
    assert sorted(toy.out.rglob("*")) == before


def test_flags_win_over_the_config_file_whose_paths_start_at_its_folder(toy, tmp_path):
    toy.fill(2)
    write_tsv(tmp_path / "config/segments.tsv", {"onset": [20], "duration": [80]})
    config = tmp_path / "config/study.toml"
    config.write_text('smoothing = 4\ntrim-start = 0\nsegments_file = "segments.tsv"\nparticipant_label = ["sub-01"]\n')
    toy.participant("--config_file", config, "--smoothing=2")
    record = toy.record("sub-01")
    assert (record["Settings"]["smoothing"], record["Segments"][0]["Volumes"]) == (2, 40)
    for text, message in (
        ("smothing = 4", "Did you mean 'smoothing'"),
        ("alpha = 0,05", "not valid TOML"),
        ("format_version = 9", "Upgrade"),
    ):
        config.write_text(text)
        assert message in toy.participant("--config-file", config, expect=64).err


def test_saved_settings_run_both_levels_again(toy, tmp_path):
    toy.fill(events={"onset": [10], "duration": [100], "trial_type": ['a "b"']})
    toy.participant("--trial-type", 'a "b"', "--confounds", "motion", "--smoothing", "3")
    toy.group("--name", "first", "--n-draws", "50", "--random-seed", "7", "--summary", "median", "--exclude", "04")
    settings, first = toy.out / "group/first/settings.toml", toy.map("p", name="first")
    assert tomllib.loads(settings.read_text())["smoothing"] == 3
    toy.out = tmp_path / "again"
    toy.participant("--config-file", settings)
    toy.group("--config-file", settings)
    np.testing.assert_array_equal(toy.map("p", name="first"), first)


def test_a_participant_option_at_group_level_must_agree_with_the_results(toy):
    toy.fill(2).participant(*PLAIN)
    toy.group(*PLAIN, "--test", "none")
    assert "--smoothing 6.0 contradicts the stored results" in toy.group("--smoothing", "6", expect=64).err


def test_inputs_and_other_datasets_are_never_written(toy, tmp_path):
    toy.add("sub-01_task-story", smooth_signal(60))
    before = sorted(toy.raw.rglob("*"))
    for folder in (toy.raw, toy.fmriprep, toy.fmriprep / "sub-01/isc"):
        assert "among the inputs" in bids_isc(toy.raw, folder, "participant", expect=64).err
    write_json(tmp_path / "xcp/dataset_description.json", {"GeneratedBy": [{"Name": "XCP-D"}]})
    assert "did not write" in bids_isc(toy.raw, tmp_path / "xcp", "participant", expect=64).err
    toy.participant()
    assert sorted(toy.raw.rglob("*")) == before


def test_a_label_without_its_zeros_gets_the_right_suggestion():
    assert suggestion("1", ["12", "10", "01"]) == "Did you mean '01'?"
