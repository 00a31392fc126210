"""GIFTI and CIFTI through both levels, and smoothing and clusters along a mesh."""

import nibabel as nib
import numpy as np
import pytest
from meshes import ROW, VERTICES, sheet, write_meshes
from nibabel.cifti2 import BrainModelAxis
from scipy import stats
from toy import AFFINE, PLAIN, only, read_tsv, smooth_signal, write_tsv

from bids_isc.errors import BadData
from bids_isc.geometry import Surface, SurfaceMesh
from bids_isc.io import images
from bids_isc.io.atlases.atlases_and_masks import read_atlas
from bids_isc.preprocessing.smoothing import smoother


def add_people(toy, responsive, **where):
    series = toy.rng.normal(1000, 1, (4, 50, len(responsive))) + 2 * np.outer(smooth_signal(50), responsive)
    series[..., 0] = 0  # the medial wall
    for number, own in enumerate(series, 1):
        toy.add_surface(f"sub-0{number}_task-story", own, **where)
    z = stats.zscore(series[..., 1:].astype("f4").astype(float), axis=1)
    r = [(own * stats.zscore(z.sum(axis=0) - own)).mean(axis=0) for own in z]
    return np.r_[np.nan, np.tanh(np.arctanh(r).mean(axis=0))]


def gifti_map(toy, stat="r"):
    return np.concatenate(
        [nib.load(toy.result(f"*_hemi-{side}_*_stat-{stat}_desc-isc_statmap.func.gii")).agg_data() for side in "LR"]
    )


def test_gifti_with_clusters_and_both_kinds_of_atlas(toy, tmp_path):
    expected = add_people(toy, np.r_[(ROW < 2) | (ROW > 6), ROW == 4], space="fsLR_den-32k")
    assert "--surface-mesh" in toy.participant(expect=64).err
    toy.participant(*PLAIN)
    assert nib.load(only(toy.out, "sub-01*hemi-R*desc-denoised_bold.func.gii")).agg_data().shape == (VERTICES, 50)
    assert "--surface-mesh" in toy.group().err
    np.testing.assert_allclose(gifti_map(toy), expected, atol=1e-5)
    toy.group("--surface-mesh", *write_meshes(tmp_path), "--correction", "fwe", report=True)
    clusters = read_tsv(toy.result("*_clusters.tsv"))
    assert sorted(zip(clusters["structure"], clusters["size"], strict=True)) == [
        ("cortex_left", 8),
        ("cortex_left", 15),
        ("cortex_right", 8),
    ]

    labels, names = np.where(ROW < 2, 1, np.where(ROW == 4, 2, 0)), ["unknown", "front", "middle"]
    table = nib.gifti.GiftiLabelTable()
    for index, name in enumerate(names):
        table.labels.append(nib.gifti.GiftiLabel(index))
        table.labels[-1].label = name
    for side, prefix in zip("LR", ("lh", "rh"), strict=True):
        arrays = [nib.gifti.GiftiDataArray(labels.astype("i4"), "label")]
        nib.GiftiImage(labeltable=table, darrays=arrays).to_filename(
            tmp_path / f"hemi-{side}_atlas-bands_dseg.label.gii"
        )
        nib.freesurfer.write_annot(tmp_path / f"{prefix}.bands.annot", labels, np.arange(1, 13).reshape(3, 4), names)
    for atlas in (
        [tmp_path / "hemi-L_atlas-bands_dseg.label.gii"],
        [tmp_path / "rh.bands.annot", tmp_path / "lh.bands.annot"],
    ):
        toy.group("--atlas", *atlas, "--test", "none")
        regions = read_tsv(toy.result("*_atlas-bands_desc-isc_stats.tsv"))
        assert list(regions["name"]) == ["L_front", "L_middle", "R_front", "R_middle"]
        assert list(regions["r"] > 0.9) == [True, False, False, True]


def test_cifti_with_a_dlabel_atlas_on_other_grayordinates(toy, tmp_path, monkeypatch):
    left, right = (BrainModelAxis.from_mask(ROW < 6, f"cortex_{side}") for side in ("left", "right"))
    thalamus = BrainModelAxis.from_mask(np.ones((2, 2, 2)), "thalamus_left", AFFINE)
    axis = left + right + thalamus
    expected = add_people(toy, np.r_[ROW[:48] < 2, np.zeros(48), np.ones(8)], space="fsLR_den-91k", axis=axis)
    monkeypatch.setattr(images, "CHUNK_BYTES", 4000)
    monkeypatch.setattr(images, "_CIFTI_PASS_BYTES", 9000)
    toy.participant(*PLAIN)
    cleaned = nib.load(only(toy.out, "sub-01*desc-denoised_bold.dtseries.nii"))
    assert cleaned.header.get_axis(1) == axis
    assert cleaned.header.get_axis(0).step == 2
    meshes = write_meshes(tmp_path)
    toy.group("--surface-mesh", *meshes, "--correction", "fwe", report=True)
    r = nib.load(toy.result("task-story_space-fsLR_den-91k_stat-r_desc-isc_statmap.dscalar.nii"))
    np.testing.assert_allclose(r.get_fdata()[0], expected, atol=1e-5)
    assert list(read_tsv(toy.result("*_clusters.tsv"))["structure"]) == ["cortex_left", "thalamus_left"]

    full = (
        BrainModelAxis.from_mask(np.ones(VERTICES), "cortex_left")
        + BrainModelAxis.from_mask(np.ones(VERTICES), "cortex_right")
        + thalamus
    )
    names = {index: (name, (0, 0, 0, 1)) for index, name in enumerate(["???", "front", "right", "thalamus"])}
    labels = np.r_[ROW < 2, np.full(VERTICES, 2), np.full(8, 3)].astype("f4")
    atlas = tmp_path / "atlas-parts_dseg.dlabel.nii"
    nib.Cifti2Image(labels[None], (nib.cifti2.LabelAxis(["parts"], [names]), full)).to_filename(atlas)
    toy.group("--atlas", atlas, "--test", "none")
    regions = read_tsv(toy.result("*_desc-isc_stats.tsv")).set_index("name")
    assert dict(regions["r"] > 0.9) == {"front": True, "right": False, "thalamus": True}
    write_tsv(tmp_path / "atlas-parts_dseg.tsv", {"index": [1, 2, 3], "name": list("abc")})
    toy.participant(*PLAIN, "--smoothing", "4", "--surface-mesh", *meshes)
    toy.group("--atlas", atlas, "--test", "none")
    assert list(read_tsv(toy.result("*_desc-isc_stats.tsv"))["name"]) == list("abc")
    assert "left mesh first" in toy.group("--surface-mesh", *meshes[::-1], expect=65).err


def test_fsaverage5_is_smoothed_on_the_bundled_mesh(toy):
    for number in (1, 2):
        toy.add_surface(f"sub-0{number}_task-story", toy.rng.normal(size=(14, 2 * 10242)), space="fsaverage5")
    toy.participant(*PLAIN, "--smoothing", "6", "--space", "fsaverage:den-10k")
    from nilearn.datasets import load_fsaverage

    first, second, _ = load_fsaverage()["pial"].parts["left"].faces.T
    series = nib.load(only(toy.out, "sub-01*hemi-L*denoised_bold.func.gii")).agg_data()
    assert 0.5 < (series[first] * series[second]).mean() < 0.85


def test_smoothing_on_a_sheet_has_the_width_asked_and_does_not_jump_a_fold():
    mesh = sheet(41, spacing=1.0)
    centre, size = 20 * 41 + 20, 41 * 41
    # The same sheet twice, half a millimetre apart, as the two banks of a sulcus.
    folded = SurfaceMesh(
        np.vstack([mesh.points, mesh.points + np.array([0, 0, 0.5])]), np.vstack([mesh.faces, mesh.faces + size])
    )
    surface = Surface(Surface.of_hemispheres(2 * size, size).axis, False, {"L": folded, "R": mesh})
    impulse = np.zeros((1, surface.size), "f4")
    impulse[0, centre] = 1
    (blurred,) = smoother(surface, np.arange(surface.size), 6)(impulse)
    assert not blurred[size:].any()
    variance = np.average(((mesh.points - mesh.points[centre]) ** 2).sum(axis=1), weights=blurred[:size]) / 2
    assert np.sqrt(8 * np.log(2) * variance) == pytest.approx(6, rel=0.06)


def test_a_missing_hemisphere_and_a_volume_atlas_are_refused(toy, tmp_path):
    add_people(toy, np.zeros(2 * VERTICES), space="fsaverage5")
    toy.participant(*PLAIN)
    nib.Nifti1Image(np.ones((3, 3, 3), "u1"), AFFINE).to_filename(tmp_path / "atlas.nii")
    assert "is made of voxels, and the data of vertices" in toy.group("--atlas", tmp_path / "atlas.nii", expect=65).err
    only(toy.fmriprep, "sub-02*hemi-R*.gii").unlink()
    assert "other hemisphere" in toy.participant(*PLAIN, expect=66).err


def test_hemisphere_atlases_keep_their_sides_and_numbers(tmp_path):
    table = nib.gifti.GiftiLabelTable()
    for index, name in enumerate(["unknown", "front", "tiny"]):
        table.labels.append(nib.gifti.GiftiLabel(index))
        table.labels[-1].label = name
    for name, side, labels in (("b", "CortexLeft", [1, 1, 0]), ("a", "CortexRight", [0, 1, 2])):
        arrays = [nib.gifti.GiftiDataArray(np.array(labels, "i4"), "label")]
        meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=side)
        nib.GiftiImage(meta=meta, labeltable=table, darrays=arrays).to_filename(tmp_path / f"{name}.label.gii")
    paths, surface = sorted(tmp_path.iterdir()), Surface.of_hemispheres(3, 3)
    atlas = read_atlas(paths, surface)
    assert list(atlas.labels) == [1, 1, 0, 0, 3, 4]
    assert atlas.names == {1: "L_front", 2: "L_tiny", 3: "R_front", 4: "R_tiny"}
    with pytest.raises(BadData, match="same hemisphere"):
        read_atlas([paths[0], paths[0]], surface)
    for side in ("lh", "rh"):
        (tmp_path / f"{side}.cut.annot").write_bytes(bytes([0, 0, 0, 3, 0, 0]))
    with pytest.raises(BadData, match="damaged"):
        read_atlas([tmp_path / "lh.cut.annot"], surface)
