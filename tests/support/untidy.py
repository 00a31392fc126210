"""A small study with the untidiness of a real one, on which every analysis and design can be asked for."""

import nibabel as nib
import numpy as np
from toy import AFFINE, SHAPE, Toy, smooth_signal, write_tsv

N_PARTICIPANTS = 12
LENGTHS = {"one": 120, "two": 120, "short": 80, "again": 60, "left": 100, "right": 100}


def _participants_of(task):
    """One participant lacks the task two. The tasks left and right have different participants."""
    everyone = range(1, N_PARTICIPANTS + 1)
    return {"two": everyone[:-1], "left": everyone[:6], "right": everyone[6:], "again": everyone[:5]}.get(
        task, everyone
    )


def _add_run(toy, name, number, response):
    volumes = response.shape[-1]
    bold = 1000 + (0.5 + 0.05 * number) * response + toy.rng.normal(size=response.shape)
    mask = np.ones(SHAPE)
    mask[0, 0, number % 4] = number > 3
    mask[3, 3] = 0
    displacement = np.where(toy.rng.random(volumes) < 0.04 * (number % 3), 0.9, 0.1)
    scenes = np.arange(volumes // 10)
    events = {"onset": 20 * scenes, "duration": 20, "scene": [f"scene{scene}" for scene in scenes]}
    events |= {"stim_file": "again.wav"} if "again" in name else {}
    toy.add(name, bold, mask=mask, events=events, confounds={"framewise_displacement": displacement})


def _write_tables(toy):
    rng = np.random.default_rng(1)
    subjects = [f"sub-{number:02d}" for number in range(1, N_PARTICIPANTS + 1)]
    columns = {
        "group": [*"abababbabbb", None],
        "trio": list("xyz") * 4,
        "score": [*rng.normal(size=4).round(2), None, *rng.normal(size=7).round(2)],
        "age": rng.integers(20, 60, N_PARTICIPANTS),
        "site": ["north"] * 6 + ["south"] * 6,
        "family": [f"f{number // 2}" for number in range(N_PARTICIPANTS)],
    }
    write_tsv(toy.raw / "participants.tsv", {"participant_id": subjects} | columns)
    first, second = np.take(subjects, np.triu_indices(N_PARTICIPANTS, 1))
    closeness = rng.random(len(first)).round(2)
    write_tsv(toy.raw / "pairs.tsv", {"participant_1": first, "participant_2": second, "closeness": closeness})
    write_tsv(toy.raw / "rating.tsv", {"onset": 2 * np.arange(120), "fear": smooth_signal(120, 9), "condition": "one"})
    write_tsv(toy.raw / "spheres.tsv", {"x": [-6, 2, -6], "y": [-18, -18, -10], "z": [8, 12, 10]})
    x, y, _ = np.indices(SHAPE)
    labels = np.where((x == 3) & (y == 3), 5, x + 1)
    nib.Nifti1Image(labels.astype("i2"), AFFINE).to_filename(toy.raw / "atlas-slabs_dseg.nii.gz")
    legend = {"index": [1, 2, 3, 4, 5], "name": [*"ABCD", "empty"], "network": ["front"] * 2 + ["back"] * 3}
    write_tsv(toy.raw / "atlas-slabs_dseg.tsv", legend)


def untidy_study(folder):
    """Write the study and run its participant level. Its tables and its atlas lie at the top of the raw dataset."""
    toy = Toy(folder)
    for place, (task, volumes) in enumerate(LENGTHS.items()):
        sources = np.array([smooth_signal(volumes, 10 * place + source) for source in range(4)])
        response = np.random.default_rng(place).normal(0.3, 0.5, size=(*SHAPE, 4)) @ sources
        for number in _participants_of(task):
            for run in ("_run-1", "_run-2") if task == "again" else ("",):
                _add_run(toy, f"sub-{number:02d}_task-{task}{run}", number, response)
    _write_tables(toy)
    toy.participant("--confounds", "motion", "--smoothing", 0, "--trim-start", 0, "--fd-threshold", 0.5)
    return toy
