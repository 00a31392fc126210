"""Series that another pipeline has cleaned: each volume gets its place back, and nothing is done twice."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from toy import AFFINE, SPACE, only, write_json, write_tsv

VOLUMES = 80
BARE = ("--detrend", "0", "--high-pass", "0", "--trim-start", "0")


def derive(toy, name, *, dummies=0, outliers=(), remove=True, program="xcp_d", desc="denoised", tables=True):
    """Write a run as XCP-D does, without a mask. Gives the whole series. `outliers` count from the scan's start."""
    root = toy.raw / "derivatives" / program
    generated = [{"Name": program, "Version": "0.14.1"}, {"Name": "fMRIPrep", "Version": "22.0.0"}]
    write_json(root / "dataset_description.json", {"GeneratedBy": generated})
    whole = nib.load(only(toy.fmriprep, f"{name}_*preproc_bold.nii.gz")).get_fdata(dtype="f4") - 1000
    marked = np.isin(np.arange(whole.shape[-1]), outliers)[dummies:]
    kept = whole[..., dummies:][..., ~marked] if remove else np.where(marked, 99, whole[..., dummies:])
    stem = toy.func(name, root) / name
    nib.Nifti1Image(kept, AFFINE).to_filename(f"{stem}_space-{SPACE}_desc-{desc}_bold.nii.gz")
    write_json(stem.with_name(f"{name}_space-{SPACE}_desc-denoised_bold.json"), {"RepetitionTime": 2.0})
    if tables:
        write_tsv(stem.with_name(f"{name}_outliers.tsv"), {"framewise_displacement": marked.astype(int)})
        write_tsv(stem.with_name(f"{name}_motion.tsv"), {"framewise_displacement": 0.1 + marked})
    return whole


def methods(toy):
    return " ".join((toy.out / "logs/CITATION.md").read_text("utf-8").split())


@pytest.mark.parametrize("remove", [True, False], ids=["removed", "interpolated"])
def test_every_volume_is_in_its_place_and_only_z_scored(toy, remove):
    toy.fill(participants=2, volumes=VOLUMES)
    outliers = [3, 20, 21, 67, 79]
    whole = derive(toy, "sub-01_task-story", dummies=3, outliers=outliers, remove=remove)
    derive(toy, "sub-02_task-story")
    assert "warning" not in toy.participant("--desc", "denoised", *BARE).err
    censored = [0, 1, 2, *outliers]
    assert toy.record("sub-01")["CensoredVolumes"] == censored
    kept = np.delete(whole, censored, axis=-1)
    expected = (kept - kept.mean(axis=-1, keepdims=True)) / kept.std(axis=-1, keepdims=True)
    np.testing.assert_allclose(np.delete(toy.cleaned("sub-01"), censored, axis=-1), expected, atol=1e-4)
    toy.group("--test", "none")
    assert "fMRIPrep 22.0.0 (Esteban et al., 2019) and XCP-D 0.14.1 (Mehta et al., 2024)" in methods(toy)
    assert "No further spatial smoothing" in methods(toy)
    assert "kept their place in time" in methods(toy)
    assert "contradicts" not in toy.group("--config-file", toy.result("settings.toml"), "--dry-run").err


def test_without_fmriprep_the_dummy_scans_come_from_the_saved_settings_or_the_run_is_refused(toy):
    toy.fill(participants=1, volumes=VOLUMES)
    derive(toy, "sub-01_task-story", dummies=4, outliers=[30])
    shutil.rmtree(toy.fmriprep)
    assert "--desc can choose among denoised" in toy.participant(expect=66).err
    assert "nothing says how many" in toy.participant("--desc", "denoised", expect=65).err
    log = toy.raw / "derivatives/xcp_d/sub-01/log/20250101/xcp_d.toml"
    log.parent.mkdir(parents=True)
    log.write_text("[workflow]\ndummy_scans = 4\n")
    toy.participant("--desc", "denoised", "--fd-threshold", "0.5", *BARE, report=True)
    assert toy.record("sub-01")["CensoredVolumes"] == [0, 1, 2, 3, 30]
    assert "XCP-D 0.14.1" in (toy.out / "sub-01.html").read_text("utf-8")
    only(toy.raw, "*_outliers.tsv").unlink()
    assert "says which volumes were removed" in toy.participant("--desc", "denoised", expect=65).err


def test_volumes_that_another_pipeline_removed_without_a_trace_are_refused(toy):
    toy.fill(participants=1, volumes=VOLUMES)
    derive(toy, "sub-01_task-story", dummies=4, program="tedana", tables=False)
    assert "accounts for 76 volumes, and the scan has 80" in toy.participant("--desc", "denoised", expect=65).err
    table = toy.raw / "derivatives/tedana/sub-01/func/sub-01_task-story_outliers.tsv"
    write_tsv(table, {"removed": (np.arange(VOLUMES) < 4).astype(int)})
    toy.participant("--desc", "denoised", *BARE)
    assert toy.record("sub-01")["CensoredVolumes"] == [0, 1, 2, 3]
    assert "tedana 0.14.1 (DuPre et al., 2021)" in methods(toy)


def test_doing_it_twice_on_purpose_is_warned_of(toy):
    toy.fill(participants=1, volumes=VOLUMES)
    derive(toy, "sub-01_task-story", dummies=2, desc="denoisedSmoothed")
    said = toy.participant("--desc", "denoisedSmoothed", "--smoothing", "4", "--confounds", "motion").err
    assert "smoothed already" in said
    assert "already cleaned" in said
    assert "trans_x" in toy.record("sub-01")["Regressors"]


def test_neither_joined_runs_nor_this_programs_own_output_are_inputs(toy):
    for name in ("sub-01_task-story_run-1", "sub-01_task-story_run-2"):
        toy.add(name, np.zeros(40))
        derive(toy, name)
    first = only(toy.raw, "*run-1*denoised_bold.nii.gz")
    shutil.copy(first, first.with_name(first.name.replace("_run-1", "")))
    toy.out = toy.raw / "derivatives/isc"
    assert "2 run(s) are ready" in toy.participant("--desc", "denoised").err
    assert "Skipping 2 run(s)" in toy.participant("--desc", "denoised").err


def test_another_pipelines_preprocessed_series_needs_no_mask_and_is_not_cut_if_it_was_shortened(toy):
    toy.fill(participants=2, volumes=VOLUMES, events={"onset": [10], "duration": [100]})
    write_json(toy.fmriprep / "dataset_description.json", {"GeneratedBy": [{"Name": "AFNI", "Version": "21"}]})
    for path in [*toy.fmriprep.rglob("*_mask.nii.gz"), *toy.fmriprep.rglob("*confounds*")]:
        path.unlink()
    raw = nib.Nifti1Image(np.zeros((2, 2, 2, VOLUMES + 4), "f4"), AFFINE)
    raw.to_filename(toy.func("sub-01", toy.raw) / "sub-01_task-story_bold.nii.gz")
    assert "participant --confounds none" in toy.participant("--dry-run").out
    assert "the scan has 84" in toy.participant("--confounds", "none", "--trial-type", "*", expect=65).err
    assert "another length" in toy.participant("--confounds", "none").err
    assert "preprocessed with AFNI 21 and analysed" in methods(toy)
