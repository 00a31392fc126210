"""The memory and the scratch space that a job of the group level takes, and whether its disk has the room."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_isc.analyses.shared.steps import Needs
from bids_isc.dataset import loading
from bids_isc.dataset.locations import Points
from bids_isc.dataset.scratch_copies import SHARE_OF_FREE_SPACE, SHARE_OF_ROOM
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import CannotWrite
from bids_isc.execution.resources import FLOAT_BYTES, check_room, free_bytes
from bids_isc.execution.workers import Workers
from bids_isc.reporting.writer import map_size

_RESULT_BYTES = 300  # per location and condition: an effect, its interval and p-values, and their copies
_FIGURE_BYTES = 40  # per point of the geometry and condition: the maps that the report keeps
_MOST_PASSES = 100  # each reads every file again
_CHUNKS_PER_TASK = 2  # of two conditions, or of the rows and the columns of a matrix


def held_bytes(study: Study) -> int:
    """Bound the memory of the results and figures that are kept until the report is written."""
    return len(study.conditions) * (_RESULT_BYTES * len(study.locations) + _FIGURE_BYTES * map_size(study.locations))


def of_every_job(study: Study) -> Needs:
    """Give the largest task that even the checks of the data have: loading a participant, or working on a chunk."""
    chunks = [study.units().task_bytes(condition.censored.size) for condition in study.conditions]
    loads = [study.reader.loading_bytes(condition, study.locations) for condition in study.conditions]
    return Needs(max(*chunks, *loads), copies=[(condition, study.locations) for condition in study.conditions])


def check_outputs(output_dir: Path, needs: Sequence[Needs]) -> None:
    """Refuse large results that the disk cannot hold."""
    _check_room(output_dir, sum(of_step.output_bytes for of_step in needs), "the results", _advice(needs))


def _advice(needs: Sequence[Needs]) -> str:
    """Say how the step that takes the most disk space could take less."""
    return max(needs, key=lambda of_step: of_step.output_bytes + of_step.scratch_bytes).if_too_large


def _check_room(folder: Path, size: int, purpose: str, advice: str) -> None:
    try:
        check_room(folder, size, purpose)
    except CannotWrite as error:
        raise CannotWrite(f"{error} {advice}".strip()) from error


@dataclass(frozen=True)
class DiskSpace:
    """The disk space of a whole job, in bytes.

    Attributes
    ----------
    outputs : int
        The series and matrices that are written.
    results : int
        The most that waits in scratch space beside the copies of series.
    scratch, least_scratch : int
        All scratch space with whole copies, and that without which not even passes can be made.
    advice : str
        How to need less, if there is a way.
    """

    outputs: int
    results: int
    scratch: int
    least_scratch: int
    advice: str

    def room_for_copies(self, work_dir: Path, output_dir: Path) -> int:
        """Refuse a disk that is too small even for passes, and say how much of it the copies of series may fill."""
        outputs = self.outputs if _device(work_dir) == _device(output_dir) else 0
        purpose = "scratch files and results" if outputs else "scratch files"
        _check_room(work_dir, self.least_scratch + outputs, purpose, self.advice)
        return free_bytes(work_dir) - self.results - outputs


def _device(folder: Path) -> int:
    """Identify the disk of a folder, which need not exist yet."""
    return next(path for path in (folder, *folder.parents) if path.exists()).stat().st_dev


def disk_space(study: Study, needs: Sequence[Needs], workers: Workers) -> DiskSpace:
    """Add up the disk space of all steps. They run one after the other, so their scratch space serves again."""
    cores = workers.cores
    copies = {copy for step in needs for copy in step.copies}
    of_points = [(condition, locations) for condition, locations in copies if isinstance(locations, Points)]
    point_bytes = sum(loading.scratch_bytes(*copy, cores) for copy in of_points)
    region_bytes = sum(loading.scratch_bytes(*copy, cores) for copy in copies.difference(of_points))
    results = max(step.scratch_bytes + cores * step.task_scratch_bytes for step in needs)
    whole = point_bytes + max(step.temporary_copy_bytes for step in needs)
    least_pass = max(point_bytes // _MOST_PASSES, *(step.least_pass_bytes for step in needs))
    # A pass is planned to fill only a share of the room, but it takes at least one task.
    one_pass = max(int(least_pass / SHARE_OF_ROOM), *(step.task_series_bytes for step in needs))
    in_passes = max((_passes_bytes(study, *copy, one_pass, cores) for copy in of_points), default=0)
    return DiskSpace(
        outputs=sum(step.output_bytes for step in needs),
        results=results,
        scratch=region_bytes + results + whole,
        least_scratch=region_bytes + results + min(math.ceil(whole / SHARE_OF_FREE_SPACE), in_passes),
        advice=_advice(needs),
    )


def _passes_bytes(study: Study, condition: Condition, points: Points, one_pass: int, n_cores: int) -> int:
    """Give the scratch space for passes over a condition, with the series on their way and each participant's map."""
    chunk = FLOAT_BYTES * condition.censored.size * study.chunk_width(points)
    maps = FLOAT_BYTES * len(points) * len(condition.participants)
    return loading.staging_scratch_bytes(condition, points, n_cores) + maps + max(one_pass, _CHUNKS_PER_TASK * chunk)
