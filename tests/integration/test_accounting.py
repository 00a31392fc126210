"""Every participant and every BOLD series is used or named, and advice on unusual layouts works."""

import json
import shutil

import numpy as np
import pytest
from toy import PLAIN, bids_isc, only, read_tsv, smooth_signal, write_json, write_tsv


def test_every_participant_who_takes_no_part_is_warned_of(toy):
    toy.fill(4).participant(*PLAIN)
    shutil.rmtree(toy.fmriprep / "sub-03")
    shutil.make_archive(toy.fmriprep / "sub-04_fmriprep", "zip", toy.fmriprep, "sub-04")
    shutil.rmtree(toy.fmriprep / "sub-04")
    (toy.fmriprep / "sub-05/anat").mkdir(parents=True)
    toy.func("sub-06", toy.raw)
    write_tsv(toy.raw / "participants.tsv", {"participant_id": ["sub-01", "2", "sub-07", "Total"]})
    log = toy.group("--test", "none").err
    reasons = dict(read_tsv(toy.result("*desc-unused_runs.tsv")).to_numpy())
    assert list(reasons) == [f"sub-0{number}" for number in range(3, 8)]
    assert "results are stored" in reasons["sub-03"]
    assert "Unpack" in reasons["sub-04"]
    warnings = " ".join(line for line in log.splitlines() if line.startswith("warning"))
    assert all(name in warnings for name in reasons)
    assert "Run fMRIPrep on them" in toy.participant("--participant-label", "06", expect=18).err


@pytest.mark.parametrize("seed", range(3))
def test_every_series_is_read_or_named_whatever_its_name(toy, seed):
    rng = np.random.default_rng(seed)
    toy.fill(2).fill(2, task="rest")
    changes = [
        ("_space", "_chunk-2_space"),
        ("_space", "_part-phase_space"),
        ("_space", "_echo-1_space"),
        ("MNI152NLin2009cAsym", "T1w"),
        ("desc-preproc", "desc-smoothAROMAnonaggr"),
        ("_task-story", ""),
        ("_task", "_smooth_task"),
        ("sub-0", "sub-9"),
    ]
    added = []
    for old, new in changes:
        bold = only(toy.fmriprep, f"sub-0{rng.integers(1, 3)}_task-story_space-MNI*_desc-preproc_bold.nii.gz")
        folder = bold.parent if rng.random() < 0.7 else bold.parents[1]
        added.append(folder / bold.name.replace(old, new))
    for path in added:
        path.touch()
    options = [*PLAIN, "--task-id", "story", "--test", "none"]
    preview = toy.participant(*options, "--dry-run").out
    toy.participant(*options)
    assert "warning: Not used: " in toy.group(*options).err
    names = {path.name for path in added} | {"sub-01_task-rest", "sub-02_task-rest"}
    assert set(read_tsv(toy.result("*desc-unused_runs.tsv"))["name"]) == names
    assert all(f"Not used: {name} " in preview for name in names)


def test_a_tidy_study_has_nothing_to_name(toy):
    toy.fill(2)
    (toy.func("sub-01", toy.raw) / "sub-01_task-story_run-01_echo-1_bold.nii.gz").touch()
    assert "Not used" not in toy.participant(*PLAIN).err + toy.group("--test", "none").err


@pytest.mark.parametrize("described", [True, False])
@pytest.mark.parametrize("options", [[], ["--participant-label", "01"]])
@pytest.mark.parametrize("layout", ["archives", "extra folder"])
def test_other_layouts_are_called_by_their_name(toy, layout, options, described):
    toy.fill(1)
    subject = toy.fmriprep / "sub-01"
    if layout == "archives":
        shutil.make_archive(f"{subject}_fmriprep-24", "zip", toy.fmriprep, "sub-01")
        shutil.rmtree(subject)
    else:
        (subject / "sub-01").mkdir()
        (subject / "func").rename(subject / "sub-01/func")
    if not described:
        (toy.fmriprep / "dataset_description.json").unlink()
    code = 18 if layout == "archives" and options and described else 66
    message = toy.participant(*options, expect=code).err
    assert layout in message
    assert f"side by side in {toy.fmriprep}." in message


def test_a_filter_for_a_variant_that_is_never_read_says_so(toy, tmp_path):
    bold = toy.add("sub-01_task-story", smooth_signal(60))
    bold.with_name(bold.name.replace("preproc", "smoothAROMAnonaggr")).touch()
    query = write_json(tmp_path / "filter.json", {"bold": {"desc": "smoothAROMAnonaggr"}})
    assert "only desc-preproc" in toy.participant("--bids-filter-file", query, expect=18).err


@pytest.mark.parametrize("target", ["itself", "another study", "raw"])
def test_a_link_to_the_raw_dataset_counts_only_if_it_still_leads_there(toy, tmp_path, target):
    toy.fill(1)
    fmriprep = toy.fmriprep.rename(tmp_path / "mounted")
    toy.func("sub-99" if target == "another study" else "sub-01", toy.raw)
    link = fmriprep if target == "itself" else toy.raw
    content = {"GeneratedBy": [{"Name": "fMRIPrep"}], "DatasetLinks": {"raw": str(link)}}
    write_json(fmriprep / "dataset_description.json", content)
    bids_isc(fmriprep, toy.out, "participant", *PLAIN, "--no-report")
    links = json.loads((toy.out / "dataset_description.json").read_text())["DatasetLinks"]
    assert ("raw" in links) == (target == "raw")


def test_a_cohort_in_the_spaces_label(toy, tmp_path):
    toy.fill(2, space="MNIInfant+2_res-2").fill(2, space="MNIInfant+1_res-2")
    query = write_json(tmp_path / "filter.json", {"bold": {"space": "MNIInfant", "cohort": 2}})
    for options in (["--space", "MNIInfant+2:res-2"], ["--space", "MNIInfant:cohort-2"], ["--bids-filter-file", query]):
        assert "in MNIInfant:cohort-2:res-2" in toy.participant(*PLAIN, *options).err
    toy.group("--test", "none")
    assert toy.result("task-story_space-MNIInfant+2_res-2_stat-r_desc-isc_statmap.nii.gz")
