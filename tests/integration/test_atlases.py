"""Atlases under the names, and with the tables and headers, that their authors give them."""

import gzip
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis

from bids_isc.errors import BadData
from bids_isc.geometry import Surface, Volume
from bids_isc.io.atlases.atlases_and_masks import read_atlas, read_mask
from bids_isc.io.atlases.legends import read_legend
from bids_isc.io.atlases.template_meshes import with_meshes
from bids_isc.io.atlases.templates import other_template
from bids_isc.io.runs.spaces import Space

GRID = Volume((4, 2, 2), np.diag([2.0, 2, 2, 1]))
CORTEX = Surface.of_hemispheres(3, 3)
NAMES = {1: "alpha", 2: "beta", 3: "gamma"}
TSV = "index\tname\n1\talpha\n2\tbeta\n3\tgamma\n"
FREESURFER = "#No. Label Name: R G B A\n\n0  Unknown 0 0 0 0\n1  alpha 1 2 3 0\n2\tbeta\t4 5 6 0\n3 gamma 7 8 9 0\n"
FSLEYES = "1 0.47 0.07 0.5 alpha\n2 0 1 0.5 beta\n3 1 1 1 gamma"
SCHAEFER = "Schaefer2018_100Parcels_7Networks_order"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def slabs(labels):
    return np.repeat(labels, 4).reshape(GRID.shape).astype("i4")


def volume(path, values=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = nib.MGHImage if path.suffix == ".mgz" else nib.Nifti1Image
    kind(slabs([0, 1, 2, 3]) if values is None else values, GRID.affine).to_filename(path)
    return path


def fsl_list(kind, first):
    images = (
        "<imagefile>/HO/HO-cort-prob-2mm</imagefile><summaryimagefile>/HO/HO-cort-maxprob-thr0-2mm</summaryimagefile>"
    )
    labels = "".join(f'<label index="{index}">{name} </label>' for index, name in enumerate(NAMES.values(), first))
    return f"<atlas><header><type>{kind}</type><images>{images}</images></header><data>{labels}</data></atlas>"


def dlabel(path, labels, names, maps=1):
    legend = {key: (name, (0, 0, 0, 1)) for key, name in names.items()}
    axes = LabelAxis(["parcels"] * maps, [legend] * maps), CORTEX.axis
    nib.Cifti2Image(np.array([labels] * maps, "f4"), axes).to_filename(path)
    return path


def label_pair(folder, labels, names):
    table = nib.gifti.GiftiLabelTable()
    for key, name in names.items():
        table.labels.append(nib.gifti.GiftiLabel(key))
        table.labels[-1].label = name
    for side in "RL":
        path = folder / f"tpl-fsLR_hemi-{side}_atlas-A_dseg.label.gii"
        nib.GiftiImage(labeltable=table, darrays=[nib.gifti.GiftiDataArray(np.array(labels, "i4"))]).to_filename(path)
    return path


@pytest.mark.parametrize(
    ("image", "table", "text"),
    [
        ("tpl-T_atlas-A_res-01_dseg.nii.gz", "atlas-A_dseg.tsv", TSV.replace("name", "label")),
        ("tpl-T/anat/tpl-T_atlas-A_res-01_dseg.nii.gz", "atlas-A_dseg.tsv", TSV),
        ("tpl-T_res-02_atlas-A_desc-th25_dseg.nii.gz", "tpl-T_atlas-A_dseg.tsv", TSV),
        ("atl-A_space-MNI_dseg.nii", "atl-A.lut", FSLEYES),
        (f"{SCHAEFER}_FSLMNI152_2mm.nii.gz", f"freeview_lut/{SCHAEFER}.txt", FREESURFER),
        (f"{SCHAEFER}_FSLMNI152_1mm.nii.gz", f"fsleyes_lut/{SCHAEFER}.lut", FSLEYES),
        ("a.nii", "a_info.txt", "alpha\n1 1 2 3 255\nbeta\n2 4 5 6 255\ngamma\n3 7 8 9 255\n"),
        ("a.nii", "a.tsv", "1\talpha\t1\t2\t3\t0\n2\tbeta\t1\t2\t4\t0\n3\tgamma\t1\t2\t5\t0\n"),
        (
            "a.nii",
            "a.txt",
            '0 0 0 0 0 0 0 "Clear Label"\n1 9 0 0 1 1 1 "alpha"\n2 0 9 0 1 1 1 "beta"\n3 0 0 9 1 1 1 "gamma"',
        ),
        ("a.nii", "a.csv", "ROI Label,ROI Name\n1,alpha\n2,beta\n3,gamma\n6,Total\n"),
        ("Yeo2011_7Networks_MNI152_FreeSurferConformed1mm.nii.gz", "Yeo2011_7Networks_ColorLUT.txt", FREESURFER),
        ("Tian_Subcortex_S1_3T_1mm.nii.gz", "Tian_Subcortex_S1_3T_label.txt", "alpha\nbeta\ngamma\n"),
        ("AAL3v1_1mm.nii", "AAL3v1_1mm.nii.txt", "1 alpha 2001\n2 beta 2002\n3 gamma 2101\n"),
        ("aparc+aseg.mgz", "FreeSurferColorLUT.txt", FREESURFER + "4 absent 1 1 1 0\n"),
        ("HO/HO-cort-maxprob-thr25-1mm.nii.gz", "HO-Cortical.xml", fsl_list("Probabalistic", 0)),
        ("HO/HO-cort-maxprob-thr25-1mm.nii.gz", "HO-Cortical.xml", fsl_list("Label", 1)),
        ("a.nii", "a.tsv", "index\tname\n0\talpha\n1\tbeta\n2\tgamma\n"),
        ("a.nii", "a.tsv", TSV + "0\tBackground\n"),
    ],
)
def test_names_are_found_where_authors_keep_them(tmp_path, image, table, text):
    write(tmp_path / table, text)
    atlas = read_atlas([volume(tmp_path / image)], GRID)
    assert atlas.names == NAMES
    np.testing.assert_array_equal(GRID.unflatten(atlas.labels), slabs([0, 1, 2, 3]))


@pytest.mark.parametrize(
    ("image", "table", "text"),
    [
        ("tpl-T_atlas-A_dseg.nii", "tpl-T_dseg.tsv", TSV),
        ("tpl-T_desc-carpet_dseg.nii", "tpl-T_dseg.tsv", TSV),
        ("atlas-A_desc-100_dseg.nii", "atlas-A_desc-200_dseg.tsv", TSV),
        ("atlas-A_seg-7n_dseg.nii", "atlas-A_dseg.tsv", TSV),
        ("Yeo_17Networks.nii", "Yeo.tsv", TSV),
        ("HO/HO-cortl-maxprob-thr25-1mm.nii.gz", "HO-Cortical.xml", fsl_list("Probabilistic", 0)),
        ("a.nii", "a.txt", "This atlas is free to use.\n"),
    ],
)
def test_another_atlas_s_table_names_nothing(tmp_path, image, table, text):
    write(tmp_path / table, text)
    assert read_atlas([volume(tmp_path / image)], GRID).names == {index: f"region{index}" for index in NAMES}


@pytest.mark.parametrize("seed", range(40))
def test_names_are_right_or_refused_however_a_table_counts(tmp_path, seed):
    rng = np.random.default_rng(seed)
    size, first = rng.integers(2, 9), seed % 2
    labels = set(rng.choice(np.arange(1, size + 1), rng.integers(1, size + 1), replace=False).tolist())
    rows = "".join(f"{index + first}\tarea {index + 1}\n" for index in rng.permutation(size))
    path = write(tmp_path / "a.tsv", f"index\tname\n{rows}")
    if first == 0 and size not in labels:
        with pytest.raises(BadData, match="off by one"):
            read_legend(path, labels)
    else:
        assert read_legend(path, labels).names == {index: f"area {index}" for index in range(1, size + 1)}


def test_tables_with_a_gap_a_code_or_a_misplaced_background(tmp_path):
    legend = read_legend(write(tmp_path / "gap.tsv", "index\tname\n0\ta\n1\tb\n3\td\n"), {1, 2, 3, 4})
    assert legend.names == {1: "a", 2: "b", 3: "region3", 4: "d"}
    assert "counts regions from 0" in legend.cautions[0].text
    assert read_legend(write(tmp_path / "aal.txt", "1 a 2001\n2 b 2002\n"), {2001, 2002}).names == {
        2001: "a",
        2002: "b",
    }
    xml = "<atlas><data><label><index>2001</index><name>a</name></label></data></atlas>"
    assert read_legend(write(tmp_path / "AAL.xml", xml), {2001}).names == {2001: "a"}
    with pytest.raises(BadData, match="off by one"):
        read_legend(write(tmp_path / "late.tsv", "index\tname\n1\tBackground\n2\ta\n3\tb\n"), {1, 2})


@pytest.mark.parametrize(("scale", "expected"), [(100, [0, 1, 2, 3]), (1, [0, 1, 2, 3]), (0.001, [1, 1, 2, 3])])
def test_a_probabilistic_atlas_gives_each_voxel_to_its_likeliest_region(tmp_path, scale, expected):
    chances = np.array([[0.2, 0.1, 0], [0.6, 0.4, 0], [0.1, 0.3, 0.2], [0, 0, 1]], "f4")
    values = scale * np.repeat(chances, 4, axis=0).reshape(*GRID.shape, 3)
    write(tmp_path / "HO.xml", fsl_list("Probabilistic", 0))
    atlas = read_atlas([volume(tmp_path / "HO/HO-cort-prob-2mm.nii.gz", values)], GRID)
    assert atlas.names == NAMES
    np.testing.assert_array_equal(GRID.unflatten(atlas.labels), slabs(expected))
    with pytest.raises(BadData, match="3 volumes"):
        read_atlas([volume(tmp_path / "bold.nii", values)], GRID)


def test_a_workbench_volume_names_its_own_labels(tmp_path):
    labels = "".join(f'<Label Key="{key}"><![CDATA[{name}]]></Label>' for key, name in ({0: "???"} | NAMES).items())
    image = nib.Nifti1Image(slabs([0, 1, 2, 3]), GRID.affine)
    image.header.extensions.append(
        nib.nifti1.Nifti1Extension(30, f"<CaretExtension>{labels}</CaretExtension>".encode())
    )
    image.to_filename(tmp_path / "Atlas_ROIs.2.nii.gz")
    assert read_atlas([tmp_path / "Atlas_ROIs.2.nii.gz"], GRID).names == NAMES


def test_masks_with_odd_but_readable_files(tmp_path):
    image = nib.Nifti1Image(slabs([0, 0, 1, 1]), GRID.affine)
    image.header["xyzt_units"] = 255
    (tmp_path / "unzipped.nii.gz").write_bytes(image.to_bytes())
    (tmp_path / "zipped.nii").write_bytes(gzip.compress(image.to_bytes()))
    volume(tmp_path / "mask.mgz", slabs([0, 0, 1, 1]))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(GRID.unflatten(read_mask(path, GRID)), slabs([0, 0, 1, 1]))
    (tmp_path / "mask.mgz").write_bytes((tmp_path / "mask.mgz").read_bytes()[:-40])
    with pytest.raises(BadData, match="damaged"):
        read_mask(tmp_path / "mask.mgz", GRID)


def test_a_dlabel_without_voxel_sizes_and_with_a_numbered_medial_wall(tmp_path):
    path = dlabel(tmp_path / "a.dlabel.nii", [1, 2, 3, 4, -1, 0], {0: "???", **NAMES, 4: "R_Medial_Wall"})
    content = bytearray(path.read_bytes())
    content[104:168] = bytes(64)
    path.write_bytes(content)
    atlas = read_atlas([path], CORTEX)
    assert (atlas.names, list(atlas.labels)) == (NAMES, [1, 2, 3, 0, 0, 0])
    write(tmp_path / "a.tsv", "index\tname\n1\tbeta\n2\tgamma\n3\tdelta\n")
    with pytest.raises(BadData, match="'beta' at index 1"):
        read_atlas([path], CORTEX)


def test_valid_files_that_cannot_serve_are_not_called_damaged(tmp_path):
    old = dlabel(tmp_path / "old.dlabel.nii", [1] * 6, NAMES)
    old.write_bytes(old.read_bytes().replace(b'Version="2', b'Version="1'))
    parcels = nib.cifti2.ParcelsAxis.from_brain_models([("all", BrainModelAxis.from_mask(np.ones(3), "cortex_left"))])
    nib.Cifti2Image(np.ones((1, 1), "f4"), (ScalarAxis(["a"]), parcels)).to_filename(tmp_path / "a.pscalar.nii")
    for path, remedy in (
        (old, "cifti-version-convert"),
        (dlabel(tmp_path / "several.dlabel.nii", [1] * 6, NAMES, maps=2), "cifti-merge"),
        (tmp_path / "a.pscalar.nii", "pass the dlabel"),
        (volume(tmp_path / "plain.dlabel.nii"), "plain NIfTI"),
        (volume(tmp_path / "complex.nii", np.ones(GRID.shape, "c8")), "complex"),
        (volume(tmp_path / "lh.values.mgz", np.ones((3, 1, 1), "f4")), "GIFTI"),
    ):
        with pytest.raises(BadData, match=remedy) as error:
            read_atlas([path], CORTEX)
        assert "damaged" not in str(error.value).removeprefix(str(path))


def test_hemispheres_take_names_from_themselves_or_from_either_kind_of_table(tmp_path):
    def names():
        return list(read_atlas([path], CORTEX).names.values())

    path = label_pair(tmp_path, [0, 1, 2], {0: "", 1: "a", 2: ""})
    assert names() == ["L_a", "L_region2", "R_a", "R_region2"]
    write(tmp_path / "atlas-A_dseg.tsv", "index\tname\n1\tx\n2\ty\n")
    assert names() == ["L_x", "L_y", "R_x", "R_y"]
    write(tmp_path / "atlas-A_dseg.tsv", TSV + "4\tdelta\n")
    assert names() == ["alpha", "beta", "gamma", "delta"]


def test_an_annot_that_skips_numbers_and_has_a_stray_colour(tmp_path):
    def text(word):
        return struct.pack(">i", len(word) + 1) + word + b"\0"

    content = (
        struct.pack(">7i", 3, 0, 30, 1, 10, 2, 15) + struct.pack(">3i", 1, -2, 6) + text(b"lut") + struct.pack(">i", 4)
    )
    for index, name, red in ((0, b"unknown", 1), (2, b"a", 10), (3, b"b", 20), (5, b"c", 30)):
        content += struct.pack(">i", index) + text(name) + struct.pack(">4i", red, 0, 0, 0)
    for side in ("lh", "rh"):
        (tmp_path / f"{side}.a.annot").write_bytes(content)
    atlas = read_atlas([tmp_path / "lh.a.annot"], CORTEX)
    assert [atlas.names.get(label) for label in atlas.labels] == ["L_c", "L_a", None, "R_c", "R_a", None]


@pytest.mark.parametrize(
    ("name", "space", "warns"),
    [
        ("tpl-fsaverage_hemi-L_den-10k_dseg.label.gii", Space("onavg", den="10k"), True),
        ("tpl-fsaverage_hemi-L_den-10k_dseg.label.gii", Space("fsaverage5"), False),
        ("lh.aparc.annot", Space("fsLR", den="164k"), True),
        ("lh.aparc.annot", Space("fsaverage6"), False),
        ("Glasser.L.164k_fs_LR.label.gii", Space("fsaverage"), True),
        ("parcels.fsaverage_LR32k.dlabel.nii", Space("fsLR", den="91k"), False),
        ("space-MNI152NLin6Asym_dseg.dlabel.nii", Space("fsLR", den="91k"), False),
        (f"{SCHAEFER}_FSLMNI152_2mm.nii.gz", Space("MNI152NLin2009cAsym"), True),
        (f"{SCHAEFER}_FSLMNI152_2mm.nii.gz", Space("MNI152NLin6Asym"), False),
        ("atl-A_space-MNI_dseg.nii", Space("MNI152NLin6Asym"), False),
        ("aparc+aseg.mgz", Space("MNI152NLin6Asym"), True),
        ("sub-01_desc-aseg_dseg.nii.gz", Space("MNI152NLin6Asym"), True),
        ("atl-A_space-SUIT_dseg.nii", Space("MNI152NLin6Asym"), True),
        ("tpl-MNIPediatricAsym_cohort-1_mask.nii", Space("MNIPediatricAsym", "2"), True),
        ("space-MNIPediatricAsym+2_mask.nii", Space("MNIPediatricAsym", "2"), False),
    ],
)
def test_another_template_is_noticed(name, space, warns):
    assert bool(other_template(Path(name), space)) == warns


def test_meshes_of_another_template_are_refused():
    with pytest.raises(BadData, match="named for fsaverage"):
        with_meshes(CORTEX, Space("onavg"), [Path(f"tpl-fsaverage_hemi-{side}_midthickness.surf.gii") for side in "LR"])
