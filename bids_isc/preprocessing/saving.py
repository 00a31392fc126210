"""Write a run's outputs into a temporary folder, then move them into place with the record last."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bids_isc.errors import CorruptFile
from bids_isc.geometry import Volume
from bids_isc.io.runs.discovery import Run
from bids_isc.io.writing.files import as_json, as_tsv, stage
from bids_isc.io.writing.image_files import image_names, write_map, write_series
from bids_isc.io.writing.output_folder import column_entries, sidecar
from bids_isc.io.writing.output_names import file_name
from bids_isc.io.writing.records import Record, StoredSegment, is_whole, read_record, record_paths, run_folder
from bids_isc.preprocessing.cleaning import Cleaned
from bids_isc.preprocessing.run_plans import STORED_OPTIONS, RunPlan
from bids_isc.settings import Settings
from bids_isc.settings.reading import plain_values
from bids_isc.version import __version__

PATH_OPTIONS = ("segments_file", "custom_confounds", "runs_file")
"""Their files count by content, not by where they lie."""

_VOLUME_COLUMNS = {
    "segment": {"Description": "The segment's place in the sidecar of the series, counted from 1."},
    "trial_type": {"Description": "The segment's trial type."},
    "source_volume": {"Description": "The volume of the scan, counted from 0; a fraction if interpolated."},
    "censored": {"Description": "1 if the volume does not count, and holds zeros."},
}


def records_of(output_dir: Path, run: Run) -> tuple[Path, Path]:
    """Tell where the run's record is if it finished, and if it was excluded."""
    return record_paths(output_dir, run.entities, gifti=len(run.bold) == 2)


def comparable(stored: dict[str, Any]) -> dict[str, Any]:
    """Normalise stored settings for comparison: a path becomes whether it is set, and a list a sorted set."""
    return {
        name: bool(value) if name in PATH_OPTIONS else sorted(set(value)) if isinstance(value, list) else value
        for name, value in stored.items()
    }


def up_to_date(plan: RunPlan, settings: Settings) -> Record | None:
    """Return the stored record, if this release made it from the same inputs and settings and its files are whole."""
    with suppress(CorruptFile):
        record = read_record(records_of(settings.output_dir, plan.run))
        if (
            record
            and record.software_version == __version__
            and record.censoring_reasons is not None
            and record.listed_as == plan.listed_as
            and sorted(record.inputs.values()) == sorted(plan.inputs.values())
            and comparable(record.settings) == comparable(plain_values(settings, STORED_OPTIONS))
            and is_whole(record, run_folder(settings.output_dir, plan.run.entities))
        ):
            return record
    return None


def output_names(plan: RunPlan) -> dict[str, list[str]]:
    """Return the data files of a finished run, by kind."""
    geometry = plan.image.geometry
    entities = plan.run.entities
    return {
        "bold": image_names(geometry, entities | {"desc": "denoised"}, "bold", series=True),
        "mask": image_names(geometry, entities | {"desc": "denoised"}, "mask"),
        "design": [file_name(entities | {"desc": "design"}, "timeseries", ".tsv")],
        "volumes": [file_name(entities | {"desc": "volumes"}, "timeseries", ".tsv")],
    }


def write_aside(plan: RunPlan, cleaned: Cleaned | None, settings: Settings, aside: Path, threads: int) -> Record:
    """Write a run, or the reason why it is excluded, into a new folder on the outputs' file system."""
    aside.mkdir()
    if cleaned:
        _write_data(plan, cleaned, settings, aside, threads)
    record = record_of(plan, cleaned, settings, {path.name: path.stat().st_size for path in sorted(aside.iterdir())})
    finished, excluded = records_of(settings.output_dir, plan.run)
    text = "The run's segments, cleaned and z-scored." if cleaned else "Why this run has no output."
    content = as_json(sidecar(text, record.settings, list(plan.inputs), **_imaging(plan), **record.to_json()))
    for name in output_names(plan)["bold"][1:] if cleaned else ():
        stage(aside / _sidecar_name(name), content)
    stage(aside / (finished if cleaned else excluded).name, content)
    return record


def put_in_place(plan: RunPlan, record: Record, output_dir: Path, aside: Path) -> None:
    """Replace the run's earlier files. While this goes on the run has no record, and so counts as unfinished."""
    finished, excluded = records_of(output_dir, plan.run)
    final = excluded if record.exclusion else finished
    finished.unlink(missing_ok=True)
    excluded.unlink(missing_ok=True)
    for name in (name for names in output_names(plan).values() for name in names) if record.exclusion else ():
        final.with_name(name).unlink(missing_ok=True)
        final.with_name(_sidecar_name(name)).unlink(missing_ok=True)
    for path in sorted(aside.iterdir(), key=lambda path: path.name == final.name):
        path.replace(final.with_name(path.name))


def _sidecar_name(name: str) -> str:
    return name.partition(".")[0] + ".json"


def _write_data(plan: RunPlan, cleaned: Cleaned, settings: Settings, folder: Path, threads: int) -> None:
    names = output_names(plan)
    geometry = plan.image.geometry
    segments = plan.segments
    write_series([folder / name for name in names["bold"]], geometry, cleaned.series, threads)
    mask = np.zeros(geometry.size, bool)
    mask[cleaned.series.indices] = cleaned.valid
    write_map([folder / name for name in names["mask"]], geometry, mask)
    stage(folder / names["design"][0], as_tsv(cleaned.design.columns))
    volumes: dict[str, Any] = {
        "segment": [number for number, segment in enumerate(segments, 1) for _ in range(len(segment))],
        "trial_type": [segment.event.trial_type for segment in segments for _ in range(len(segment))],
        "source_volume": np.concatenate([segment.positions for segment in segments]),
        "censored": np.concatenate([segment.censored for segment in segments]),
    }
    stage(folder / names["volumes"][0], as_tsv(volumes))
    regressors = column_entries({name: {"Description": f"The regressor {name}."} for name in cleaned.design.columns})
    about: dict[str, tuple[str, dict[str, Any]]] = {
        "mask": ("Locations inside the brain mask that vary in every segment.", {"Type": "Brain"} | _spatial(plan)),
        "design": ("What was regressed out, with one row per volume of the scan.", regressors),
        "volumes": ("Where each volume of the cleaned series comes from.", _VOLUME_COLUMNS),
    }
    stored = plain_values(settings, STORED_OPTIONS)
    for kind, (text, details) in about.items():
        for name in names[kind]:
            stage(folder / _sidecar_name(name), as_json(sidecar(text, stored, list(plan.inputs), **details)))


def _imaging(plan: RunPlan) -> dict[str, Any]:
    task = plan.metadata.get("TaskName", plan.run.entities["task"])
    return {"TaskName": task, "SkullStripped": True} | _spatial(plan)


def _spatial(plan: RunPlan) -> dict[str, Any]:
    """Return the sidecar entries that BIDS requires for the run's space, resolution and density."""
    geometry = plan.image.geometry
    space = plan.run.space
    details = {key: plan.metadata[key] for key in ("SpatialReference",) if key in plan.metadata}
    if space.res and isinstance(geometry, Volume):
        details["Resolution"] = " x ".join(f"{size:g}" for size in geometry.voxel_size) + " mm"
    if space.den:
        details["Density"] = f"{geometry.size} {geometry.unit}"
    return details


def record_of(plan: RunPlan, cleaned: Cleaned | None, settings: Settings, files: dict[str, int]) -> Record:
    """Describe what was done with a run."""
    tr = settings.interpolate_tr or plan.clock.tr
    whole_run = not (settings.trial_type or settings.segments_file)
    segments = [
        StoredSegment(
            trial_type=segment.event.trial_type,
            stim_file=segment.event.stim_file,
            onset=None if whole_run else segment.event.onset,
            duration=segment.event.duration,
            stimulus_onset=segment.event.stimulus_onset,
            delay=round(segment.delay + (segment.event.onset if whole_run else 0), 6),
            volumes=len(segment),
        )
        for segment in plan.segments
    ]
    design = cleaned.design if cleaned else plan.design(settings)
    displacement = plan.confounds.displacement
    # The first volume has no displacement, and that of dropped dummy scans is unknown.
    motion = [] if displacement is None else displacement[~np.isnan(displacement)][1:]
    return Record(
        repetition_time=tr,
        segments=segments,
        censored_volumes=np.flatnonzero([flag for segment in plan.segments for flag in segment.censored]).tolist(),
        regressors=list(design.columns),
        degrees_of_freedom=design.degrees_of_freedom(),
        mean_framewise_displacement=float(np.mean(motion)) if len(motion) else None,
        whole_run_events=plan.whole_run_events,
        whole_run_stimuli=plan.whole_run_stimuli,
        warnings=[caution.text for caution in plan.cautions + (cleaned.cautions if cleaned else [])],
        listed_as=plan.listed_as,
        compcor_masks=plan.confounds.compcor_masks,
        cardiac_triggers=plan.heartbeats_are_triggers if "hr" in settings.physio else None,
        exclusion=None if cleaned else plan.exclusion or "its signal is constant, as in an all-zero image",
        settings=plain_values(settings, STORED_OPTIONS),
        inputs=plan.inputs,
        files=files,
        software_version=__version__,
        censoring_reasons={reason.value: int(marks.sum()) for reason, marks in plan.reasons.items() if marks.any()},
    )
