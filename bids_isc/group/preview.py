"""What --dry-run prints at the group level."""

from __future__ import annotations

from collections.abc import Iterator

from bids_isc.execution.resources import RESERVE, amount
from bids_isc.group import sample
from bids_isc.group.loading import loading_bytes
from bids_isc.group.study import Study
from bids_isc.outputs.names import file_name


def task_bytes(study: Study) -> int:
    """The memory of the largest task that every analysis has: loading a participant, or working on a block."""
    blocks = [study.blocks_bytes([condition]) for condition in study.conditions]
    loading = [loading_bytes(condition, study.locations) for condition in study.conditions]
    return max(sum(blocks) if study.settings.contrast else max(blocks), *loading)


def scratch_bytes(study: Study) -> int:
    """The scratch space of all conditions."""
    return sum(study.scratch_bytes(condition, study.locations) for condition in study.conditions)


def preview(study: Study) -> Iterator[str]:
    """Lines on the conditions, exclusions and outputs, and on what the job needs."""
    settings, locations = study.settings, study.locations
    folder = settings.output_dir / "group" / settings.name
    for condition in study.conditions:
        yield (
            f"{condition.name}: {len(condition.participants)} participants, {len(condition.times)} time points of "
            f"{condition.tr:g} s, {len(locations)} {locations.unit} in {study.space}"
        )
        yield from (f"  input    {path}" for run in condition.runs() for path in run.series)
        for span in condition.spans:
            name = " ".join(filter(None, [span.trial_type, span.stimulus])) or "unnamed"
            yield f"  segment  {name}: {span.stop - span.start} time points from {condition.times[span.start]:.1f} s"
        yield f"  outputs  {folder / file_name(study.entities(condition), '*')}  ({', '.join(settings.analysis)})"
    for name, _, reason in zip(*sample.exclusions(study).values(), strict=True):
        yield f"{name}: excluded, {reason}"
    yield from (f"Not used: {item.name} ({item.reason})" for item in study.catalog.unused)
    yield f"Report: {settings.output_dir / f'group-{settings.name}.html'}"
    least = max(task + held for task, held in study.needs)
    most = max(study.workers.at_once(task, "", held) * task + held for task, held in study.needs)
    yield f"Memory: about {amount(RESERVE + most)} at most; --mem must allow {amount(RESERVE + least)}"
    maps = sum(len(condition.participants) + 8 for condition in study.conditions)
    yield (
        f"Disk: about {amount(4 * maps * len(locations.support))} of ISC maps, and {amount(scratch_bytes(study))} of "
        "scratch"
    )
