"""Lay a simulated study out as a raw BIDS dataset with fMRIPrep's output, beside what was planted in it."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import wave
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from threadpoolctl import threadpool_limits

from bids_isc.simulator import simulated_study
from bids_isc.simulator.simulated_head import SimulatedAnatomy, SimulatedRun, make_anatomy, make_confounds, make_run
from bids_isc.simulator.simulated_study import EXTRAS, NETWORKS, REGIONS, REPETITION_TIME, Participant, in_network_of
from bids_isc.version import __version__

_GENERATOR = {"Name": "bids-isc-simulate", "Version": __version__}
_FMRIPREP = "derivatives/fmriprep"
_SPACE = "space-MNI152NLin2009cAsym"
_MAX_THREADS = 4  # each holds a run in memory
_README = """\
These data are simulated. No person was scanned, and fMRIPrep was not run.

Listeners hear a story intact and scrambled. derivatives/fmriprep imitates fMRIPrep's output; the raw images are coarse
stand-ins and the stimuli are silent. code/ holds an atlas and what was planted in its regions.
"""


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_table(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    rows = [list(columns), *([_cell(value) for value in row] for row in zip(*columns.values(), strict=True))]
    write_text(path, "".join("\t".join(row) + "\n" for row in rows))


def write_image(path: Path, data: np.ndarray, affine: np.ndarray) -> None:
    """Write ``(x, y, z)`` or ``(x, y, z, volumes)`` as gzipped NIfTI."""
    image = nib.Nifti1Image(data.astype(np.uint8) if data.dtype == bool else data, affine)
    image.set_qform(affine, "mni")
    image.set_sform(affine, "mni")
    image.header.set_xyzt_units("mm", "sec")
    if data.ndim == 4:
        image.header.set_zooms((*image.header.get_zooms()[:3], REPETITION_TIME))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))


def write_silence(path: Path) -> None:
    """Write a short sound file, for ``stim_file`` to point at."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with wave.open(str(path), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1600))


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "n/a" if np.isnan(value) else f"{value:.9g}"
    return str(value)


def write_truth(
    folder: Path,
    anatomy: SimulatedAnatomy,
    participants: list[Participant],
    responses: dict[str, np.ndarray],
    signal: float,
    plant: Collection[str],
    visits: bool,
) -> None:
    """Write what was planted. ``responses`` holds each task's shared series, ``(story volumes, regions)``."""
    names = [region.name for region in REGIONS]
    labels = {"index": range(1, len(REGIONS) + 1), "name": names, "network": [region.network for region in REGIONS]}
    write_image(folder / "atlas-demo_dseg.nii.gz", anatomy.atlas, anatomy.affine)
    write_table(folder / "atlas-demo_dseg.tsv", labels)

    networks = [NETWORKS[region.network] for region in REGIONS]
    planted = {"shared": [int(signal * size > 0) for size in participants[0].amplitudes("intact", plant)]}
    for effect in ("condition", "group", "score"):
        planted[effect] = [int(signal > 0 and network.effect == effect) for network in networks]
    for extra in EXTRAS:
        if extra in plant:
            planted[extra.replace("-", "")] = [int(signal > 0 and inside) for inside in in_network_of(extra)]
    if visits:
        planted["drug"] = [int(signal > 0 and region.network == simulated_study.DRUG_NETWORK) for region in REGIONS]
    write_table(folder / "truth_regions.tsv", {**labels, **planted})
    for effect, in_region in planted.items():
        mask = np.array([0, *in_region], dtype=bool)[anatomy.atlas]
        write_image(folder / f"truth_desc-{effect}_mask.nii.gz", mask, anatomy.affine)

    identifiers = {"participant_id": [f"sub-{participant.label}" for participant in participants]}
    for task, response in responses.items():
        amplitudes = np.array([signal * participant.amplitudes(task, plant) for participant in participants])
        by_region = dict(zip(names, amplitudes.T, strict=True))
        write_table(folder / f"truth_task-{task}_amplitudes.tsv", {**identifiers, **by_region})
        write_table(folder / f"truth_task-{task}_responses.tsv", dict(zip(names, response.T, strict=True)))


def simulate(
    out_dir: str | os.PathLike[str],
    *,
    participants: int = 20,
    volumes: int = 160,
    voxel_size: float = 5.0,
    tasks: Sequence[str] = simulated_study.TASKS,
    signal: float = 1.0,
    random_seed: int = 0,
    plant: Sequence[str] = (),
    visits: bool = False,
) -> Path:
    """Write a simulated story-listening study, and return its folder.

    Parameters
    ----------
    out_dir
        A new or empty folder, or an earlier simulation, whose files are replaced.
    participants
        How many. They alternate between two groups.
    volumes
        Per run, at a repetition time of 1.5 s. The story lasts 12 volumes fewer.
    voxel_size
        In mm. At 3 mm the brain has about 70,000 voxels.
    tasks
        ``intact``, ``scrambled`` or both.
    signal
        Scales every shared response. 0 gives data in which participants share nothing.
    random_seed
        Decides all random numbers.
    plant
        Further effects, each in a network of its own: ``interaction`` of group and condition, ``families`` that
        share a response, and each group's ``own-response``.
    visits
        Make it a crossover: everyone hears each story at two visits, under a drug that weakens the auditory response
        and under placebo, in a counterbalanced order.

    Raises
    ------
    ValueError
        For an argument out of range.
    FileExistsError
        If ``out_dir`` holds anything but a simulation.
    """
    _check_arguments(participants, volumes, voxel_size, tasks, signal, random_seed, plant)
    root = Path(out_dir)
    _make_room(root)
    people = simulated_study.make_participants(participants, np.random.default_rng([random_seed, 0]))
    responses = {
        task: simulated_study.network_series(
            volumes - simulated_study.SPARE_VOLUMES, np.random.default_rng([random_seed, 1, index])
        )
        for index, task in enumerate(simulated_study.TASKS)
        if task in tasks
    }
    _write_descriptions(root, people, list(responses), plant)
    anatomy = make_anatomy(float(voxel_size))
    write_truth(root / "code", anatomy, people, responses, signal, plant, visits)

    def write_participant(person: simulated_study.Participant) -> None:
        _write_tissues(root, person.label, anatomy)
        if visits:
            _write_sessions(root, person)
        for session, (task, shared) in itertools.product(
            simulated_study.SESSIONS if visits else [""], responses.items()
        ):
            response = person.response(shared, task, plant, random_seed)
            seed = [random_seed, 2, person.number, simulated_study.TASKS.index(task)]
            rng = np.random.default_rng([*seed, int(session)] if session else seed)
            run = make_run(anatomy, person, signal * person.amplitudes(task, plant, session) * response, rng)
            owner = [f"sub-{person.label}", *([f"ses-{session}"] if session else [])]
            stem = Path(*owner, "func", "_".join([*owner, f"task-{task}"]))
            _write_raw(root / stem, task, run, anatomy)
            _write_preprocessed(root / _FMRIPREP / stem, task, run, anatomy)

    with threadpool_limits(1), ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1)) as pool:
        list(pool.map(write_participant, people))
    return root


def _check_arguments(
    participants: int,
    volumes: int,
    voxel_size: float,
    tasks: Sequence[str],
    signal: float,
    random_seed: int,
    plant: Sequence[str],
) -> None:
    rules = [
        (participants >= 1, f"participants must be at least 1, not {participants}"),
        (volumes >= 30, f"volumes must be at least 30, not {volumes}"),
        (2 <= voxel_size <= 20, f"the voxel size must be from 2 to 20 mm, not {voxel_size:g}"),
        (
            tasks and set(tasks) <= set(simulated_study.TASKS),
            f"tasks must be a list out of {simulated_study.TASKS}, not {tasks!r}",
        ),
        (0 <= signal < np.inf, f"signal must be 0 or more, not {signal:g}"),
        (random_seed >= 0, f"random_seed must be 0 or more, not {random_seed}"),
        (
            set(plant) <= set(simulated_study.EXTRAS),
            f"plant must be a list out of {tuple(simulated_study.EXTRAS)}, not {plant!r}",
        ),
    ]
    if problems := [message for holds, message in rules if not holds]:
        raise ValueError("; ".join(problems))


def _is_simulation(root: Path) -> bool:
    try:
        description = json.loads((root / "dataset_description.json").read_bytes())
        return description["GeneratedBy"][0]["Name"] == _GENERATOR["Name"]
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _make_room(root: Path) -> None:
    """Remove an earlier simulation's runs, and nothing else: results may have been put beside them."""
    if root.exists() and not _is_simulation(root) and (not root.is_dir() or any(root.iterdir())):
        raise FileExistsError(f"{root} holds something that the simulator did not write. Name a new or empty folder.")
    patterns = [f"{_FMRIPREP}/sub-*/anat/sub-*_{_SPACE}_label-*_probseg.nii.gz"]
    patterns += [f"code/truth_desc-{extra.replace('-', '')}_mask.nii.gz" for extra in (*simulated_study.EXTRAS, "drug")]
    patterns += ["sub-*/sub-*_sessions.tsv"]
    for task in simulated_study.TASKS:
        patterns += [f"task-{task}_bold.json", f"stimuli/{task}.wav", f"code/truth_task-{task}_*.tsv"]
        for stem in (f"sub-*/func/sub-*_task-{task}", f"sub-*/ses-*/func/sub-*_task-{task}"):
            patterns += [f"{stem}_{name}" for name in ("bold.nii.gz", "events.tsv")]
            patterns += [
                f"{_FMRIPREP}/{stem}_{name}.*"
                for name in (f"{_SPACE}_desc-preproc_bold", f"{_SPACE}_desc-brain_mask", "desc-confounds_timeseries")
            ]
    for path in [path for pattern in patterns for path in root.glob(pattern)]:
        path.unlink()
    folders = ("sub-*/ses-*/*", "sub-*/*", "sub-*")
    for pattern in (*folders, *(f"{_FMRIPREP}/{folder}" for folder in folders)):
        for folder in list(root.glob(pattern)):
            with contextlib.suppress(OSError):  # only empty folders go
                folder.rmdir()


def _write_descriptions(
    root: Path, people: list[simulated_study.Participant], tasks: list[str], plant: Sequence[str]
) -> None:
    common = {"Name": "Simulated story listening", "BIDSVersion": "1.10.0", "License": "CC0", "Simulated": True}
    write_json(root / "dataset_description.json", {**common, "DatasetType": "raw", "GeneratedBy": [_GENERATOR]})
    imitated = {"Name": "fMRIPrep", "Version": "simulated", "Description": "Only the layout is fMRIPrep's."}
    derived = {"DatasetType": "derivative", "GeneratedBy": [imitated, _GENERATOR], "DatasetLinks": {"raw": "../.."}}
    write_json(root / _FMRIPREP / "dataset_description.json", {**common, **derived})
    write_text(root / "README", _README)
    table: dict[str, Sequence[object]] = {
        "participant_id": [f"sub-{person.label}" for person in people],
        "group": [person.group for person in people],
        "score": [person.score for person in people],
    }
    levels = {"native": "Native speaker of the story's language", "learner": "Learner of that language"}
    group = {"Description": "Language background", "Levels": levels}
    columns: dict[str, object] = {"group": group, "score": {"Description": "Recall, in percent"}}
    if "families" in plant:
        table["family"] = [f"family{person.family:02d}" for person in people]
        columns["family"] = {"Description": "Siblings have the same label"}
    write_table(root / "participants.tsv", table)
    write_json(root / "participants.json", columns)
    for task in tasks:
        write_json(
            root / f"task-{task}_bold.json", {"TaskName": task, "RepetitionTime": simulated_study.REPETITION_TIME}
        )
        write_silence(root / "stimuli" / f"{task}.wav")


def _write_tissues(root: Path, label: str, anatomy: SimulatedAnatomy) -> None:
    folder = root / _FMRIPREP / f"sub-{label}" / "anat"
    for tissue, probability in anatomy.tissues.items():
        write_image(folder / f"sub-{label}_{_SPACE}_label-{tissue}_probseg.nii.gz", probability, anatomy.affine)


def _write_sessions(root: Path, person: Participant) -> None:
    sessions = simulated_study.SESSIONS
    columns = {
        "session_id": [f"ses-{session}" for session in sessions],
        "acq_time": [f"1900-01-{7 * int(session):02d}T10:00:00" for session in sessions],
        "drug": [person.drug(session) for session in sessions],
    }
    write_table(root / f"sub-{person.label}/sub-{person.label}_sessions.tsv", columns)


def _write_raw(stem: Path, task: str, run: SimulatedRun, anatomy: SimulatedAnatomy) -> None:
    step = int(np.ceil(30 / anatomy.voxel_size))
    coarse = np.moveaxis(run.bold[:, ::step, ::step, ::step], 0, -1).astype(np.int16)
    write_image(Path(f"{stem}_bold.nii.gz"), coarse, anatomy.affine @ np.diag([step, step, step, 1]))
    events = {
        "onset": [run.onset * simulated_study.REPETITION_TIME],
        "duration": [(len(run.bold) - simulated_study.SPARE_VOLUMES) * simulated_study.REPETITION_TIME],
    }
    write_table(Path(f"{stem}_events.tsv"), {**events, "trial_type": ["story"], "stim_file": [f"{task}.wav"]})


def _write_preprocessed(stem: Path, task: str, run: SimulatedRun, anatomy: SimulatedAnatomy) -> None:
    write_image(Path(f"{stem}_{_SPACE}_desc-preproc_bold.nii.gz"), np.moveaxis(run.bold, 0, -1), anatomy.affine)
    timing = {
        "RepetitionTime": simulated_study.REPETITION_TIME,
        "SliceTimingCorrected": True,
        "StartTime": simulated_study.START_TIME,
    }
    write_json(Path(f"{stem}_{_SPACE}_desc-preproc_bold.json"), {**timing, "SkullStripped": False, "TaskName": task})
    write_image(Path(f"{stem}_{_SPACE}_desc-brain_mask.nii.gz"), run.mask, anatomy.affine)
    write_json(Path(f"{stem}_{_SPACE}_desc-brain_mask.json"), {"Type": "Brain"})
    columns, sidecar = make_confounds(run, anatomy)
    write_table(Path(f"{stem}_desc-confounds_timeseries.tsv"), columns)
    write_json(Path(f"{stem}_desc-confounds_timeseries.json"), sidecar)
