"""The manual's programs that list runs and that take tables further, on files with the real names."""

import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from regional import QUICK, SUBJECTS, VOLUMES, as_listed, leave_one_out, listeners, painted
from toy import AFFINE, MOTION, SPACE, bids_isc, only, read_tsv, write_json, write_tsv

DOCS = Path(__file__).parents[2] / "docs"
UNTESTED = ("--test", "none", "--no-report", "--nprocs", "1")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def program(page, language, word=""):
    (text,) = (
        text for text in re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL) if word in text
    )
    return text


def group_r(series):
    return np.tanh(np.arctanh(leave_one_out(series)).mean(axis=0))


def test_the_hcp_s_films():
    series = listeners()
    axis = nib.cifti2.BrainModelAxis.from_mask(np.ones(4), "cortex_left")
    for number, values in enumerate(series, 100610):
        folder = Path(f"HCP/{number}/MNINonLinear/Results/tfMRI_MOVIE2_7T_PA")
        folder.mkdir(parents=True)
        image = nib.Cifti2Image(values.astype("f4"), (nib.cifti2.SeriesAxis(0, 1, VOLUMES), axis))
        for variant in ("Atlas_MSMAll", "Atlas_1.6mm_MSMAll", "Atlas"):
            image.to_filename(folder / f"{folder.name}_{variant}_hp2000_clean.dtseries.nii")
    exec(program("recipes.md", "python", "MNINonLinear"), {})
    bids_isc("HCP", "out", "participant", "--runs-file", "hcp.tsv", *QUICK, "--no-report")
    bids_isc("HCP", "out", "group", *UNTESTED)
    found = nib.load("out/group/main/task-MOVIE2_space-fsLR_den-91k_stat-r_desc-isc_statmap.dscalar.nii").get_fdata()
    np.testing.assert_allclose(found[0], group_r(series), atol=1e-5)


def test_nilearn_s_development_fmri(tmp_path, monkeypatch):
    names = [f"sub-pixar{number:03d}" for number in range(1, 6)]
    data = SimpleNamespace(
        func=[], confounds=[], phenotypic=pd.DataFrame({"participant_id": names, "Age": range(3, 8)})
    )
    rng = np.random.default_rng(0)
    for name, values in zip(names, listeners(), strict=True):
        data.func.append(str(tmp_path / f"{name}_task-pixar_space-{SPACE}_desc-preproc_bold.nii.gz"))
        nib.Nifti1Image(painted(values).astype("f4"), AFFINE).to_filename(data.func[-1])
        columns = {column: rng.normal(size=VOLUMES) for column in (*MOTION, "csf", "white_matter")}
        data.confounds.append(write_tsv(tmp_path / f"{name}_task-pixar_desc-reducedConfounds_regressors.tsv", columns))
    monkeypatch.setattr("nilearn.datasets.fetch_development_fmri", lambda n_subjects: data)
    exec(program("recipes.md", "python", "fetch_"), {})
    bids_isc("pixar", "out", "participant", "--runs-file", "pixar/runs.tsv", "--confounds", "wmcsf", "--no-report")
    assert "white_matter" in read_tsv(only(Path("out"), "sub-pixar001*design_timeseries.tsv"))
    bids_isc("pixar", "out", "group", "--covariates", "Age", *UNTESTED)
    assert only(Path("out/group"), f"task-pixar_space-{SPACE}_covariate-Age*stat-effect_desc-isc_statmap.nii.gz")


def test_cpac_s_regional_series(toy):
    series = listeners()
    for subject, values in zip(SUBJECTS, series, strict=True):
        start = toy.func(subject, Path("cpac")) / f"{subject}_task-movieDM"
        write_json(Path(f"{start}_desc-preproc_bold.json"), {"RepetitionTime": 0.8})
        for version, data in (("36Parameter", values), ("aCompCor", values[:, ::-1])):
            path = f"{start}_atlas-AAL_space-MNI152NLin6ASym_reg-{version}_desc-Mean_timeseries.1D"
            np.savetxt(path, data, "%f", ",", header="Mean_1  ,Mean_2  ,Mean_3  ,Mean_4  ", comments="#")
    query = write_json(Path("filter.json"), {"bold": {"reg": "36Parameter"}})
    toy.participant("--fmriprep-dir", "cpac", "--bids-filter-file", query, "--parcellation", "AAL", *QUICK)
    toy.group("--fmriprep-dir", "cpac", "--test", "none")
    np.testing.assert_allclose(read_tsv(toy.result("*reg-36Parameter*isc_stats.tsv"))["r"], group_r(series), atol=1e-5)


@pytest.fixture
def pairs(toy):
    """The demo's files that the page reads, made from five listeners."""
    write_tsv(Path("demo/study/participants.tsv"), {"participant_id": SUBJECTS, "score": [3, 1, 4, 1, 5]})
    bids_isc("demo/study", "demo/out", "participant", "--runs-file", as_listed(toy, listeners()), "--no-report")
    options = ["--name", "tables", "--analysis", "export", "--estimator", "pairwise", "--no-report"]
    bids_isc("demo/study", "demo/out", "group", *options)
    return read_tsv(only(Path("demo/out/group"), "*_desc-export_pairs.tsv"))


def test_the_features_for_prediction_hold_no_test_participant(pairs):
    names = {}
    exec(program("lme4-and-scikit-learn.md", "python"), names)
    people = names["people"]
    features = names["ISCWithTrainingSet"]().fit(people[:3]).transform(people)
    z = np.arctanh(pairs.set_index(["participant_1", "participant_2"]))
    np.testing.assert_allclose(features[0], z.loc[[("sub-01", "sub-02"), ("sub-01", "sub-03")]].mean())
    np.testing.assert_allclose(features[4], z.loc[[(subject, "sub-05") for subject in SUBJECTS[:3]]].mean())


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_model_in_r_has_the_slope_of_least_squares(pairs):
    """With every pair there, the random effects change the slope's error, and not the slope."""
    Path("model.R").write_text(program("lme4-and-scikit-learn.md", "r").replace("Left frontal pole", "A1"))
    done = subprocess.run(["Rscript", "model.R"], capture_output=True, text=True, check=False)
    if "no package called" in done.stderr:
        pytest.skip("lme4 is not installed")
    score = dict(zip(SUBJECTS, [3, 1, 4, 1, 5], strict=True))
    sums = pairs["participant_1"].map(score) + pairs["participant_2"].map(score)
    slope = np.polyfit(sums, np.arctanh(pairs["A1"]), 1)[0]
    assert float(re.search(r"score +(\S+)", done.stdout)[1]) == pytest.approx(slope, rel=1e-3)
