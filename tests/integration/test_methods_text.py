"""Missing locations stay missing, the methods text says what ran, and users' labels keep their meaning."""

import itertools
import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from toy import MOTION, PLAIN, SHAPE, only, read_tsv, smooth_signal, write_json, write_tsv

from bids_isc.io.runs.confounds import earlier_compcor_masks
from bids_isc.io.writing.output_names import WITHIN_VS_BETWEEN, contrast_labels, labels

RUN = "sub-01_task-story"
TWO_SEGMENTS = {"onset": [0, 60], "duration": [60, 60], "trial_type": ["story"] * 2}


def methods(toy):
    return (toy.out / "logs/CITATION.md").read_text(encoding="utf-8").replace("\\", "")


@pytest.mark.parametrize("hole", ["zero", "constant", "one segment", "all but a censored volume"])
def test_a_hole_in_the_mask_is_as_if_the_mask_left_it_out(toy, hole):
    bold = 1000 + toy.rng.normal(size=(*SHAPE, 60))
    missing = toy.rng.random(SHAPE) < 0.3
    bold[missing, 30 if hole == "one segment" else 0 :] = 700 if hole == "constant" else 0
    if hole == "all but a censored volume":
        bold[missing, 10] = 900
    confounds = {"non_steady_state_outlier00": (np.arange(60) == 10).astype(int)}
    toy.add(RUN, bold, events=TWO_SEGMENTS, confounds=confounds)
    toy.add("sub-02_task-story", bold, events=TWO_SEGMENTS, confounds=confounds, mask=~missing)
    log = toy.participant("--confounds", "none", "--smoothing", "6", "--trial-type", "story").err
    mask = nib.load(only(toy.out, f"{RUN}_*desc-denoised_mask.nii.gz")).get_fdata()
    np.testing.assert_array_equal(mask, ~missing)
    np.testing.assert_array_equal(toy.cleaned(RUN), toy.cleaned("sub-02_task-story"))
    assert f"{RUN}: {missing.sum()} voxels in the brain are constant" in log


def test_smoothing_fills_no_vertex_that_lacks_data_in_one_segment(toy):
    series = 1000 + toy.rng.normal(size=(60, 2 * 10242))
    missing = toy.rng.random(series.shape[1]) < 0.05
    series[30:, missing] = 0
    toy.add_surface(RUN, series, space="fsaverage5", events=TWO_SEGMENTS)
    toy.participant("--confounds", "none", "--smoothing", "6", "--trial-type", "story", "--space", "fsaverage5")
    mask = np.concatenate([nib.load(path).agg_data() for path in sorted(toy.out.rglob("*denoised_mask*.gii"))])
    np.testing.assert_array_equal(mask > 0, ~missing)


def with_components(toy, name, columns):
    toy.add(name, smooth_signal(80))
    path = only(toy.fmriprep, f"{name}_desc-confounds_timeseries.tsv")
    write_tsv(path, dict(read_tsv(path)[MOTION]) | {column: toy.rng.normal(size=80) for column in columns})


@pytest.mark.parametrize("version", ["20.2.7", ""])
def test_components_of_an_unknown_mask_are_refused(toy, version):
    write_json(toy.fmriprep / "dataset_description.json", {"GeneratedBy": [{"Name": "fMRIPrep", "Version": version}]})
    with_components(toy, RUN, [f"a_comp_cor_{number:02d}" for number in range(30)])
    assert "confounds_timeseries.json: is missing" in toy.participant(expect=66).err
    toy.participant("--confounds", "motion")


def test_components_are_named_with_their_masks_and_runs(toy):
    toy.fill(3, 80)
    with_components(toy, "sub-02_task-story", ["w_comp_cor_00", "w_comp_cor_01", "t_comp_cor_00"])
    with_components(toy, "sub-03_task-story", [f"a_comp_cor_{number:02d}" for number in range(9)])
    toy.participant("--confound-columns", "t_comp_cor_*", "aroma_*", "cosine*", "trans_x")
    text = methods(toy)
    assert re.search(r"10 anatomical CompCor components of white matter and [^,]*, 2007\) \(only in sub-01_", text)
    assert "6 anatomical CompCor components of the combined mask" in text
    assert "2 anatomical CompCor components of white matter (only in sub-02_task-story)" in text
    assert "columns t_comp_cor_* (only in sub-02_task-story) and trans_x," in text
    assert "aroma" not in text and "cosine*" not in text


def test_a_filter_is_named_only_for_the_runs_that_it_changed(toy):
    toy.fill(2, 100).add("sub-03_task-story", smooth_signal(20))
    toy.participant("--confounds", "none", "--high-pass", "0.01", "--low-pass", "0.3")
    assert "high-pass filter with a cutoff of 100 s (except in sub-03_task-story)" in methods(toy)
    assert "low-pass" not in methods(toy)
    toy.participant("--confounds", "none", "--high-pass", "0.001", "--low-pass", "0.2")
    assert "low-pass filter with a cutoff of 0.2 Hz, and" in methods(toy)
    assert "high-pass" not in methods(toy)


def test_steps_without_their_inputs_are_not_claimed(toy):
    toy.fill(2, events=TWO_SEGMENTS)
    options = [*PLAIN, "--trial-type", "story", "music", "--participant-label", "01", "02"]
    toy.participant(*options)
    assert "non-steady-state" in methods(toy) and "of trial type story." in methods(toy)
    for path in toy.fmriprep.rglob("*confounds*"):
        path.unlink()
    toy.participant(*options)
    toy.group("--test", "none")
    assert "non-steady-state" not in methods(toy) and "outlying" not in methods(toy)


def test_tasks_that_were_cut_differently_are_described_apart(toy):
    toy.fill(2, events=TWO_SEGMENTS).fill(2, task="film")
    toy.participant(*PLAIN, "--task-id", "story", "--trial-type", "story")
    toy.participant(*PLAIN, "--task-id", "film")
    toy.group("--test", "none")
    film, story = methods(toy).split("For task-film:")[1].split("For task-story:")
    assert "Each whole run was one segment" in film and "trial type" not in film
    assert "segments of trial type story" in story and "Each whole run" not in story


def group_by(toy, names):
    toy.fill(len(names)).participant(*PLAIN)
    subjects = [f"sub-{number:02d}" for number in range(1, len(names) + 1)]
    write_tsv(toy.raw / "participants.tsv", {"participant_id": subjects, "group": names})
    toy.group("--groups", "group", "--test", "none")
    return [path.name for path in (toy.out / "group/main").iterdir()]


def entity(files, key):
    return {match[1] for name in files if (match := re.search(rf"_{key}-([^_]+)", name))}


def test_one_number_in_several_spellings_is_one_group(toy):
    files = group_by(toy, ["1.0", "1", "01", "1,0", "10", "1.00E+01"])
    assert entity(files, "group") == {"1", "10"}
    assert json.loads(toy.result("task-*_group-1_stat-r_desc-isc_statmap.json").read_text())["Groups"] == {
        "1": ["sub-01", "sub-02", "sub-03", "sub-04"]
    }


def test_groups_with_like_names_have_files_of_their_own(toy):
    files = group_by(toy, ["APOE4+", "APOE4-", "control"] * 2)
    assert len(entity(files, "group")) == 3
    assert len(entity(files, "contrast") - {"omnibus", WITHIN_VS_BETWEEN}) == 3


def test_no_two_texts_or_contrasts_share_a_label():
    rng = np.random.default_rng(0)
    words = ["a", "A", "a+", "a-", "aVsb", "b", "bVsc", "c", "within", "Between", "对照", "患者", "1.5", "15", "-15"]
    words += labels(["a+", "a-"]).values()
    for _ in range(300):
        texts = rng.choice(words, 8, replace=False).tolist()
        contrasts = contrast_labels(texts)
        assert list(contrasts) == list(itertools.combinations(texts, 2))
        for names in (list(labels(texts).values()), [*contrasts.values(), WITHIN_VS_BETWEEN]):
            assert len({name.casefold() for name in names}) == len(names)
            assert all(name.isascii() and name.isalnum() for name in names)
    assert contrast_labels(["old adults", "young"]) == {("old adults", "young"): "oldAdultsVsyoung"}


def test_the_image_is_built_from_what_docker_can_see():
    root = Path(__file__).parents[2]
    recipe = (root / "Dockerfile").read_text()
    copies = [line.split()[1:] for line in recipe.splitlines() if line.startswith("COPY") and "--from" not in line]
    for *sources, _ in copies:
        for source in sources:
            assert (root / source).exists() and f"!{source}" in (root / ".dockerignore").read_text().split()
    assert set(re.findall(r"ARG PIP_FIND_LINKS=(\S+)", recipe)) == {"/wheels"}
    assert ["wheels", "/wheels"] in copies


def test_confounds_that_are_named_like_cosines_are_not_taken_for_a_filter(toy, tmp_path):
    toy.fill(2)
    columns = {name: toy.rng.normal(size=60) for name in ("cosine_01", "cosine_7")}
    table = write_tsv(tmp_path / "own/task-story_timeseries.tsv", columns)
    toy.participant("--confounds", "none", "--high-pass", "0", "--custom-confounds", table.parent)
    assert "One least-squares regression" in methods(toy)
    assert "pass filter" not in methods(toy)


@pytest.mark.parametrize(
    ("warning", "masks"),
    [
        ("The confounds table cannot tell white matter from CSF, so its first 6 combined aCompCor", "combined"),
        ("The confounds table has only 5 white-matter and 0 CSF aCompCor components where 5 of each", "wm"),
        ("The confounds table has only 0 white-matter and 2 CSF aCompCor components where 5 of each", "csf"),
        ("The confounds table has only 5 white-matter and 2 CSF aCompCor components where 5 of each", "separate"),
    ],
)
def test_earlier_records_tell_the_masks_by_their_warnings(warning, masks):
    assert earlier_compcor_masks(["Another warning.", warning]) == masks
