"""Who and what went into a result, and who was left out and why."""

from __future__ import annotations

from collections.abc import Iterator

from bids_isc.errors import listing
from bids_isc.group.locations import Regions
from bids_isc.group.study import Findings, Study
from bids_isc.inputs.names import stem
from bids_isc.report import parts
from bids_isc.settings.group import GREY_MATTER, OF_PATTERNS


def exclusions(study: Study) -> dict[str, list[str]]:
    """A row for each run that is excluded, and for each participant who is out of a condition."""
    rows = [(stem(entities), entities["task"], reason) for entities, reason in study.catalog.unselected]
    rows += [(run.run.name, run.run.entities["task"], run.exclusion) for run in study.catalog.runs if run.exclusion]
    for condition in study.conditions:
        rows += [(subject, condition.name, condition.left_out[subject]) for subject in condition.incomplete]
    return {name: [row[place] for row in rows] for place, name in enumerate(("name", "condition", "reason"))}


def warnings(study: Study) -> Iterator[str]:
    """What the reader must know about the sample before the results."""
    for condition in study.conditions:
        if len(condition.left_out) > 3:
            yield (
                f"{condition.name}: {len(condition.left_out)} participants were left out "
                f"({listing(condition.left_out)}); the reasons are listed below."
            )
        else:
            yield from (
                f"{condition.name}: {subject} was left out. {reason}." for subject, reason in condition.left_out.items()
            )
        yield from (f"{condition.name}: {warning}" for warning in condition.warnings)
    yield from study.warnings


def notices(study: Study) -> list[str]:
    """What was done to the sample that is no trouble."""
    return [
        *study.notices,
        *(f"{condition.name}: {notice}" for condition in study.conditions for notice in condition.notices),
    ]


def run(study: Study) -> Findings:
    """Write and describe the sample."""
    left_out, entities, sources = exclusions(study), study.space.entities, study.sources(*study.conditions)
    study.results.table(
        entities | {"desc": "excluded"}, "runs", left_out, "Runs and participants that were left out, and why.", sources
    )
    if unused := study.catalog.unused:
        reasons = {"name": [item.name for item in unused], "reason": [item.reason for item in unused]}
        text = "Participants, scans and files that took no part although no exclusion names them, and why."
        study.results.table(entities | {"desc": "unused"}, "runs", reasons, text, sources)
    rows = [
        (
            condition.name,
            len(condition.participants),
            len(condition.runs()),
            len(condition.spans),
            len(condition.times),
            condition.tr,
            condition.censored.mean(),
        )
        for condition in study.conditions
    ]
    names = ("Condition", "Participants", "Runs", "Segments", "Time points", "TR (s)", "Censored")
    tables = [
        parts.Table(
            title="Conditions",
            caption="Fewer participants or time points than you expect mean that the selection or the timing is off.",
            columns=dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)),
            formats={"TR (s)": "g", "Censored": ".1%"},
        ),
        parts.Table(
            title="Left out",
            caption="Many exclusions in one group or condition can bias a comparison.",
            columns={name.capitalize(): column for name, column in left_out.items()},
            empty="No participant or run was left out.",
        ),
    ]
    for condition in study.conditions:
        spans = [span for span in condition.spans for _ in range(span.start, span.stop)]
        columns = {
            "segment": [number for number, length in enumerate(condition.segments, 1) for _ in range(length)],
            "trial_type": [span.trial_type for span in spans],
            "stim_file": [span.stimulus for span in spans],
            "time": condition.times.round(4),
            "n": (~condition.censored).sum(axis=0),
        }
        text = (
            "The shared time points: each one's segment, seconds since its stimulus began, and uncensored participants."
        )
        study.results.table(
            condition.entities | entities | {"desc": "volumes"}, "timeseries", columns, text, study.sources(condition)
        )
    return Findings(sections=[parts.Section(title="Participants and segments", parts=tables)])


def method(study: Study) -> parts.Method:
    """The sentences on matching, exclusion and locations."""
    settings, locations = study.settings, study.locations
    values = {
        "conditions": [
            {
                "name": condition.name,
                "participants": len(condition.participants),
                "left_out": len(condition.left_out),
                "points": len(condition.times),
                "dropped": int((~condition.kept).sum()),
                "segments": len(condition.spans),
                "tr": condition.tr,
                "covered": int(study.covered(condition).sum()),
            }
            for condition in study.conditions
        ],
        "chosen_out": len(study.catalog.unselected),
        "excluded": sum(bool(run.exclusion) for run in study.catalog.runs),
        "censoring": any(run.record.censored_volumes for run in study.catalog.runs),
        "max_censored": 100 * settings.max_censored,
        "max_mean_fd": settings.max_mean_fd,
        "repeats": any(condition.repeated for condition in study.conditions),
        "overlapping": any(condition.overlapping for condition in study.conditions),
        "averaged": settings.repeats == "average",
        "resampled": len(study.resampled),
        "mask": "" if settings.mask is None else "grey" if settings.mask == GREY_MATTER else "own",
        "atlas": locations.title if isinstance(locations, Regions) else "",
        "only_patterns": set(settings.analysis) <= set(OF_PATTERNS),
        "points": study.geometry.unit,
        "locations": len(locations),
        "unit": locations.unit,
        "coverage": 100 * settings.min_coverage,
    }
    return parts.Method("sample", values)


def spheres_method(study: Study) -> list[parts.Method]:
    """The sentence on --spheres, if they were given."""
    if not study.spheres:
        return []
    radii = {"smallest": float(study.spheres.radii.min()), "largest": float(study.spheres.radii.max())}
    return [parts.Method("spheres", radii | {"source": str(study.settings.spheres)})]
