"""Finding runs and their companions in the trees that fMRIPrep has written over the years."""

import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from toy import AFFINE, PLAIN, SHAPE, SPACE, bids_isc, only, smooth_signal, write_json, write_tsv

RUN = "sub-01_task-story"


def outputs(toy):
    return sorted(path.name.removesuffix("_desc-denoised_bold.nii.gz") for path in toy.out.rglob("*_bold.nii.gz"))


def rename(toy, old, new, pattern=""):
    for path in list(toy.fmriprep.rglob(f"sub-*{pattern}.*")):
        path.rename(path.with_name(path.name.replace(old, new)))


@pytest.mark.parametrize("place", ["derivatives/fmriprep", "derivatives", "derivatives/v20/fmriprep"])
def test_fmriprep_is_found_under_derivatives_and_the_raw_data_from_it(toy, place):
    toy.fill(1, events={"onset": [0], "duration": [60], "trial_type": ["story"]})
    toy.fmriprep.rename(toy.out)
    (toy.raw / "derivatives").rmdir()
    (toy.raw / place).parent.mkdir(parents=True, exist_ok=True)
    toy.out.rename(toy.raw / place)
    for bids_dir in (toy.raw, toy.raw / place):
        assert "volumes 5 to 29" in bids_isc(bids_dir, toy.out, "participant", "--trial-type", "story", "--dry-run").out


def test_fmriprep_elsewhere_in_the_legacy_layout(toy, tmp_path):
    toy.fill(1)
    shutil.move(toy.fmriprep, tmp_path / "legacy/fmriprep")
    assert "--fmriprep-dir" in toy.participant(expect=66).err
    toy.participant("--fmriprep-dir", tmp_path / "legacy")
    assert outputs(toy) == [f"{RUN}_space-{SPACE}"]


def test_two_fmriprep_outputs_need_a_choice_and_other_pipelines_do_not_count(toy):
    toy.fill(1)
    other = shutil.copytree(toy.fmriprep, toy.raw / "derivatives/other")
    assert "several fMRIPrep outputs" in toy.participant(expect=64).err
    write_json(other / "dataset_description.json", {"GeneratedBy": [{"Name": "XCP-D"}, {"Name": "fMRIPrep"}]})
    assert "derivatives/fmriprep" in toy.participant().err


def test_companions_are_matched_by_entities(toy):
    toy.add("sub-01_ses-a_task-story_acq-mb_dir-AP_run-01", smooth_signal(60), space="MNIPediatricAsym_cohort-1_res-02")
    rename(toy, "run-01", "run-1_echo-2_part-mag", "preproc_bold")
    rename(toy, "res-02", "res-2", "brain_mask")
    rename(toy, "timeseries", "regressors")
    toy.participant("--space", "MNIPediatricAsym:cohort-1:res-2")
    assert outputs(toy) == [
        "sub-01_ses-a_task-story_acq-mb_dir-AP_run-1_echo-2_part-mag_space-MNIPediatricAsym_cohort-1_res-02"
    ]


def test_look_alikes_single_echoes_and_phase_images_are_ignored(toy):
    bold = toy.add(RUN, smooth_signal(60))
    for old, new in [
        ("_task", "_denoise_crop_smooth6mm_task"),
        ("desc-preproc", "desc-smoothAROMAnonaggr"),
        ("_desc", "_fwhm-6_desc"),
        ("_space", "_echo-1_space"),
        ("_space", "_part-phase_space"),
        ("sub-01", "._sub-01"),
        (".gz", ".gz.Gs7pCj"),
    ]:
        bold.with_name(bold.name.replace(old, new)).write_text("not an image")
    toy.participant()
    assert outputs(toy) == [f"{RUN}_space-{SPACE}"]


def test_plain_big_endian_scaled_integers_read_like_floats(toy):
    stored = toy.rng.integers(-3000, 3000, (*SHAPE, 60)).astype(">i2")
    bold = toy.add(RUN, stored * 0.25 + 10_000)
    toy.participant()
    expected = toy.cleaned(RUN)
    bold.unlink()
    header = nib.Nifti1Image(stored, AFFINE).header.as_byteswapped(">")
    header.set_slope_inter(0.25, 10_000)
    with bold.with_suffix("").open("wb") as file:
        header.write_to(file)
        file.write(stored.tobytes(order="F"))
    assert "up to date" not in toy.participant().err
    np.testing.assert_allclose(toy.cleaned(RUN), expected, atol=1e-5)


def test_the_tr_comes_from_the_raw_sidecar_and_last_from_the_header(toy):
    toy.add(RUN, smooth_signal(60))
    only(toy.fmriprep, "*bold.json").unlink()
    assert "TR of 1 s was read from the image's header" in toy.participant("--dry-run").err
    write_json(toy.raw / "task-story_bold.json", {"RepetitionTime": 1.5, "StartTime": 99})
    assert "60 volumes of 1.5 s" in toy.participant("--dry-run").out
    write_json(toy.raw / "task-story_bold.json", {"RepetitionTime": 1500})
    assert "cannot be in seconds" in toy.participant(expect=65).err


@pytest.mark.parametrize("pattern", ["*preproc_bold.nii.gz", "*preproc_bold.json", "*mask.nii.gz", "*timeseries.tsv"])
@pytest.mark.parametrize("locked", [True, False])
def test_content_that_was_never_fetched(toy, pattern, locked):
    toy.fill(1)
    path = only(toy.fmriprep, pattern)
    path.unlink()
    if locked:
        path.symlink_to("../../.git/annex/objects/absent")
    else:
        path.write_text("/annex/objects/MD5E-s1--0")
    message = toy.participant(expect=66).err
    assert path.name in message
    assert "datalad get" in message


def test_the_default_space_is_the_best_that_all_share(toy):
    for space in ("T1w", "MNI152NLin6Asym_res-2", SPACE):
        toy.add(RUN, smooth_signal(60), space=space)
    toy.add("sub-02_task-story", smooth_signal(60), space="MNI152NLin6Asym_res-02")
    assert "in MNI152NLin6Asym:res-2" in toy.participant("--dry-run").out
    assert f"in {SPACE}" in toy.participant("--dry-run", "--participant-label", "01").out
    assert "for sub-02_task-story" in toy.participant("--space", SPACE, expect=66).err
    assert "--output-spaces" in toy.participant("--space", "T1w", expect=64).err
    assert "Did you mean 'MNI152NLin6Asym:res-2'" in toy.participant("--space", "MNI152NLin6Asym:res-1", expect=18).err


def test_the_group_level_follows_the_space_and_tasks_that_were_processed(toy):
    toy.fill(2).fill(2, space="MNI152NLin6Asym").fill(2, task="rest", space="T1w")
    toy.participant(*PLAIN, "--space", "MNI152NLin6Asym", "--task-id", "story")
    assert "lack of participant results: task-rest" in toy.group("--test", "none").err
    assert toy.result("task-story_space-MNI152NLin6Asym_stat-r_desc-isc_statmap.nii.gz")


def test_a_scan_that_fmriprep_did_not_finish_is_named(toy):
    toy.fill(3)
    only(toy.fmriprep, "sub-02*preproc_bold.nii.gz").unlink()
    assert "No preprocessed BOLD in MNI152NLin2009cAsym for sub-02_task-story" in toy.participant(expect=66).err
    toy.participant("--exclude", "02")
    assert len(outputs(toy)) == 2


def test_filter_files(toy, tmp_path):
    for name in ("acq-a_run-01", "acq-b_run-02", "run-03"):
        toy.add(f"{RUN}_{name}", smooth_signal(60))

    def selected(query, expect=0):
        path = write_json(tmp_path / "filter.json", {"t1w": {"run": 1}, "bold": query})
        outcome = toy.participant("--bids-filter-file", path, "--dry-run", expect=expect)
        return outcome.err if expect else [run for run in (1, 2, 3) if f"run-0{run}:" in outcome.out]

    assert selected({"acquisition": "a", "datatype": "func", "suffix": "bold", "extension": "nii.gz"}) == [1]
    assert selected({"acquisition": None}) == [3]
    assert selected({"acquisition": "*"}) == [1, 2]
    assert selected({"run": [2.0, "03"], "subject": "01", "task": "story"}) == [2, 3]
    assert "Did you mean 'acquisition'" in selected({"acq": "a"}, expect=64)
    assert "fits the selection" in selected({"task": "rest"}, expect=18)


def test_one_participant_needs_no_other(toy, monkeypatch):
    toy.fill(3)
    write_tsv(only(toy.fmriprep, "sub-02*timeseries.tsv"), {"broken": [1]})
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path=".": listed.append(str(path)) or scandir(path))
    toy.participant("--participant_label", "sub-01")
    assert outputs(toy) == [f"{RUN}_space-{SPACE}"]
    assert any("sub-01" in path for path in listed)
    assert not any("sub-02" in path or "sub-03" in path for path in listed)


def test_events_with_a_foreign_entity_do_not_apply(toy):
    toy.fill(1)
    events = {"onset": [10], "duration": [60], "trial_type": ["story"]}
    write_tsv(toy.raw / "task-story_events.tsv", events)
    write_tsv(toy.func(RUN, toy.raw) / f"{RUN}_desc-old_events.tsv", events | {"onset": [30]})
    assert "volumes 5 to 34" in toy.participant(*PLAIN, "--trial-type", "story", "--dry-run").out


def test_participants_that_fmriprep_has_nothing_for_are_named(toy, tmp_path):
    toy.fill(2).fill(3, task="rest")
    (toy.func("sub-03", toy.raw) / "sub-03_task-story_bold.nii.gz").touch()
    toy.func("sub-04")
    selection = ["--task-id", "story", "--participant-label", "01", "02", "03", "04", "--test", "none"]
    for log in (toy.participant(*selection).err, toy.group(*selection).err):
        assert "no BOLD of task-story for sub-03" in log
        assert "no BOLD of any task for sub-04" in log
    only(toy.fmriprep, "sub-02_task-story*preproc_bold.nii.gz").unlink()
    query = write_json(tmp_path / "filter.json", {"bold": {"suffix": "bold"}})
    assert "sub-02_task-story" in toy.participant("--bids-filter-file", query, expect=66).err
