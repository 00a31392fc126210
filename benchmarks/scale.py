"""How time and memory grow with a study, on noise. Needs 30 GB of room in the temporary folder."""

import json
import math
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from measure import bids_isc, print_table, verdict

MEM_MB = 2048
BOUND = ("--mem", str(MEM_MB))
PLAIN = ("--confounds", "none", "--smoothing", "0", "--trim-start", "0", "--no-report")
COHORT_MEM_MB = 4096
COHORT_TARGET = 4.5  # times the time of half as many participants


@contextmanager
def noise_study(participants, volumes, mask, voxel_size=3):
    """fMRIPrep's output of uniform noise, as 16-bit integers. Gives BIDS_DIR and OUTPUT_DIR."""
    rng = np.random.default_rng(0)
    affine = np.diag([voxel_size] * 3 + [1])
    header = nib.Nifti1Image(np.broadcast_to(np.int16(0), (*mask.shape, volumes)), affine).header
    with tempfile.TemporaryDirectory() as name:
        root = Path(name, "fmriprep")
        for number in range(1, participants + 1):
            stem = root / f"sub-{number:04d}/func/sub-{number:04d}_task-film_space-MNI152NLin2009cAsym_desc"
            stem.parent.mkdir(parents=True)
            Path(f"{stem}-preproc_bold.json").write_text(json.dumps({"RepetitionTime": 1.5}))
            nib.Nifti1Image(mask.astype("u1"), affine).to_filename(f"{stem}-brain_mask.nii.gz")
            with Path(f"{stem}-preproc_bold.nii").open("wb") as file:
                header.write_to(file)
                for _ in range(volumes):
                    file.write(rng.integers(9_900, 10_100, mask.size, np.int16))
        yield root, Path(name, "out")


def box(voxels):
    return np.ones((voxels // 1000, 25, 40), bool)


def within_bound(cost):
    if cost.megabytes > MEM_MB:
        raise AssertionError(f"The job took {cost.megabytes:.0f} MB under --mem {MEM_MB}.")
    return cost


def growth():
    """The group level with its defaults; the last study is four times --mem."""
    rows = []
    first = None
    for shape in [(20, 300, 7_000), (200, 300, 7_000), (20, 3_000, 7_000), (20, 300, 70_000), (104, 300, 70_000)]:
        with noise_study(*shape[:2], box(shape[2])) as folders:
            within_bound(bids_isc(*folders, "participant", *PLAIN, *BOUND))
            cost = within_bound(bids_isc(*folders, "group", "--no-report", *BOUND))
        first = first or cost
        figures = [
            f"{4 * math.prod(shape) / 2**30:.1f} GB",
            f"{cost.seconds:.1f} s",
            f"{cost.seconds / first.seconds:.1f}",
        ]
        rows.append([*(f"{size:,}" for size in shape), *figures, f"{cost.megabytes:.0f} MB"])
    print_table(["Participants", "Volumes", "Voxels", "As float32", "Group level", "Times the first", "Peak"], rows)


def cohort(participants, voxels, reports):
    """Run both levels with a model of one score, and give the cost of each."""
    with noise_study(participants, 300, box(voxels)) as (root, out):
        scores = np.random.default_rng(1).normal(size=participants)
        lines = [f"sub-{number:04d}\t{score:.3f}\n" for number, score in enumerate(scores, 1)]
        (root / "participants.tsv").write_text("".join(["participant_id\tscore\n", *lines]))
        options = PLAIN[:-1] if reports else PLAIN
        first = bids_isc(root, out, "participant", *options, "--mem", str(COHORT_MEM_MB))
        return first, bids_isc(root, out, "group", "--model", "score", "--mem", str(COHORT_MEM_MB))


def thousand(voxels=7_000, reports=True):
    """Hold 1,000 participants against 500. Without `reports`, only the group has one."""
    rows = []
    seconds = []
    for participants in (500, 1_000):
        first, second = cohort(participants, voxels, reports)
        seconds.append(first.seconds + second.seconds)
        peak = max(first.megabytes, second.megabytes)
        ratio = seconds[-1] / seconds[0]
        targets = f"time {verdict(ratio, COHORT_TARGET)}; MB {verdict(peak, COHORT_MEM_MB)}"
        times = [
            f"{first.seconds:.0f} + {second.seconds:.0f} s",
            f"{first.cpu_seconds:.0f} + {second.cpu_seconds:.0f} s",
        ]
        rows.append([f"{participants:,}", f"{voxels:,}", *times, f"{ratio:.1f}", f"{peak:.0f} MB", targets])
    print_table(["Participants", "Voxels", "Both levels", "CPU time", "Times the first", "Peak", "Target"], rows)


def long_run():
    """An hour at 2 mm, smoothed and with its report."""
    shape = (97, 115, 97)
    volumes = 2_400
    axes = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in shape)]
    mask = sum(axis**2 for axis in axes) < 0.57
    with noise_study(1, volumes, mask, voxel_size=2) as folders:
        cost = within_bound(bids_isc(*folders, "participant", "--confounds", "none", *BOUND))
    size = f"{4 * mask.size * volumes / 2**30:.1f} GB as float32"
    return [f"One run of {volumes:,} volumes at 2 mm ({size})", f"{cost.seconds:.1f} s", f"{cost.megabytes:.0f} MB"]


def one_of_many(participants):
    """A tiny run, so that the time is that of starting; the best of five."""
    costs = []
    with noise_study(participants, 40, box(1_000)) as (root, out):
        for _ in range(5):
            costs.append(bids_isc(root, out, "participant", "--participant-label", "0007", *PLAIN))
            shutil.rmtree(out)
    return [
        f"One tiny run in a dataset of {participants:,}",
        f"{min(costs).seconds:.2f} s",
        f"{min(costs).megabytes:.0f} MB",
    ]


def main():
    growth()
    print_table(["Participant level", "Time", "Peak"], [long_run(), one_of_many(10), one_of_many(1_000)])
