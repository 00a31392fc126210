"""The group level's own rules: coverage, censoring, masks, atlases and grids."""

import nibabel as nib
import numpy as np
import plain
import pytest
from scipy import stats
from toy import AFFINE, PLAIN, RESPONSIVE, SHAPE, SPACE, bids_isc, only, read_tsv, smooth_signal, write_tsv

from bids_isc.dataset import loading
from bids_isc.simulator import simulate


def plain_loo(series):
    """Leave-one-out ISC of (participants, ..., time), in float64."""
    z = stats.zscore(series, axis=-1)
    return np.array([(own * stats.zscore(z.sum(axis=0) - own, axis=-1)).mean(axis=-1) for own in z])


def fisher_mean(r):
    return np.tanh(np.arctanh(r).mean(axis=0))


def raw_series(toy):
    return np.array([nib.load(path).get_fdata() for path in sorted(toy.fmriprep.rglob("*preproc_bold.nii.gz"))])


def save(path, values, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(values.astype("f4"), affine).to_filename(path)
    return path


def test_maps_equal_a_plain_computation(toy):
    toy.fill(5).participant(*PLAIN)
    toy.group()
    values = plain_loo(raw_series(toy))
    np.testing.assert_allclose(toy.map(), fisher_mean(values), atol=1e-5)
    np.testing.assert_allclose(toy.map(start="sub-03/"), values[2], atol=1e-5)
    np.testing.assert_allclose(toy.map("pfdr").ravel(), stats.false_discovery_control(toy.map("p").ravel()), atol=1e-6)
    np.testing.assert_array_equal(toy.map(desc="iscThresholded"), np.where(toy.map("pfdr") <= 0.05, toy.map(), 0))
    assert (toy.map("pfwe")[RESPONSIVE] <= 0.05).all()
    cluster = read_tsv(toy.result("*_clusters.tsv")).iloc[0]
    assert cluster["volume_mm3"] == 64 * cluster["size"] >= 64 * 32
    peak = np.unravel_index(toy.map().argmax(), SHAPE)
    np.testing.assert_allclose(cluster[["x", "y", "z"]].astype(float), nib.affines.apply_affine(AFFINE, peak))


def test_a_missing_location_costs_one_participant_and_low_coverage_gives_nan(toy):
    for number in range(5):
        mask = np.ones(SHAPE)
        mask[0, 0, 0], mask[0, 0, 1] = number != 0, number > 1
        toy.add(f"sub-0{number}_task-story", smooth_signal(60), mask=mask)
    toy.participant(*PLAIN)
    toy.group()
    assert list(toy.map("n")[0, 0]) == [4, 3, 5, 5]
    assert toy.map()[0, 0, 0] == pytest.approx(fisher_mean(plain_loo(raw_series(toy)[1:, 0, 0, 0])), abs=1e-5)
    assert all(np.isnan(toy.map(stat)[0, 0, 1]) for stat in ("r", "p", "pfdr", "pfwe", "z"))
    assert toy.map(desc="iscThresholded")[0, 0, 1] == 0
    assert np.isnan(toy.map(start="sub-00/")[0, 0, 0])
    toy.group("--min-coverage", "0.6")
    assert np.isfinite(toy.map()).all()


def test_time_points_that_most_have_censored_are_dropped(toy):
    for number in range(5):
        motion = np.full(60, 0.1)
        motion[40 + number] = motion[10 : 20 if number < 3 else 10] = 1
        toy.add(f"sub-0{number}_task-story", smooth_signal(60), confounds={"framewise_displacement": motion})
    toy.participant(*PLAIN, "--fd-threshold", "0.5")
    assert "10 of 60 time points were dropped" in toy.group("--test", "none").err
    cleaned = np.delete([toy.cleaned(f"sub-0{number}") for number in range(5)], np.s_[10:20], axis=-1)
    series = cleaned.reshape(5, 64, -1).swapaxes(1, 2)
    np.testing.assert_allclose(toy.map().ravel(), plain.gapped_isc(series, ~series.any(axis=2)), atol=1e-5)
    points = read_tsv(toy.result("*desc-volumes_timeseries.tsv"))
    assert list(points["time"][9:11]) == [18, 40]
    assert list(points["n"][29:36]) == [5, 4, 4, 4, 4, 4, 5]


def test_a_small_crop_is_reported_and_a_large_one_refused(toy):
    toy.fill(3, 62)
    toy.add("sub-04_task-story", smooth_signal(62)[:60])
    toy.participant(*PLAIN)
    assert "cropped at its end by up to 2 volume(s)" in toy.group("--test", "none").err
    series = [nib.load(path).get_fdata()[..., :60] for path in toy.fmriprep.rglob("*preproc_bold.nii.gz")]
    np.testing.assert_allclose(toy.map(), fisher_mean(plain_loo(np.array(series))), atol=1e-5)
    toy.add("sub-04_task-story", smooth_signal(62)[:40])
    toy.participant(*PLAIN)
    assert "40 volumes in sub-04_task-story and 62 in" in toy.group(expect=65).err
    toy.group("--test", "none", "--max-crop", "44")
    assert toy.sidecar()["TimePoints"] == [40]


def test_tasks_are_never_averaged_together(toy):
    toy.fill(task="story")
    for number in range(1, 5):
        toy.add(f"sub-0{number}_task-rest", np.zeros(50))
    toy.participant(*PLAIN)
    toy.group("--test", "none")
    assert toy.map(start="task-story")[RESPONSIVE].mean() > 0.5
    assert abs(toy.map(start="task-rest").mean()) < 0.05


def test_splitting_by_trial_type_keeps_users_text_out_of_paths(toy):
    names = ["../a b", "a/b"]
    toy.fill(events={"onset": [0, 60], "duration": [60, 60], "trial_type": names})
    toy.participant(*PLAIN, "--trial-type", *names)
    toy.group("--split-by", "trial-type", "--test", "none")
    maps = sorted((toy.out / "group/main").glob("task-story_*_cond-*_stat-r_desc-isc_statmap.nii.gz"))
    assert len({path.name.casefold() for path in maps}) == 2
    np.testing.assert_allclose(
        nib.load(maps[0]).get_fdata(), fisher_mean(plain_loo(raw_series(toy)[..., :30])), atol=1e-5
    )


def test_atlas_and_mask_are_resampled_by_affine_and_a_vanished_region_is_named(toy, tmp_path):
    toy.fill().participant(*PLAIN)
    labels = np.zeros((8, 8, 8))
    labels[:4], labels[4:], labels[1, 1, 1] = 1, 2, 7
    flipped = AFFINE @ np.diag([0.5, 0.5, 0.5, 1]) @ [[-1, 0, 0, 7], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    atlas = save(tmp_path / "atlas-halves_dseg.nii.gz", labels[::-1], flipped)
    write_tsv(tmp_path / "atlas-halves_dseg.tsv", {"index": [7, 2, 1], "name": ["tiny", "silent", "<b>heard</b>"]})
    assert "so their results are n/a: tiny" in toy.group("--atlas", atlas).err
    table = read_tsv(toy.result("task-story_*_atlas-halves_desc-isc_stats.tsv"))
    assert list(table["name"]) == ["<b>heard</b>", "silent", "tiny"]
    means = stats.zscore(raw_series(toy), axis=-1)[:, :2].mean(axis=(1, 2, 3))
    assert table["r"][0] == pytest.approx(fisher_mean(plain_loo(means)), abs=1e-5)
    assert table[["r", "p"]].iloc[2].isna().all()
    np.testing.assert_allclose(toy.map()[RESPONSIVE], table["r"][0], atol=1e-6)

    toy.group("--mask", save(tmp_path / "mask.nii", (labels == 1)[::-1], flipped), "--test", "none")
    assert np.isfinite(toy.map()[:2]).all()
    assert np.isnan(toy.map()[2:]).all()


def test_atlases_that_do_not_fit_are_refused(toy, tmp_path):
    toy.fill(2).participant(*PLAIN)
    far = AFFINE + np.outer([500, 0, 0, 0], [0, 0, 0, 1])
    assert "none of its regions" in toy.group("--atlas", save(tmp_path / "far.nii", np.ones(SHAPE), far), expect=65).err
    assert "not whole labels" in toy.group("--atlas", save(tmp_path / "p.nii", np.full(SHAPE, 0.4)), expect=65).err
    nib.Nifti1Image(np.ones(SHAPE, "u1"), None).to_filename(tmp_path / "nowhere.nii")
    assert "neither an sform nor a qform" in toy.group("--atlas", tmp_path / "nowhere.nii", expect=65).err
    log = toy.group("--mask", save(tmp_path / "tpl-MNIInfant_probseg.nii", np.full(SHAPE, 0.4)), "--test", "none").err
    assert "is named for MNIInfant" in log
    assert "holds fractions" in log
    write_tsv(tmp_path / "two.tsv", {"index": [1], "name": ["one"]})
    assert "no row for" in toy.group("--atlas", save(tmp_path / "two.nii", np.full(SHAPE, 2)), expect=65).err


def test_other_orientations_and_grids_are_brought_onto_the_common_one(toy):
    toy.fill(4)
    series = raw_series(toy)
    flipped = AFFINE @ [[-1, 0, 0, 3], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    toy.add("sub-01_task-story", series[0, ::-1], affine=flipped)
    fine = series[1].repeat(2, 0).repeat(2, 1).repeat(2, 2)
    toy.add(
        "sub-02_task-story",
        fine,
        affine=AFFINE @ [[0.5, 0, 0, -0.25], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]],
    )
    toy.participant(*PLAIN)
    toy.group("--test", "none", report=True)
    np.testing.assert_allclose(toy.map(), fisher_mean(plain_loo(series)), atol=1e-5)
    assert "sub-01_task-story, sub-02_task-story lay on another grid" in (toy.out / "group-main.html").read_text()


def test_grey_matter_mask_is_where_the_group_mean_is_above_a_quarter(toy):
    toy.fill(2).participant(*PLAIN)
    assert "label-GM_probseg" in toy.group("--mask", "gm", expect=66).err
    for number, values in ((1, [0.6, 0.4, 0.9, 0]), (2, [0, 0, 0.9, 0.1])):
        path = toy.fmriprep / f"sub-0{number}/anat/sub-0{number}_space-{SPACE}_label-GM_probseg.nii.gz"
        save(path, np.broadcast_to(values, SHAPE))
    toy.group("--mask", "gm", "--test", "none")
    assert list(np.isfinite(toy.map()).mean(axis=(0, 1))) == [1, 0, 1, 0]


def test_staging_on_disk_changes_nothing(toy, monkeypatch):
    toy.fill().participant(*PLAIN)
    toy.group("--n-draws", "99")
    monkeypatch.setattr(loading, "_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(loading, "_TILE_BYTES", 0)
    toy.group("--n-draws", "99", "--name", "disk")
    for stat in ("r", "p", "pfwe"):
        np.testing.assert_array_equal(toy.map(stat), toy.map(stat, name="disk"))


def test_the_demo_finds_the_planted_regions(demo):
    study, out = demo
    said = bids_isc(study, out, "group", "--name", "planted", "--task-id", "intact", "--no-report").out
    found = nib.load(only(out / "group/planted", "*desc-iscThresholded_statmap.nii.gz")).get_fdata() > 0
    planted = nib.load(study / "code/truth_desc-shared_mask.nii.gz").get_fdata() > 0
    tested = np.isfinite(nib.load(only(out / "group/planted", "*stat-p_desc-isc_statmap.nii.gz")).get_fdata())
    assert f"significant in {found.sum():,} of {tested.sum():,} voxels" in said and "Threshold: p ≤ 0.05, false" in said
    assert found[planted & tested].mean() > 0.95
    assert found[tested & ~planted].mean() < 0.15


def test_pure_noise_through_both_levels_rejects_five_percent(tmp_path):
    study, out = (
        simulate(tmp_path / "study", participants=10, voxel_size=8, tasks=["intact"], signal=0),
        tmp_path / "out",
    )
    bids_isc(study, out, "participant", "--trial-type", "story", "--no-report")
    bids_isc(study, out, "group", "--n-draws", "199", "--no-report")
    p = nib.load(only(out / "group", "*stat-p_desc-isc_statmap.nii.gz")).get_fdata()
    p = p[np.isfinite(p)]
    # Neighbours are correlated, so about a quarter of the voxels count as independent.
    assert abs((p <= 0.05 + 1e-6).mean() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / (len(p) / 4))
