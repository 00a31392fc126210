"""The participant's report. Each run stores its own section, so jobs on different runs add up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_isc.errors import CorruptFile
from bids_isc.geometry import Parcels
from bids_isc.io.names import ACQUISITION, further_entities, list_files, natural, pick, stem
from bids_isc.io.runs.discovery import Run
from bids_isc.io.runs.input_folders import Dataset
from bids_isc.io.runs.spaces import Space
from bids_isc.io.writing.files import publish
from bids_isc.io.writing.output_folder import pipelines_among, versions
from bids_isc.io.writing.output_names import file_name
from bids_isc.io.writing.records import Record, read_record, record_paths
from bids_isc.preprocessing.cleaning import Cleaned
from bids_isc.preprocessing.run_plans import RunPlan
from bids_isc.reporting import archive, parts
from bids_isc.reporting.cleaning_methods import cleaning_methods
from bids_isc.settings import Settings

SIMULATED = "These data are simulated."


@dataclass(frozen=True)
class _StoredRun:
    name: str
    space: Space
    record: Record
    report: parts.Report


def archive_path(output_dir: Path, run: Run) -> Path:
    """Tell where a run's part of the report is stored."""
    return output_dir / run.subject / "figures" / file_name(run.entities, "report", ".npz")


def describe_run(
    plan: RunPlan, cleaned: Cleaned | None, record: Record, dataset: Dataset, settings: Settings
) -> parts.Report:
    """Describe one run for the report."""
    run = plan.run
    figures: list[parts.Part] = [_facts(plan, record)]
    if cleaned:
        figures += [_overview(plan, cleaned, settings), _segments(plan), _design(plan, cleaned, record)]
    geometry = plan.image.geometry
    place = f"The series of {geometry.size:,} regions." if isinstance(geometry, Parcels) else f"In {run.space}."
    lead = place if cleaned else f"This run is excluded: {record.exclusion}."
    return parts.Report(
        title=run.subject,
        subtitle="Cleaning and cutting of each run",
        notices=[SIMULATED] if dataset.simulated else [],
        sections=[parts.Section(title=run.name, lead=lead, parts=figures)],
        command=settings.command,
        versions=versions(dataset),
    )


def _facts(plan: RunPlan, record: Record) -> parts.Facts:
    motion = record.mean_framewise_displacement
    items = {
        "Volumes": f"{plan.clock.n_volumes:,} × {plan.clock.tr:g} s",
        "Censored": f"{plan.censored.sum():,} ({plan.censored.mean():.0%})",
        "Mean displacement": "unknown" if motion is None else f"{motion:.2f} mm",
        "Regressors": f"{len(record.regressors):,}",
        "Degrees of freedom left": f"{record.degrees_of_freedom:,}",
    }
    caption = (
        "Each censored volume and each regressor costs a degree of freedom. With few left, signal goes with the noise."
    )
    return parts.Facts(title="", caption=caption, items=items)


def _overview(plan: RunPlan, cleaned: Cleaned, settings: Settings) -> parts.RunOverview:
    after = np.full(cleaned.before.shape, np.nan, np.float32)
    kept = ~np.concatenate([segment.censored for segment in plan.segments])
    after[np.concatenate([segment.volumes for segment in plan.segments])[kept]] = cleaned.after[kept]
    return parts.RunOverview(
        title="The run before and after cleaning",
        caption=f"Each row of a carpet is one of {len(after.T):,} {plan.image.geometry.unit} spread over the "
        "brain. Cleaning should leave an even grain. Vertical stripes that remain, above all at peaks of motion, are "
        "noise that was missed: try --fd-threshold or other --confounds.",
        repetition_time=plan.clock.tr,
        before=cleaned.before,
        after=after,
        censored=plan.censored,
        segments=[
            parts.Span(name=piece.event.trial_type or "segment", start=piece.volumes[0], stop=piece.volumes[-1] + 1)
            for piece in plan.segments
        ],
        motion=None if plan.confounds.displacement is None else np.nan_to_num(plan.confounds.displacement),
        motion_threshold=settings.fd_threshold or None,
    )


def _segments(plan: RunPlan) -> parts.Table:
    events = [segment.event for segment in plan.segments]
    return parts.Table(
        title="Segments",
        caption="Volumes are counted from 0, after trimming. An onset that is wrong by a few seconds can erase this "
        "participant's ISC, so compare it with the log of the session. The group report checks the alignment too.",
        columns={
            "Trial type": [event.trial_type for event in events],
            "Stimulus": [event.stim_file for event in events],
            "Onset (s)": [event.onset for event in events],
            "Duration (s)": [event.duration for event in events],
            "First volume": [segment.volumes[0] for segment in plan.segments],
            "Last volume": [segment.volumes[-1] for segment in plan.segments],
            "Censored": [segment.censored.sum() for segment in plan.segments],
        },
        formats={"Onset (s)": ".2f", "Duration (s)": ".2f"},
    )


def _design(plan: RunPlan, cleaned: Cleaned, record: Record) -> parts.DesignMatrix:
    return parts.DesignMatrix(
        title="What was regressed out",
        caption="One column per regressor, each scaled to its own range. A regressor that follows the stimulus takes "
        "shared signal with it, and a sudden step in the motion columns is a movement that may need censoring.",
        values=cleaned.design.matrix.astype(np.float32),
        names=record.regressors,
        repetition_time=plan.clock.tr,
    )


def load_report(path: Path, level: str) -> parts.Report:
    """Load a stored report."""
    try:
        return archive.loads(path.read_bytes())
    except archive.ArchiveError as error:
        raise CorruptFile(f"{path}: {error}. Delete it and run the {level} level again.") from error


def draw_report(output_dir: Path, subject: str) -> None:
    """Draw a participant's page from the stored reports and records of all their runs."""
    from bids_isc.reporting.html.page import render

    runs = _stored_runs(output_dir, subject)
    if not runs:
        raise CorruptFile(f"{output_dir / subject}: has figures but no results. Run without --reports-only.")
    excluded = [f"{run.name} is excluded: {run.record.exclusion}." for run in runs if run.record.exclusion]
    report = replace(
        runs[0].report,
        headlines=[_headline(runs)],
        warnings=[*excluded, *(f"{run.name}: {note}" for run in runs for note in run.record.warnings)],
        sections=[replace(section, title=run.name) for run in runs for section in run.report.sections],
        methods=_methods([run for run in runs if not run.record.exclusion]),
        command="\n".join(dict.fromkeys(run.report.command for run in runs)),
        settings=_merged({run.name: run.record.settings for run in runs}),
        versions=_merged({run.name: run.report.versions for run in runs}),
    )
    publish(output_dir / f"{subject}.html", render(report))


def _stored_runs(output_dir: Path, subject: str) -> list[_StoredRun]:
    """Give the runs that have both a report and a record.

    One that another job is writing is left for that job to draw.
    """
    files = [file for file in list_files(output_dir / subject / "figures") if file.path.name.endswith("_report.npz")]
    several_spaces = len({Space.of(file.entities) for file in files}) > 1
    runs = []
    for file in sorted(files, key=lambda file: natural(file.path.name)):
        paths = [path for gifti in (False, True) for path in record_paths(output_dir, file.entities, gifti=gifti)]
        if record := read_record(paths):
            space = Space.of(file.entities)
            name = stem({key: file.entities[key] for key in ACQUISITION[1:] if key in file.entities})
            name += f" in {space}" * several_spaces
            if version := stem(pick(file.entities, ["atlas", *further_entities(file.entities)])):
                name += f" ({version})"
            runs.append(_StoredRun(name, space, record, load_report(file.path, "participant")))
    return runs


def _headline(runs: Sequence[_StoredRun]) -> str:
    records = [run.record for run in runs if not run.record.exclusion]
    if not records:
        return "No run of this participant can be used."
    volumes = [sum(segment.volumes for segment in record.segments) for record in records]
    seconds = sum(count * record.repetition_time for count, record in zip(volumes, records, strict=True))
    censored = sum(len(record.censored_volumes) for record in records)
    share = f"{len(records)} of {len(runs)} runs" if len(runs) > 1 else "The run"
    return (
        f"{share} {'are' if len(records) > 1 else 'is'} ready for the group level, with {sum(volumes):,} volumes "
        f"({seconds / 60:.1f} min) in segments and {f'{censored:,}' if censored else 'none'} of them censored."
    )


def _methods(runs: Sequence[_StoredRun]) -> list[parts.Method]:
    """Give a paragraph for each set of runs that were treated alike."""
    alike: dict[str, list[_StoredRun]] = {}
    for run in runs:
        treatment = (run.space, run.record.settings | {"trial_type": bool(run.record.settings["trial_type"])})
        alike.setdefault(repr((treatment, run.report.versions)), []).append(run)
    methods = []
    for group in alike.values():
        pipelines = pipelines_among(group[0].report.versions)
        if len(alike) > 1:
            methods.append(parts.Method("runs", {"names": [run.name for run in group]}))
        methods += [
            *cleaning_methods([run.record for run in group], group[0].space, pipelines),
            parts.Method("paragraph"),
        ]
    return methods


def _merged(by_run: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Give each name's value, or its value in each run where they differ."""
    merged = {}
    for name in dict.fromkeys(name for values in by_run.values() for name in values):
        per_run = {run: values.get(name) for run, values in by_run.items()}
        first = next(iter(per_run.values()))
        merged[name] = first if all(value == first for value in per_run.values()) else per_run
    return merged
