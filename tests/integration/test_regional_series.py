"""Regional series of a derivative, through --parcellation, and the tables of single values."""

import itertools
import json

import nibabel as nib
import numpy as np
import pytest
from regional import (
    NAMES,
    QUICK,
    SUBJECTS,
    VOLUMES,
    as_listed,
    as_xcpd,
    derivative,
    leave_one_out,
    listeners,
    painted,
    write_atlas,
)
from toy import PLAIN, SPACE, Toy, only, read_tsv, write_json, write_tsv

import bids_isc

UNTESTED = ("--test", "none", "--nprocs", "1")


def participants(toy, desc="isc"):
    return read_tsv(toy.result(f"*_desc-{desc}_participants.tsv")).set_index("participant_id")


def test_images_a_parcellation_and_a_table_of_runs_give_one_result(tmp_path):
    series = listeners()
    images, parcels, listed = (Toy(tmp_path / name) for name in ("images", "parcels", "listed"))
    for subject, values in zip(SUBJECTS, series, strict=True):
        images.add(f"{subject}_task-story", painted(values))
    images.participant("--confounds", "none", "--smoothing", "0")
    write_atlas(as_xcpd(parcels, series) / f"atlases/atlas-Toy/atlas-Toy_space-{SPACE}_dseg.nii.gz")
    parcels.participant("--parcellation", "Toy")
    listed.participant("--runs-file", as_listed(listed, series, ".npy"))
    options = ["--analysis", "isc", "isfc", "--n-draws", 19, "--nprocs", 1]
    atlas = write_atlas(tmp_path / "atlas-Toy_dseg.nii.gz")
    images.group(*options, "--atlas", atlas)
    parcels.group(*options)
    listed.group(*options, "--atlas", atlas)
    for other in (parcels, listed):
        for pattern in ("*_desc-isc_stats.tsv", "*_desc-isc_participants.tsv", "*_stat-r_desc-isfc_relmat.tsv"):
            found, expected = read_tsv(other.result(pattern)), read_tsv(images.result(pattern))
            assert list(found) == list(expected)
            np.testing.assert_allclose(found.select_dtypes("number"), expected.select_dtypes("number"), atol=2e-5)
        np.testing.assert_allclose(other.map(), images.map(), atol=2e-5)


def test_regions_are_matched_by_name_and_one_without_data_is_missing(toy):
    series = listeners()
    series[1, :, 2] = np.nan
    root = as_xcpd(toy, series, "atlas-Toy", version="_hash-e083b4a2")
    path = only(root, "sub-01*_timeseries.tsv")
    write_tsv(path, read_tsv(path).iloc[:, ::-1])
    toy.participant(*QUICK, "--parcellation", "atlas-Toy")
    toy.group(*UNTESTED, "--analysis", "isc", "export", "--estimator", "pairwise")
    np.testing.assert_allclose(participants(toy).loc[SUBJECTS, NAMES], leave_one_out(series), atol=1e-5)
    pairs = read_tsv(toy.result(f"task-story_space-{SPACE}_atlas-Toy_hash-e083b4a2_desc-export_pairs.tsv"))
    assert list(pairs) == ["participant_1", "participant_2", *NAMES]
    for row, (first, second) in enumerate(itertools.combinations(range(len(SUBJECTS)), 2)):
        assert pairs.iloc[row, :2].tolist() == [SUBJECTS[first], SUBJECTS[second]]
        expected = [np.corrcoef(series[first, :, region], series[second, :, region])[0, 1] for region in range(4)]
        np.testing.assert_allclose(pairs.iloc[row, 2:].to_numpy(float), expected, atol=1e-5)
    assert not list((toy.out / "group").rglob("*.nii.gz"))
    loaded = bids_isc.load_series(toy.out)
    assert loaded.regions == NAMES
    with pytest.raises(ValueError, match="only by their names"):
        loaded.to_image(np.zeros(4))


def test_volumes_that_xcpd_removed_keep_their_place(toy):
    series = listeners()
    root = as_xcpd(toy, series)
    kept = ~np.isin(np.arange(VOLUMES), [7, 8, 30])
    for subject, values in zip(SUBJECTS, series, strict=True):
        write_tsv(only(root, f"{subject}*_timeseries.tsv"), dict(zip(NAMES, values[kept].T, strict=True)))
        write_tsv(only(root, f"{subject}*_outliers.tsv"), {"framewise_displacement": (~kept).astype(int)})
    toy.participant(*QUICK, "--parcellation", "Toy")
    assert toy.record("sub-01")["CensoredVolumes"] == [7, 8, 30]
    toy.group(*UNTESTED)
    np.testing.assert_allclose(participants(toy), leave_one_out(series[:, kept]), atol=1e-5)


def test_a_ptseries_file_is_read(toy):
    series = listeners()
    cortex = nib.cifti2.BrainModelAxis.from_mask(np.ones(4), "cortex_left")
    parcels = nib.cifti2.ParcelsAxis.from_brain_models([(name, cortex[[row]]) for row, name in enumerate(NAMES)])
    root = derivative(toy, "parcellator")
    for subject, values in zip(SUBJECTS, series, strict=True):
        name = f"{subject}_task-story_space-fsLR_seg-Toy_den-91k_stat-mean_timeseries.ptseries.nii"
        image = nib.Cifti2Image(values.astype("f4"), (nib.cifti2.SeriesAxis(0, 2, VOLUMES), parcels))
        image.to_filename(toy.func(subject, root) / name)
    toy.participant(*QUICK, "--parcellation", "Toy")
    toy.group(*UNTESTED)
    np.testing.assert_allclose(participants(toy)[NAMES], leave_one_out(series), atol=1e-5)


def as_giga_connectome(toy, series, desc, dropped, scrubbed=0):
    """Columns are counted from 0, one sidecar serves all atlases, and only it says that volumes are gone."""
    root = derivative(toy, "giga_connectome")
    for subject, values, first in zip(SUBJECTS, series, dropped, strict=True):
        name = f"{subject}_task-story"
        write_tsv(toy.func(name) / f"{name}_desc-confounds_timeseries.tsv", {"csf": np.arange(VOLUMES)})
        write_tsv(toy.func(name, root) / f"{name}_seg-Toy_desc-{desc}_timeseries.tsv", values[first + scrubbed :])
        sidecar = {
            "SamplingFrequency": 1 / 1.5,
            "NumberOfVolumesDiscardedByNonsteadyStatesDetector": first,
            "NumberOfVolumesDiscardedByMotionScrubbing": scrubbed,
        }
        write_json(toy.func(name, root) / f"{name}_desc-{desc}_timeseries.json", sidecar)


def test_giga_connectome_s_dropped_volumes_are_put_back_and_scrubbed_ones_refused(toy, tmp_path):
    series = listeners()
    as_giga_connectome(toy, series, "denoiseSimple", [0, 2, 1, 0, 2])
    toy.participant(*QUICK, "--parcellation", "Toy", "--trim-start", "3")
    assert toy.record("sub-02")["RepetitionTime"] == 1.5
    as_giga_connectome(toy, series, "denoiseScrubbing", [0] * 5, scrubbed=4)
    toy.group(*UNTESTED, "--atlas", write_atlas(tmp_path / "slabs.nii.gz"))
    np.testing.assert_allclose(participants(toy)[NAMES], leave_one_out(series[:, 2:]), atol=1e-5)
    assert "denoiseScrubbing, denoiseSimple with --desc" in toy.participant("--parcellation", "Toy", expect=64).err
    assert "nothing says which" in toy.participant("--parcellation", "Toy", "--desc", "denoiseScrubbing", expect=65).err


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    toy = Toy(tmp_path_factory.mktemp("regional"))
    as_xcpd(toy, listeners())
    toy.participant(*QUICK, "--parcellation", "Toy")
    return toy


def test_an_atlas_in_another_order_is_matched_by_name(stored, tmp_path):
    stored.group(*UNTESTED, "--atlas", write_atlas(tmp_path / "slabs.nii.gz", NAMES[::-1]))
    expected = np.tanh(np.arctanh(leave_one_out(listeners())).mean(axis=0))
    np.testing.assert_allclose(stored.map()[::-1, 0, 0], expected, atol=1e-5)
    other = write_atlas(tmp_path / "other.nii.gz", list("abcd"))
    assert "has no regions called A1" in stored.group("--atlas", other, expect=65).err


def test_the_analyses_that_need_no_voxels_run_and_each_measure_has_its_table(stored):
    analyses = ["isc", "isfc", "seed", "dynamic", "lag", "bands", "phase-synchrony", "response", "export"]
    stored.group("--analysis", *analyses, "--seeds", "A1", "--window", 40, *UNTESTED)
    for desc in ("isc", "lag", "lagSeconds", "synchrony", "export", "isfc"):
        assert list(participants(stored, desc).index) == SUBJECTS
    np.testing.assert_allclose(participants(stored, "isfc")["A1"], participants(stored)["A1"], atol=1e-5)
    sidecar = json.loads(stored.result("*_desc-isc_participants.json").read_text())
    assert "region V1" in sidecar["V1"]["Description"]
    assert "in the parcellation Toy" in stored.result("CITATION.md").read_text()


@pytest.mark.parametrize(
    "options",
    [
        *(f"--analysis {name}" for name in ("spatial", "spatiotemporal", "dissimilarity", "hyperalignment")),
        *(f"--analysis {name}" for name in ("voxel-isfc", "networks", "seed --seeds 0,0,0")),
        "--spheres power",
        "--mask gm",
    ],
)
def test_what_needs_voxels_says_so(stored, options):
    assert "needs voxels or vertices" in stored.group(*options.split(), expect=64).err


def test_errors_point_to_the_regional_series(stored, toy):
    assert "needs voxels" in stored.participant("--parcellation", "Toy", "--smoothing", 4, expect=64).err
    assert "regional series Toy" in stored.participant("--parcellation", "Glasser", expect=66).err
    as_xcpd(toy, listeners())
    for options in ([], ["--fmriprep-dir", toy.raw / "derivatives/xcp_d"]):
        message = toy.participant(*options, expect=66).err
        assert "--parcellation can choose" in message and "--runs-file" in message


def test_versions_of_a_series_are_told_apart_and_carried_into_the_outputs(toy, tmp_path):
    series = listeners()
    for subject, values in zip(SUBJECTS, series, strict=True):
        for version, data in (("reg-36Parameter", values), ("reg-aCompCor", values[:, ::-1])):
            toy.add(f"{subject}_task-story", painted(data), space=f"{SPACE}_{version}")
    assert '{"bold": {"reg": "36Parameter"}}' in toy.participant(*PLAIN, expect=64).err
    toy.participant(*PLAIN, "--bids-filter-file", write_json(tmp_path / "filter.json", {"bold": {"reg": "aCompCor"}}))
    assert only(toy.out, f"sub-01_task-story_space-{SPACE}_reg-aCompCor_desc-denoised_bold.nii.gz")
    assert "warning: Not used" not in toy.group(*UNTESTED).err
    expected = np.tanh(np.arctanh(leave_one_out(series)).mean(axis=0))
    np.testing.assert_allclose(toy.map(start=f"task-story_space-{SPACE}_reg-aCompCor")[::-1, 0, 0], expected, atol=1e-5)
