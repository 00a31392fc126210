"""Public data through both levels, against values from an independent float64 computation."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from toy import DATA, bids_isc, needs_data, only, read_tsv, write_json

pytestmark = [pytest.mark.slow, needs_data]

ESTIMATES = {"loo_mean": [], "pairwise_median": ["--estimator", "pairwise", "--summary", "median"]}
OBJECTS = ["face", "house", "cat", "shoe", "chair", "bottle", "scissors", "scrambledpix"]


def make(*words):
    subprocess.run([sys.executable, DATA / "make_dataset.py", *words], check=True)


def both_levels(folder, name, *options):
    make(name, folder / name)
    if name != "haxby":
        options = (*options, "--atlas", folder / name / "code/atlas-regions_dseg.nii.gz")
    common = (folder / name, folder / "out")
    bids_isc(*common, "participant", "--smoothing", "0", "--no-report", *options)
    for estimate, more in ESTIMATES.items():
        bids_isc(*common, "group", "--name", estimate, "--no-report", *options, *more)
    return read_tsv(DATA / f"expected/{name}.tsv"), folder / "out/group"


def test_alice(tmp_path):
    expected, results = both_levels(tmp_path, "alice", "--confounds", "motion")
    for estimate in ESTIMATES:
        table = read_tsv(only(results / estimate, "./task-alice_*_atlas-regions_desc-isc_stats.tsv"))
        assert list(table["name"]) == list(expected["name"])
        np.testing.assert_allclose(table["r"], expected[estimate], atol=1e-4)
        assert (table["p_fdr"] <= 0.05).all()
        assert (table["n"] == 27).all()
    excluded = read_tsv(only(results / "loo_mean", "*desc-excluded_runs.tsv"))
    assert list(excluded["name"]) == ["sub-33_task-alice"]
    assert "constant" in excluded["reason"][0]


def test_story(tmp_path):
    expected, results = both_levels(tmp_path, "story", "--trial-type", "story")
    for estimate in ESTIMATES:
        table = read_tsv(only(results / estimate, "./*_desc-isc_stats.tsv"))
        np.testing.assert_allclose(table["r"], expected[estimate], atol=1e-4)


def test_haxby(tmp_path):
    options = ("--confounds", "motion", "--trim-start", "5", "--trial-type", *OBJECTS)
    expected, results = both_levels(tmp_path, "haxby", *options)
    for estimate in ESTIMATES:
        r = nib.load(only(results / estimate, "./*_stat-r_desc-isc_statmap.nii.gz")).get_fdata()
        assert np.isfinite(r).sum() == len(expected)
        np.testing.assert_allclose(r[expected["i"], expected["j"], expected["k"]], expected[estimate], atol=1e-3)


@pytest.mark.parametrize(
    ("tree", "space"),
    [
        ("v1.1.4_ds001734", "MNI152NLin2009cAsym"),
        ("v1.1.4_ds001734", "fsaverage5"),
        ("v1.5.1rc1_ds002799", "MNI152NLin2009cAsym"),
        ("v20.2.1_ds003495", "MNI152NLin2009cAsym"),
        ("v21.0.2_ds000228-fmriprep", "MNI152NLin2009cAsym_res-2"),
        ("v21.0.2_ds002322-fmriprep", "MNI152NLin2009cAsym_res-2"),
        ("v25.2.4_ds006185", "MNI152NLin6Asym_res-2"),
        ("v25.2.4_ds006185", "fsLR_den-91k"),
    ],
)
def test_real_trees_run_with_default_confounds(tmp_path, tree, space):
    make("layout", tmp_path / "in", DATA / "data/fmriprep" / tree)
    options = ["--smoothing", "0", "--no-report"] + (["--space", space.replace("_", ":")] if "fs" in space else [])
    if space == "fsaverage5":
        assert (
            "TR is stated nowhere"
            in bids_isc(tmp_path / "in", tmp_path / "out", "participant", *options, expect=65).err
        )
        write_json(tmp_path / "in/task-MGT_bold.json", {"RepetitionTime": 1})
    bids_isc(tmp_path / "in", tmp_path / "out", "participant", *options)
    designs = list((tmp_path / "out").rglob(f"*_space-{space}_desc-design_timeseries.tsv"))
    assert len(designs) == len(list((tmp_path / "in").rglob("*confounds*.tsv")))
    components = [name for name in read_tsv(designs[0]) if "comp_cor" in name]
    assert len(components) == 6 if tree.startswith("v1.1") else len(components) >= 6
    one_version = ["--task-id", "emomatching"] if tree.startswith("v20") else []
    bids_isc(tmp_path / "in", tmp_path / "out", "group", "--test", "none", "--no-report", *one_version)
    assert list((tmp_path / "out/group/main").glob(f"*_space-{space}_stat-r_desc-isc_statmap.*"))


@pytest.mark.parametrize(
    ("tree", "code", "remedy"),
    [
        ("v23.1.2_ds005639", 65, "--output-spaces"),
        ("v23.2.0_ds003017-fmriprep", 66, "--level full"),
        ("v25.0.0_ds007088", 66, "--level full"),
    ],
)
def test_real_trees_without_standard_bold_are_refused(tmp_path, tree, code, remedy):
    make("layout", tmp_path / "in", DATA / "data/fmriprep" / tree)
    assert remedy in bids_isc(tmp_path / "in", tmp_path / "out", "participant", expect=code).err
    assert not (tmp_path / "out").exists()
