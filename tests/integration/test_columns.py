"""Every option that names a column reads its marks, codes and words alike."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from toy import AFFINE, PLAIN, SHAPE, Toy, smooth_signal, write_json, write_tsv

import bids_isc

N = 16
NAMES = [f"sub-{number:02d}" for number in range(1, N + 1)]
COLUMNS = {
    "arm": ["drug", "placebo"] * 8,
    "family": [f"f{number // 2}" for number in range(N)],
    "age": np.random.default_rng(0).uniform(20, 60, N).round(1).astype(str).tolist(),
}
QUICK = ("--task-id", "film", "--isc-test", "none", "--n-draws", "20", "--correction", "none")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    toy = Toy(tmp_path_factory.mktemp("columns"))
    for seed, task in enumerate(("film", "story")):
        for name in NAMES:
            toy.add(f"{name}_task-{task}", smooth_signal(40, seed))
    toy.atlas = toy.raw / "slabs.nii.gz"
    nib.Nifti1Image(np.indices(SHAPE, np.int16)[0] + 1, AFFINE).to_filename(toy.atlas)
    toy.participant(*PLAIN)
    return toy


def describe(study, levels=None, **columns):
    write_tsv(study.raw / "participants.tsv", {"participant_id": NAMES} | columns)
    write_json(study.raw / "participants.json", {name: {"Levels": of} for name, of in (levels or {}).items()})


def tables(study, options, mark):
    """Run with this mark in the first four rows of every column, and give the results and what was said."""
    describe(study, **{name: [mark] * 4 + cells[4:] for name, cells in COLUMNS.items()})
    outcome = study.group(*options, *QUICK, "--atlas", study.atlas)
    return {path.name: path.read_text() for path in (study.out / "group/main").glob("*_stats.tsv")}, outcome.err


@pytest.mark.parametrize(
    ("options", "mark"),
    [
        (["--groups", "arm"], "?"),
        (["--groups", "arm", "--reference", "drug", "--analysis", "lag"], "unknown"),
        (["--covariates", "age"], "-999"),
        (["--covariates", "age", "--test", "permutation", "--exchangeability-blocks", "family"], "."),
        (["--model", "arm + age"], "missing"),
        (["--model", "same(family)"], "none"),
    ],
    ids=str,
)
def test_a_mark_gives_the_results_of_an_empty_cell(study, options, mark):
    expected, _ = tables(study, options, "n/a")
    found, said = tables(study, options, mark)
    assert found and found == expected
    assert f"'{mark}' was read as a missing value, for {', '.join(NAMES[:4])}." in said


def test_doubtful_values_and_labels_reach_the_sidecars(study):
    describe(study, drug=["none", "ketamine"] * 8, family=[*"112233", *"0" * 10])
    own = write_tsv(study.raw / "own.tsv", {"participant_id": [*NAMES[1:], "sub-1O"], "score": COLUMNS["age"]})
    options = ("--groups", "drug", "--exchangeability-blocks", "family", "--covariates", "score")
    study.group(*options, "--participants-file", own, "--test", "permutation", *QUICK)
    said = study.result("*covariate-score_stat-effect_desc-isc_statmap.json").read_text()
    assert "'none' was read as a real value" in said
    assert "The 10 participants who have '0' in 'family'" in said
    assert "own.tsv match no participant: sub-1O. It has no row for sub-01." in said


@pytest.mark.parametrize("option", ["--model", "--covariates"])
def test_declared_levels_and_codes_are_not_a_slope_without_a_warning(study, option):
    wards = [3, 14, 15, 26, 53, 3, 14, 15] * 2
    describe(study, ward=wards)
    assert "quantity" not in study.group(option, "ward", *QUICK).err
    describe(study, {"ward": {str(ward): f"ward {ward}" for ward in wards}}, ward=wards)
    assert "its 5 values are declared as levels" in study.group(option, "ward", *QUICK).err
    describe(study, ward=[1, 2] * 8)
    assert "C(ward)" in study.group(option, "ward", *QUICK).err
    sidecar = study.result("*-ward_stat-effect_desc-isc_statmap.json")
    assert "mixed pairs" in json.dumps(json.loads(sidecar.read_text())["Warnings"])


def test_words_with_two_readings_and_strangers_among_the_pairs_are_warned_of(study):
    describe(study, condition=COLUMNS["arm"], mean_fd=COLUMNS["age"])
    labels = [*NAMES, "sub-77"]
    ties = np.abs(np.sin(np.outer(np.arange(1, N + 2), np.arange(1, N + 2))))
    pd.DataFrame(ties, labels, labels).to_csv(study.raw / "ties.csv")
    options = ("--model", "condition + mean_fd + ties", "--pairs-file", study.raw / "ties.csv", *QUICK[2:])
    said = study.group(*options).err
    assert "For a column of the participants, write C(condition)" in said
    assert "'mean_fd' is the table's column" in said
    assert "ties.csv match no participant: sub-77" in said


def test_an_image_takes_a_series_by_its_regions(study):
    series = bids_isc.load_series(study.out, "film", atlas=study.atlas)
    values = pd.Series([1.0, 2, 3, 4], series.regions)
    expected = series.to_image(values.to_numpy()).get_fdata()
    assert_array_equal(series.to_image(values[::-1]).get_fdata(), expected)
    with pytest.raises(ValueError, match="only one of them has region1, V1"):
        series.to_image(values.rename({"region1": "V1"}))
