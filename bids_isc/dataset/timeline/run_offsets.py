"""Give the stored runs the offsets of --offsets, and refuse those that cannot be meant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData, listing
from bids_isc.io.runs.discovery import Run
from bids_isc.io.user_tables.events import unmatched_rows, unmatched_warnings
from bids_isc.io.user_tables.offsets_file import Offset, offsets_of_runs, read_offsets
from bids_isc.io.user_tables.time_units import Extent, check_times, offset_misfit
from bids_isc.io.writing.records import Record

_LARGEST_REMAINDER = 0.25  # of a TR; rounding away more than this gets a warning


def checked_offsets(
    path: Path, records: Sequence[tuple[Run, Record]], all_stored: Sequence[Mapping[str, str]]
) -> tuple[list[Offset], list[Caution]]:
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
    if len(unmatched_rows(table, all_stored)) == len(table) > 0:
        raise BadData(
            f"{path}: no row fits a run that has participant results, such as {records[0][0].name}. Check the labels."
        )
    cautions = unmatched_warnings(table, all_stored)
    offsets = offsets_of_runs(table, [run.entities for run, _ in records])
    rounded = []
    for (run, record), offset in zip(records, offsets, strict=True):
        if record.exclusion:
            continue
        name = run.name
        tr = record.repetition_time
        longest = max((segment.volumes for segment in record.segments), default=0) * tr
        misfit = offset_misfit(offset.seconds, Extent(name, longest, tr))
        cautions += check_times(path, misfit, "Offsets are in seconds.")
        if abs(offset.volumes(tr) * tr - offset.seconds) > _LARGEST_REMAINDER * tr:
            rounded.append(f"{name} ({offset.seconds:g} to {offset.volumes(tr) * tr:g} s)")
    if rounded:
        cautions.append(
            Caution(
                Code.OPTION,
                f"Offsets were rounded to whole volumes: {listing(rounded)}. For finer timing, run the participant "
                "level with corrected onsets in --segments-file, and with --interpolate-tr.",
            )
        )
    shifts = [offset.volumes(record.repetition_time) for (_, record), offset in zip(records, offsets, strict=True)]
    if any(offset.seconds for offset in offsets) and not any(shifts):
        cautions.append(
            Caution(
                Code.OPTION,
                f"{path.name}: every offset is under half a volume, so nothing was shifted. Are they minutes?",
            )
        )
    return offsets, cautions
