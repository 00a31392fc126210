"""The command and its aligned series, from Python."""

import nibabel as nib
import numpy as np
import pytest
from meshes import VERTICES
from nibabel.cifti2 import BrainModelAxis
from toy import AFFINE, PLAIN, SHAPE, read_tsv, smooth_signal

import bids_isc

ONLY_Z_SCORES = {"confounds": "none", "smoothing": 0, "detrend": 0, "high_pass": 0, "trim_start": 0, "no_report": True}


@pytest.fixture
def study(toy):
    """Two clips. One participant moves, and one lacks a voxel."""
    events = {"onset": [0, 60], "duration": [60, 60], "trial_type": "clip", "stim_file": ["a.wav", "b.wav"]}
    for number in range(6):
        motion = np.where((number == 1) & (np.arange(60) % 5 == 2), 2, 0.1)
        mask = np.ones(SHAPE)
        mask[0, 1, 2] = number > 0
        confounds = {"framewise_displacement": motion}
        toy.add(f"sub-{number}_task-story", smooth_signal(60), events=events, mask=mask, confounds=confounds)
    assert bids_isc.run(toy.raw, toy.out, "participant", trial_type="clip", fd_threshold=1, **ONLY_Z_SCORES) == toy.out
    return toy


def test_the_series_give_the_command_s_maps(study):
    folder = bids_isc.run(study.raw, str(study.out), "group", n_draws=99, analysis=("isc",), mask=None, no_report=True)
    assert folder == study.out / "group/main"
    before = sorted(study.out.rglob("*"))
    series = bids_isc.load_series(study.out)
    assert sorted(study.out.rglob("*")) == before
    assert (series.data.shape, series.segments, series.participants[1]) == ((6, 60, 64), (30, 30), "sub-1")
    assert series.censored.sum(axis=1).tolist() == [0, 12, 0, 0, 0, 0]
    assert np.isnan(series.data).any(axis=1).sum() == 1
    np.testing.assert_allclose(series.data[2].std(axis=0), 1, atol=1e-5)
    result = bids_isc.isc_test(series.data, segments=series.segments, censored=series.censored, n_draws=99)
    image = series.to_image(result.effect)
    np.testing.assert_array_equal(image.affine, AFFINE)
    np.testing.assert_allclose(image.get_fdata(), study.map(), atol=1e-5)
    np.testing.assert_allclose(series.to_image(result.p).get_fdata(), study.map("p"), atol=0.011)
    assert series.to_image(series.data[0]).shape == (*SHAPE, 60)
    with pytest.raises(ValueError, match="each of 64 locations"):
        series.to_image([1, 2])


def test_regions_are_loaded_and_painted(study):
    atlas = study.raw / "slabs.nii.gz"
    nib.Nifti1Image((1 + np.indices(SHAPE)[0]).astype("i2"), AFFINE).to_filename(atlas)
    bids_isc.run(study.raw, study.out, "group", atlas=atlas, test="none", no_report=True)
    series = bids_isc.load_series(study.out, "story", atlas=atlas)
    table = read_tsv(study.result("*_desc-isc_stats.tsv"))
    assert series.regions == list(table["name"])
    np.testing.assert_allclose(bids_isc.isc(series.data, censored=series.censored).r, table["r"], atol=1e-5)
    assert series.to_image([5, 6, 7, 8]).get_fdata()[:, 0, 0].tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize("cifti", [False, True])
def test_surfaces_come_back_in_their_own_format(toy, cifti):
    sides = [BrainModelAxis.from_mask(np.ones(VERTICES), name) for name in ("CortexLeft", "CortexRight")]
    where = {"space": "fsLR_den-91k", "axis": sides[0] + sides[1]} if cifti else {"space": "fsaverage3"}
    for number in range(3):
        toy.add_surface(f"sub-{number}_task-story", toy.rng.normal(100, 1, (40, 2 * VERTICES)), **where)
    toy.participant(*PLAIN)
    image = bids_isc.load_series(toy.out).to_image(np.arange(2 * VERTICES))
    values = image.get_fdata()[0] if cifti else np.r_[image["left"].agg_data(), image["right"].agg_data()]
    np.testing.assert_array_equal(values, np.arange(2 * VERTICES))


def test_errors_are_exceptions_with_the_command_s_message(study):
    for options, words in (({"n_draw": 5}, "Did you mean 'n_draws'"), ({"alpha": 2}, "--alpha")):
        with pytest.raises(bids_isc.AppError, match=words) as caught:
            bids_isc.run(study.raw, study.out, "group", **options)
        assert caught.value.exit_code == 64
    with pytest.raises(bids_isc.AppError, match="Did you mean 'story'"):
        bids_isc.load_series(study.out, "stroy")
    moved = study.raw.rename(study.raw.with_name("moved"))
    with pytest.raises(bids_isc.AppError, match="Name it with bids_dir"):
        bids_isc.load_series(study.out)
    assert len(bids_isc.load_series(study.out, bids_dir=moved).participants) == 6


def test_results_print_briefly():
    data = np.random.default_rng(0).normal(size=(6, 80, 500))
    results = {
        bids_isc.Estimate: bids_isc.isc(data),
        bids_isc.Inference: bids_isc.isc_test(data, test="analytic"),
        bids_isc.Connectivity: bids_isc.isfc(data),
        bids_isc.LaggedEstimate: bids_isc.lagged_isc(data, max_lag=2),
        bids_isc.SpatialEstimate: bids_isc.spatial_isc(data),
    }
    for kind, result in results.items():
        assert isinstance(result, kind)
        assert repr(result).startswith(kind.__name__)
        assert len(repr(result)) < 160
