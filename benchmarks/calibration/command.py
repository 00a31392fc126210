"""The calibration of a difference between groups that differ in censoring, through both levels of the command."""

import contextlib
import io
import json
import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np

from bids_isc.cli import main
from calibration.simulation import DEFAULT, N_LOCATIONS, Row, Setting, Suite, gains, noise, response

TR = 2.0
SLICES = 16
"""A map has this many times `N_LOCATIONS` voxels."""
N_MAPS = 12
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

    def write(
        self, runs: Sequence[np.ndarray], groups: Sequence[str], shares: Sequence[float], generator: np.random.Generator
    ) -> None:
        """Write the study, given each participant's run (time, x, y, z), group, and share of volumes with movements."""
        fmriprep = self.study / "derivatives/fmriprep"
        rows = ["participant_id\tgroup"]
        for number, (series, group, share) in enumerate(zip(runs, groups, shares, strict=True), 1):
            subject = f"sub-{number:02d}"
            _write_run(fmriprep / subject / "func", subject, series, share, generator)
            rows.append(f"{subject}\t{group}")
        description = {"Name": "Calibration", "BIDSVersion": "1.9.0"}
        generated = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "fMRIPrep", "Version": "25.2.4"}]}
        (self.study / "dataset_description.json").write_text(json.dumps(description))
        (fmriprep / "dataset_description.json").write_text(json.dumps(description | generated))
        (self.study / "participants.tsv").write_text("\n".join(rows) + "\n")

    def run(self, level: str, *options: object) -> None:
        """Run one level of the command, without its messages."""
        words = [self.study, self.output, level, "--nprocs", 1, "--no-report", *options]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as messages:
            code = main([str(word) for word in words])
        if code:
            raise RuntimeError(messages.getvalue())


def _write_run(folder: Path, subject: str, series: np.ndarray, share: float, generator: np.random.Generator) -> None:
    """Write series (time, x, y, z) as fMRIPrep would, with movements in this share of the volumes."""
    folder.mkdir(parents=True)
    stem = folder / f"{subject}_task-film_space-MNI152NLin2009cAsym"
    image = np.moveaxis(1000 + 10 * series, 0, 3).astype(np.float32)
    affine = np.diag([2.0, 2, 2, 1])
    nib.Nifti1Image(image, affine).to_filename(f"{stem}_desc-preproc_bold.nii.gz")
    nib.Nifti1Image(np.ones(image.shape[:3], np.uint8), affine).to_filename(f"{stem}_desc-brain_mask.nii.gz")
    Path(f"{stem}_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    movements = generator.random(math.ceil(len(series) / VOLUMES_PER_MOVEMENT)) < share
    moved = np.repeat(movements, VOLUMES_PER_MOVEMENT)[: len(series)]
    table = np.column_stack([generator.normal(0, 0.02, (len(series), len(MOTION))), np.where(moved, 0.9, 0.1)])
    header = "\t".join([*MOTION, "framewise_displacement"])
    path = folder / f"{subject}_task-film_desc-confounds_timeseries.tsv"
    np.savetxt(path, table, "%.5f", "\t", header=header, comments="")


def censored_groups(setting: Censored, generator: np.random.Generator, effect: bool) -> Dataset:
    """Write a study and run the participant level on it."""
    dataset = Dataset()
    groups = np.repeat([0, 1], setting.sizes)
    slices = []
    for _ in range(SLICES):
        gain = gains(setting, generator, len(groups))
        slices.append(noise(setting, generator, len(groups)) + gain * response(setting, generator))
    runs = np.dstack(slices).reshape(len(groups), sum(setting.segments), SLICES, 4, -1)
    dataset.write(list(runs), ["ab"[group] for group in groups], [setting.shares[group] for group in groups], generator)
    dataset.run("participant", "--confounds", setting.confounds, "--smoothing", 0, "--fd-threshold", 0.5)
    return dataset


def _compare(dataset: Dataset, seed: int, more: tuple[str, ...] = ()) -> SimpleNamespace:
    """Compare the groups, with any more options, and read the maps."""
    options = ("--groups", "group", "--isc-test", "none", "--random-seed", seed, *more)
    dataset.run("group", *options, "--n-draws", 199)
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
        (
            Row(DEFAULT, "loo", _compare, N_MAPS),
            Row(
                "permutation",
                "pairwise",
                partial(_compare, more=("--test", "permutation", "--estimator", "pairwise")),
                N_MAPS,
            ),
        ),
        levels=(0.01,),
        has_effect=False,
    ),
)
