"""Atlases, masks and seeds keep their whole numbers when nibabel saves them with a scale factor."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bids_isc.errors import BadData
from bids_isc.geometry import Volume
from bids_isc.io.atlases.atlases_and_masks import read_atlas, read_mask

GRID = Volume((6, 6, 6), np.eye(4))
TYPES = ["u1", "i1", "u2", "i2", "i4"]


def scaled(folder, values, dtype):
    image = nib.Nifti1Image(values.astype(float).reshape(GRID.shape, order="F"), GRID.affine)
    image.set_data_dtype(dtype)
    image.to_filename(folder / "image.nii.gz")
    return folder / "image.nii.gz"


@pytest.mark.parametrize("dtype", TYPES)
def test_labels_and_masks_come_back_as_they_were(tmp_path, dtype):
    rng = np.random.default_rng(0)
    for highest in (1, 2, 7, 116, 250, *([1000, 14175] if dtype[1] != "1" else [])):
        labels = np.r_[0, highest, rng.integers(0, highest + 1, GRID.size - 2)]
        path = scaled(tmp_path, labels, dtype)
        notes = []
        assert_array_equal(read_atlas([path], GRID).labels, labels)
        assert_array_equal(read_mask(path, GRID, notes), labels > 0)
        assert notes == []


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("highest", [1, 116])
def test_fractions_are_no_labels_and_their_background_stays_outside(tmp_path, dtype, highest):
    values = np.r_[np.zeros(50), np.linspace(0.1, 1, GRID.size - 50)] * highest
    path = scaled(tmp_path, values, dtype)
    notes = []
    assert_array_equal(read_mask(path, GRID, notes), values > 0)
    assert "holds fractions" in notes[0].text
    with pytest.raises(BadData, match="not whole labels"):
        read_atlas([path], GRID)


def test_labels_that_the_scaling_has_merged_are_refused(tmp_path):
    with pytest.raises(BadData, match=r"scale factor of 1\.57"):
        read_atlas([scaled(tmp_path, np.r_[0, np.arange(186, 401)], "u1")], GRID)
