"""Give the stored runs the offsets of --offsets, and refuse those that cannot be meant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_isc.errors import BadData, listing
from bids_isc.inputs.discovery import Run
from bids_isc.inputs.offsets import Offset, offsets_of_runs, read_offsets, unmatched_rows
from bids_isc.outputs.records import Record

_LARGEST_REMAINDER = 0.25  # of a TR; rounding away more than this gets a warning


def checked_offsets(
    path: Path, records: Sequence[tuple[Run, Record]], all_stored: Sequence[Mapping[str, str]]
) -> tuple[list[Offset], list[str]]:
    """Give the offset of each selected run, and warnings.

    Parameters
    ----------
    path : Path
    records : sequence of (Run, Record)
        The selected runs.
    all_stored : sequence of entities
        Every run that has participant results. A row may be for one that is not selected.
    """
    table = read_offsets(path)
    warnings = []
    unmatched = unmatched_rows(table, all_stored)
    if len(unmatched) == len(table) > 0:
        raise BadData(
            f"{path}: no row fits a run that has participant results, such as {records[0][0].name}. Check the labels."
        )
    if len(unmatched):
        lines = listing(map(str, unmatched.lines))
        warnings.append(f"{path.name}: line(s) {lines} fit no run that has participant results, and shift nothing.")
    offsets = offsets_of_runs(table, [run.entities for run, _ in records])
    rounded = []
    for (run, record), offset in zip(records, offsets, strict=True):
        if record.exclusion:
            continue
        name = run.name
        tr = record.repetition_time
        longest = max((segment.volumes for segment in record.segments), default=0) * tr
        if 2 * abs(offset.seconds) > longest:
            raise BadData(
                f"{path}: the offset of {name} is {offset.seconds:g} s, and its longest segment lasts {longest:g} s. "
                "Offsets are in seconds. If that is right, correct the timing with --segments-file instead."
            )
        if abs(offset.volumes(tr) * tr - offset.seconds) > _LARGEST_REMAINDER * tr:
            rounded.append(f"{name} ({offset.seconds:g} to {offset.volumes(tr) * tr:g} s)")
    if rounded:
        warnings.append(
            f"Offsets were rounded to whole volumes: {listing(rounded, 5)}. For finer timing, run the participant "
            "level with corrected onsets in --segments-file, and with --interpolate-tr."
        )
    return offsets, warnings
