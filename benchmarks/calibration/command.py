"""The calibration of a difference between groups that differ in censoring, through both levels of the command."""

import contextlib
import io
import json
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np

from bids_isc.cli import main
from calibration.simulation import N_LOCATIONS, Row, Setting, Suite, gains, noise, response

TR = 2.0
SLICES = 16
"""A map has this many times `N_LOCATIONS` voxels."""
VOLUMES_PER_MOVEMENT = 3
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


@dataclass(frozen=True)
class Censored(Setting):
    """Two groups with one response.

    Attributes
    ----------
    shares : (float, float)
        The share of each group's volumes that is censored.
    confounds : str
        The value of ``--confounds``.
    """

    sizes: tuple[int, ...] = (20, 20)
    segments: tuple[int, ...] = (300,)
    shares: tuple[float, float] = (0.02, 0.25)
    confounds: str = "motion"


@dataclass(frozen=True)
class Dataset:
    """A folder with a study and its participant results. It is removed when the last reference to it goes."""

    folder: tempfile.TemporaryDirectory = field(default_factory=tempfile.TemporaryDirectory)

    @property
    def study(self) -> Path:
        return Path(self.folder.name) / "study"

    @property
    def output(self) -> Path:
        return Path(self.folder.name) / "out"

    def run(self, level: str, *options: object) -> None:
        """Run one level of the command, without its messages."""
        words = [self.study, self.output, level, "--nprocs", 1, "--no-report", *options]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as messages:
            code = main([str(word) for word in words])
        if code:
            raise RuntimeError(messages.getvalue())


def _write_run(folder: Path, subject: str, series: np.ndarray, share: float, generator: np.random.Generator) -> None:
    """Write series (time, voxels) as fMRIPrep would, with movements in this share of the volumes."""
    folder.mkdir(parents=True)
    stem = folder / f"{subject}_task-film_space-MNI152NLin2009cAsym"
    image = (1000 + 10 * series).T.reshape(SLICES, 4, -1, len(series)).astype(np.float32)
    affine = np.diag([2.0, 2, 2, 1])
    nib.Nifti1Image(image, affine).to_filename(f"{stem}_desc-preproc_bold.nii.gz")
    nib.Nifti1Image(np.ones(image.shape[:3], np.uint8), affine).to_filename(f"{stem}_desc-brain_mask.nii.gz")
    Path(f"{stem}_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    moved = np.repeat(generator.random(len(series) // VOLUMES_PER_MOVEMENT) < share, VOLUMES_PER_MOVEMENT)
    table = np.column_stack([generator.normal(0, 0.02, (len(series), len(MOTION))), np.where(moved, 0.9, 0.1)])
    header = "\t".join([*MOTION, "framewise_displacement"])
    path = folder / f"{subject}_task-film_desc-confounds_timeseries.tsv"
    np.savetxt(path, table, "%.5f", "\t", header=header, comments="")


def censored_groups(setting: Censored, generator: np.random.Generator, effect: bool) -> Dataset:
    """Write a study and run the participant level on it. The effect is a higher gain in the first group."""
    dataset = Dataset()
    groups = np.repeat([0, 1], setting.sizes)
    slices = []
    for _ in range(SLICES):
        gain = gains(setting, generator, len(groups))
        if effect:
            gain[groups == 0] *= 1.35
        slices.append(noise(setting, generator, len(groups)) + gain * response(setting, generator))
    fmriprep = dataset.study / "derivatives/fmriprep"
    rows = ["participant_id\tgroup"]
    for number, (group, series) in enumerate(zip(groups, np.dstack(slices), strict=True), 1):
        subject = f"sub-{number:02d}"
        _write_run(fmriprep / subject / "func", subject, series, setting.shares[group], generator)
        rows.append(f"{subject}\t{'ab'[group]}")
    description = {"Name": "Calibration", "BIDSVersion": "1.9.0"}
    generated = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "fMRIPrep", "Version": "25.2.4"}]}
    (dataset.study / "dataset_description.json").write_text(json.dumps(description))
    (fmriprep / "dataset_description.json").write_text(json.dumps(description | generated))
    (dataset.study / "participants.tsv").write_text("\n".join(rows) + "\n")
    dataset.run("participant", "--confounds", setting.confounds, "--smoothing", 0, "--fd-threshold", 0.5)
    return dataset


def _compare(dataset: Dataset, seed: int, estimator: str) -> SimpleNamespace:
    """Run the default test between the groups, and read its maps."""
    options = ("--groups", "group", "--isc-test", "none", "--estimator", estimator, "--random-seed", seed)
    dataset.run("group", *options, "--n-draws", 999)
    maps = {}
    for name in ("p", "p_fwe", "effect", "ci_low", "ci_high"):
        (path,) = (dataset.output / "group/main").glob(f"*aVsb_stat-{name.replace('_', '')}_desc-isc_statmap.nii.gz")
        maps[name] = nib.load(path).get_fdata().reshape(SLICES * N_LOCATIONS)
    return SimpleNamespace(**maps)


SUITES = (
    Suite(
        "censored-groups",
        "Groups with 2% and 25% of their volumes censored, through both levels of the command",
        censored_groups,
        lambda _: set(),
        (
            Censored("six motion regressors"),
            Censored("equal gains, no confounds", gain_spread=0, confounds="none"),
        ),
        tuple(Row("permutation", name, partial(_compare, estimator=name), 20) for name in ("loo", "pairwise")),
    ),
)
