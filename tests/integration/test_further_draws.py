"""The command draws on where a small effect needs it, says so, and stores settings that do the same again."""

import json

import nibabel as nib
import numpy as np
from numpy.testing import assert_array_equal
from toy import PLAIN, SHAPE, smooth_signal


def significant(toy):
    return np.flatnonzero(nib.load(toy.result("*stat-pfdr_desc-isc_statmap.nii.gz")).get_fdata() <= 0.05)


def sidecar(toy):
    return json.loads(toy.result("*stat-p_desc-isc_statmap.json").read_text())


def test_one_voxel_of_64_is_found_unless_the_draws_are_named(toy, tmp_path):
    for number in range(1, 8):
        bold = 1000 + toy.rng.normal(size=(*SHAPE, 100))
        bold[0, 0, 0] += smooth_signal(100)
        toy.add(f"sub-{number:02d}_task-story", bold)
    toy.participant(*PLAIN)
    assert "1,000 draws and up to 1,280 where needed" in toy.group("--dry-run").out

    toy.group()
    assert_array_equal(significant(toy), [0])
    assert (sidecar(toy)["Draws"], sidecar(toy)["MostDraws"]) == (1000, 1280)
    assert "up to 1,280 draws in all" in toy.result("CITATION.md").read_text()
    assert "Clifford, 1991" in toy.result("CITATION.md").read_text()

    stored = tmp_path / "settings.toml"
    stored.write_text(toy.result("settings.toml").read_text())
    toy.group("--config-file", stored)
    assert_array_equal(significant(toy), [0])

    stored.write_text(stored.read_text() + "n_draws = 1000\n")  # as earlier releases wrote it
    assert "Pass --max-draws 1280" in toy.group("--config-file", stored).err
    assert not len(significant(toy)) and "MostDraws" not in sidecar(toy)
