"""Regional series of a few listeners, and the ways in which pipelines and labs store them."""

import nibabel as nib
import numpy as np
from toy import AFFINE, SHAPE, SPACE, Toy, smooth_signal, write_json, write_tsv

NAMES = ["A1", "STG", "V1", "PCC"]
SUBJECTS = [f"sub-{number:02d}" for number in range(1, 6)]
VOLUMES = 60
QUICK = ("--detrend", "0", "--high-pass", "0", "--trim-start", "0", "--nprocs", "1")


def listeners():
    """(participants, volumes, regions). The first two regions follow the stimulus."""
    series = 100 + np.random.default_rng(3).normal(size=(len(SUBJECTS), VOLUMES, len(NAMES)))
    series[..., :2] += np.column_stack([smooth_signal(VOLUMES, seed) for seed in (1, 2)])
    return series.astype("f4").astype(float)


def leave_one_out(series):
    """Each participant's r with the mean z-score of the others, (participants, regions). NaN marks a missing series."""
    z = (series - series.mean(axis=1, keepdims=True)) / series.std(axis=1, keepdims=True)
    r = np.full((len(z), z.shape[2]), np.nan)
    for row, region in zip(*np.nonzero(np.isfinite(z[:, 0])), strict=True):
        others = np.nanmean(np.delete(z[..., region], row, axis=0), axis=0)
        r[row, region] = np.corrcoef(z[row, :, region], others)[0, 1]
    return r


def write_atlas(path, names=NAMES):
    """One slab of the toy grid for each region."""
    path.parent.mkdir(parents=True, exist_ok=True)
    labels = np.broadcast_to(np.arange(1, 5, dtype="i2")[:, None, None], SHAPE)
    nib.Nifti1Image(np.array(labels), AFFINE).to_filename(path)
    write_tsv(path.with_name(path.name.replace(".nii.gz", ".tsv")), {"index": [1, 2, 3, 4], "name": names})
    return path


def painted(series):
    """Fill each region's slab with its series."""
    return np.broadcast_to(series.T[:, None, None], (*SHAPE, len(series)))


def derivative(toy: Toy, program):
    root = toy.raw / "derivatives" / program
    write_json(root / "dataset_description.json", {"GeneratedBy": [{"Name": program}], "DatasetType": "derivative"})
    return root


def as_xcpd(toy: Toy, series, entities="seg-Toy", version=""):
    """Write what XCP-D does: the timing stands only beside the images, and a hash goes into the columns' names too."""
    root = derivative(toy, "xcp_d")
    for subject, values in zip(SUBJECTS, series, strict=True):
        name = f"{subject}_task-story"
        toy.add_tables(name, VOLUMES, None, {})
        start = toy.func(name, root) / f"{subject}{version}_task-story"
        stem = f"{start.name}_space-{SPACE}"
        columns = {region + version: column for region, column in zip(NAMES, values.T, strict=True)}
        write_tsv(start.with_name(f"{stem}_{entities}_stat-mean_timeseries.tsv"), columns)
        write_json(start.with_name(f"{stem}_{entities}_stat-mean_timeseries.json"), {"Sources": []})
        write_json(start.with_name(f"{stem}_{entities}_stat-coverage_bold.json"), {"Sources": []})
        write_json(start.with_name(f"{stem}_desc-denoised_bold.json"), {"RepetitionTime": 2.0})
        write_tsv(start.with_name(f"{start.name}_outliers.tsv"), {f"framewise_displacement{version}": [0] * VOLUMES})
    return root


def as_listed(toy: Toy, series, extension=".tsv", **columns):
    """Write each participant's table in a lab's own layout, and return the table of runs."""
    folder = toy.raw.parent / "lab"
    folder.mkdir(exist_ok=True)
    paths = [f"listener {row}{extension}" for row in range(len(series))]
    for path, values in zip(paths, series, strict=True):
        if extension == ".npy":
            np.save(folder / path, values)
        elif extension == ".nii.gz":
            nib.Nifti1Image(painted(values).astype("f4"), AFFINE).to_filename(folder / path)
        else:
            write_tsv(folder / path, dict(zip(NAMES, values.T, strict=True)))
    rows = {"participant_id": SUBJECTS, "task": "story", "path": paths, "repetition_time": 2} | columns
    return write_tsv(folder / "runs.tsv", {name: cells for name, cells in rows.items() if cells is not None})
