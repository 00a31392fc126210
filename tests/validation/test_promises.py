"""What a release stored still opens, and what a release offered is still there.

`stored/format-N.tar.xz` holds a toy study and both levels' results, as the first release of that format wrote them.
`stored/interface.txt` lists the public names. Never change an archive or take a line away; only add.
"""

import inspect
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import plain
import pytest
from toy import bids_isc, only

import bids_isc as package
from bids_isc.errors import flag
from bids_isc.settings import OPTIONS
from bids_isc.simulator import simulate
from bids_isc.version import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    shutil.unpack_archive(STORED / f"format-{request.param}.tar.xz", tmp_path, filter="data")
    return tmp_path / "raw", tmp_path / "out"


def values_of(path):
    """(time, locations) of a series, or (1, locations) of a map."""
    image = nib.load(path)
    if path.name.endswith(".gii"):
        return np.array([array.data for array in image.darrays])
    return image.get_fdata().reshape(np.prod(image.shape[:3]), -1).T


@pytest.mark.parametrize(("name", "pattern"), [("volume", "*MNI*.nii.gz"), ("surface", "*hemi-L*.func.gii")])
def test_stored_runs_and_settings_give_the_stored_result_corrected_for_censoring(stored, name, pattern):
    """Release 0.1.0 took censored volumes for zeros. That reading of the stored series gives its map."""
    results = stored[1] / "group"
    bids_isc(*stored, "group", "--config-file", results / name / "settings.toml", "--name", "again", "--no-report")
    paths = sorted(stored[1].glob("sub-*/func/" + pattern.replace("*.", "*desc-denoised_bold.")))
    series = np.array([values_of(path) for path in paths])
    censored = ~series.any(axis=2)
    assert censored.any()
    then, now = (
        {
            stat: values_of(only(results / folder, "./" + pattern.replace("*.", f"*_stat-{stat}_desc-isc_statmap.")))[0]
            for stat in "rn"
        }
        for folder in (name, "again")
    )
    np.testing.assert_array_equal(then["n"], now["n"])
    np.testing.assert_allclose(then["r"], plain.each_location(plain.isc, series), atol=1e-5)
    np.testing.assert_allclose(now["r"], plain.gapped_isc(series, censored), atol=1e-5)
    assert only(results / "again", "*excluded_runs.tsv").read_text().count("sub-05") == (name == "volume")


def test_stored_reports_are_drawn(stored):
    bids_isc(*stored, "participant", "--reports-only")
    bids_isc(*stored, "group", "--name", "volume", "--reports-only")
    assert "Degrees of freedom" in (stored[1] / "sub-01.html").read_text("utf-8")
    assert "voxels show ISC" in (stored[1] / "group-volume.html").read_text("utf-8")


def public_names():
    for name, field in OPTIONS.items():
        option = field.metadata["option"]
        yield from (flag(name), *option.aliases, *(f"{flag(name)} {choice}" for choice in option.choices))
    functions = [getattr(package, name) for name in package.__all__ if name[0].islower()]
    for function in [simulate, package.AlignedSeries.to_image, *functions]:
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
            yield f"{function.__name__}({parameter.name}{default}){position}"
    for name in package.__all__:
        if name[0].isupper():
            yield f"class {name}"
            attributes = inspect.get_annotations(getattr(package, name)) | vars(getattr(package, name))
            yield from (f"{name}.{attribute}" for attribute in attributes if not attribute.startswith("_"))


def test_public_names_are_kept_and_added_on_purpose():
    assert set(public_names()) == set((STORED / "interface.txt").read_text("utf-8").splitlines())
