"""A volume without a measurement is censored, whatever blanked it, and the rest is cleaned as if it had never been."""

import itertools
import json

import nibabel as nib
import numpy as np
import plain
import pytest
from fills import FILLS, filled
from toy import PLAIN, SHAPE, SPACE, only, read_tsv, write_json, write_tsv

VOLUMES = 70
LOCATIONS = int(np.prod(SHAPE))
FORMATS = ("nifti", "gifti", "cifti")


def measured(participants, seed):
    """(participants, time, locations), as float32 holds them."""
    return (1000 + 10 * plain.simulate(participants, VOLUMES, LOCATIONS, gain=1, seed=seed)).astype("f4").astype(float)


def some_volumes(rng, most=9):
    """Single volumes and a stretch, apart from each other and from the ends."""
    singles = rng.choice(np.arange(8, VOLUMES - 8, 6), rng.integers(2, most - 2), replace=False)
    return np.union1d(singles, singles[0] + np.arange(3))


def add(toy, name, series, form="nifti", desc="preproc", **more):
    if form == "nifti":
        toy.add(name, series.T.reshape(*SHAPE, -1), **more)
    elif form == "gifti":
        toy.add_surface(name, series, space="fsaverage5")
    else:
        axis = nib.cifti2.BrainModelAxis.from_surface(np.arange(LOCATIONS), LOCATIONS, "CortexLeft")
        toy.add_surface(name, series, space="fsLR_den-91k", axis=axis)
    for path in toy.func(name).glob(f"{name}_*_bold.*") if desc != "preproc" else ():
        path.rename(path.with_name(path.name.replace("_desc-preproc", "").replace("_bold.", f"_desc-{desc}_bold.")))


def stored(toy, name, form):
    """A run's record, and its cleaned series as (time, locations)."""
    files = sorted(toy.out.rglob(f"{name}_*desc-denoised_bold.*"))
    record = json.loads(next(path for path in files if path.suffix == ".json").read_text())
    images = [nib.load(path) for path in files if path.suffix != ".json"]
    if form == "gifti":
        return record, np.hstack([[array.data for array in image.darrays] for image in images])
    return record, images[0].get_fdata().reshape(LOCATIONS, -1).T if form == "nifti" else images[0].get_fdata()


def residuals(series, regressors, censored):
    """Z-scored residuals of a plain fit to the other volumes, and zeros at the censored ones."""
    kept = ~np.isin(np.arange(len(series)), censored)
    design = np.column_stack([np.ones(len(series)), *regressors])[kept]
    left = series[kept] - design @ np.linalg.lstsq(design, series[kept], rcond=None)[0]
    result = np.zeros_like(series)
    result[kept] = (left - left.mean(axis=0)) / left.std(axis=0)
    return result


def as_an_earlier_release(toy, name, censored):
    """Take out of a record what release 0.2.0 did not know."""
    path = only(toy.out, f"{name}_*desc-denoised_bold.json")
    record = json.loads(path.read_text()) | {"CensoredVolumes": censored}
    del record["CensoringReasons"]
    write_json(path, record)


@pytest.mark.parametrize(("form", "desc"), list(itertools.product(FORMATS, ["preproc", "denoised"])))
def test_volumes_that_arrive_blank_are_censored(toy, form, desc):
    seed = FORMATS.index(form) + 3 * (desc == "preproc")
    rng = np.random.default_rng(seed)
    data = measured(len(FILLS), seed)
    expected = {}
    for number, (series, fill) in enumerate(zip(data, FILLS, strict=True)):
        name = f"sub-{number:02d}_task-story"
        arrived, censored = filled(series, some_volumes(rng), fill)
        add(toy, name, arrived, form, desc)
        expected[name] = series, censored
    add(toy, "sub-99_task-story", data[0], form, desc)
    said = toy.participant(*PLAIN, "--detrend", "1", "--desc", desc).err
    assert f"{', '.join(expected)}: Some volumes arrive empty" in said
    assert stored(toy, "sub-99", form)[0]["CensoringReasons"] == {}
    for (name, (series, censored)), fill in zip(expected.items(), FILLS, strict=True):
        record, cleaned = stored(toy, name, form)
        assert record["CensoredVolumes"] == censored, fill
        assert record["CensoringReasons"] == {"Blank": len(censored)}
        np.testing.assert_allclose(cleaned, residuals(series, [np.arange(VOLUMES)], censored), atol=1e-4, err_msg=fill)


@pytest.mark.parametrize("fill", ["nan", "constant", "spline"])
def test_smoothing_and_interpolation_spread_nothing_of_a_blank_volume(toy, fill):
    (series,) = measured(1, 0)
    volumes = np.array([9, 30, 31, 50])
    add(toy, "sub-01_task-story", filled(series, volumes, fill)[0])
    add(
        toy, "sub-02_task-story", series, confounds={"non_steady_state_outlier00": np.isin(range(VOLUMES), volumes) * 1}
    )
    toy.participant(*PLAIN, "--smoothing", "6", "--interpolate-tr", "1.5")
    assert toy.record("sub-01")["CensoredVolumes"] == toy.record("sub-02")["CensoredVolumes"] != []
    np.testing.assert_allclose(toy.cleaned("sub-01"), toy.cleaned("sub-02"), atol=1e-4)


def spike_regressors(volumes, kind, rng):
    """Regressors that together fit these volumes exactly, and no others."""
    spikes = np.eye(VOLUMES)[volumes]
    base = rng.normal(size=VOLUMES)
    columns = {
        "spikes": spikes,
        "inverted": 5 - 0.01 * spikes,
        "steps": np.array([np.arange(VOLUMES) >= t for t in np.union1d(volumes, volumes + 1)]) * 1,
        "mixed": rng.normal(size=(len(volumes) + 1,) * 2) @ np.vstack([spikes, base]),
        "rounded": np.vstack([1.3 * base + spikes, base]).round(4),
    }[kind]
    return {f"x{number}": column for number, column in enumerate(columns)}


@pytest.mark.parametrize("option", ["--confound-columns", "--custom-confounds"])
def test_volumes_that_regressors_fit_exactly_are_censored_also_in_stored_runs(toy, tmp_path, option):
    rng = np.random.default_rng(len(option))
    kinds = ["spikes", "inverted", "steps", "mixed", "rounded"]
    data = measured(len(kinds), 1)
    censored = np.zeros(data.shape[:2], bool)
    names = [f"sub-{number:02d}_task-story" for number in range(len(kinds))]
    for row, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        volumes = some_volumes(rng)
        censored[row, volumes] = True
        columns = spike_regressors(volumes, kind, rng)
        add(toy, name, data[row], confounds=columns if option == "--confound-columns" else {})
        write_tsv(tmp_path / f"own/{name}_timeseries.tsv", columns)
        design = np.column_stack([np.ones(VOLUMES), *columns.values()])
        data[row] -= design @ np.linalg.lstsq(design, data[row], rcond=None)[0]
    options = [*PLAIN, option, "x*" if option == "--confound-columns" else tmp_path / "own"]
    toy.participant(*options)
    for name, marks in zip(names, censored, strict=True):
        assert toy.record(name)["CensoredVolumes"] == np.flatnonzero(marks).tolist()
        assert read_tsv(only(toy.out, f"{name}*volumes_timeseries.tsv"))["censored"].tolist() == marks.tolist()
    shared = censored.mean(axis=0) < 0.5  # the group level drops what most participants lack
    expected = plain.gapped_isc(data[:, shared], censored[:, shared])
    for is_earlier in (False, True):
        for name in names if is_earlier else ():
            as_an_earlier_release(toy, name, [])
        assert "clean these runs again" not in toy.group("--test", "none").err
        np.testing.assert_allclose(toy.map().ravel(), expected, atol=1e-4)
        text = " ".join(toy.result("CITATION.md").read_text("utf-8").split())
        assert "fitted exactly by the regressors" in text
        assert f"In all, {100 * censored.mean():.1f}% of the segments' volumes" in text
    assert "Skipping" not in toy.participant(*options).err


def test_a_volume_that_a_low_pass_filter_fits_between_censored_ones_is_censored(toy):
    motion = np.isin(range(VOLUMES), [*range(20, 30), *range(31, 41)]) + 0.1
    add(toy, "sub-01_task-story", measured(1, 2)[0], confounds={"framewise_displacement": motion})
    toy.participant(*PLAIN, "--fd-threshold", "0.5", "--low-pass", "0.15")
    design = read_tsv(only(toy.out, "*design_timeseries.tsv")).to_numpy()[motion < 1]
    fitted = np.flatnonzero(motion < 1)[np.diag(design @ np.linalg.pinv(design)) > 1 - 1e-4]
    assert 30 in fitted
    assert toy.record("sub-01")["CensoredVolumes"] == sorted([*np.flatnonzero(motion > 1), *fitted])


def test_stored_runs_that_cannot_be_corrected_are_all_named_for_cleaning_again(toy):
    data = measured(6, 3)
    spike = {"scrub": np.eye(VOLUMES)[21]}
    for number, series in enumerate(data):
        arrived = filled(series, np.array([12, 40]), "linear")[0] if number < 4 else series
        add(toy, f"sub-{number:02d}_task-story", arrived, confounds=spike if number == 4 else {})
    toy.participant(*PLAIN, "--confound-columns", "scrub*", "--interpolate-tr", "1.5")
    for number in range(6):
        as_an_earlier_release(toy, f"sub-{number:02d}", [])
    warnings = [line for line in toy.group("--test", "none").err.splitlines() if "clean these runs again" in line]
    assert [[number for number in range(6) if f"sub-{number:02d}" in line] for line in warnings] == [[0, 1, 2, 3], [4]]
    only(toy.fmriprep, f"sub-05*{SPACE}*mask.nii.gz").unlink()
    assert "sub-05_task-story: An earlier release cleaned it, and this one cannot" in toy.group("--test", "none").err


def test_a_run_that_an_earlier_release_excluded_for_its_blank_volume_is_named_for_cleaning_again(toy):
    for number, series in enumerate(measured(4, 4)):
        add(toy, f"sub-0{number}_task-story", series if number else filled(series, [12], "nan")[0])
    toy.participant(*PLAIN)
    path = only(toy.out, "sub-00*denoised_bold.json")
    record = json.loads(path.read_text()) | {"Exclusion": "its signal is constant", "Files": {}, "CensoredVolumes": []}
    del record["CensoringReasons"]
    write_json(path.with_name(path.name.replace("denoised_bold", "excluded_record")), record)
    path.unlink()
    warnings = [line for line in toy.group("--test", "none").err.splitlines() if line.startswith("warning")]
    assert any("sub-00" in line and "clean it again" in line for line in warnings)
