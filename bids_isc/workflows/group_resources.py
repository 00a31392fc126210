"""The memory and the scratch space that a job of the group level takes, and whether its disk has the room."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_isc.analyses.shared.steps import DiskNeed, MemoryNeed
from bids_isc.dataset import loading
from bids_isc.dataset.locations import Points
from bids_isc.dataset.scratch_copies import SHARE_OF_FREE_SPACE, SHARE_OF_ROOM
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.execution.resources import FLOAT_BYTES, check_room, free_bytes
from bids_isc.execution.workers import Workers

_RESULT_BYTES = 300  # per location and condition: an effect, its interval and p-values, and their copies
_FIGURE_BYTES = 40  # per point of the geometry and condition: the maps that the report keeps
_MOST_PASSES = 100  # each reads every file again
_CHUNKS_PER_TASK = 2  # of two conditions, or of the rows and the columns of a matrix


def held_bytes(study: Study) -> int:
    """Bound the memory of the results and figures that are kept until the report is written."""
    return len(study.conditions) * (_RESULT_BYTES * len(study.locations) + _FIGURE_BYTES * study.geometry.size)


def of_every_job(study: Study) -> MemoryNeed:
    """Give the largest task that even the checks of the data have: loading a participant, or working on a chunk."""
    chunks = [study.units().task_bytes(condition.censored.size) for condition in study.conditions]
    loads = [study.reader.loading_bytes(condition, study.locations) for condition in study.conditions]
    disk = DiskNeed([(condition, study.locations) for condition in study.conditions])
    return MemoryNeed("The group level", max(*chunks, *loads), disk=disk)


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
    """

    outputs: int
    results: int
    scratch: int
    least_scratch: int

    def room_for_copies(self, work_dir: Path, output_dir: Path) -> int:
        """Refuse a disk that is too small even for passes, and say how much of it the copies of series may fill."""
        outputs = self.outputs if _device(work_dir) == _device(output_dir) else 0
        check_room(output_dir, self.outputs, "the results")
        check_room(work_dir, self.least_scratch + outputs, "scratch files and results" if outputs else "scratch files")
        return free_bytes(work_dir) - self.results - outputs


def _device(folder: Path) -> int:
    """Identify the disk of a folder, which need not exist yet."""
    return next(path for path in (folder, *folder.parents) if path.exists()).stat().st_dev


def disk_space(study: Study, needs: Sequence[MemoryNeed], workers: Workers) -> DiskSpace:
    """Add up the disk space of all steps. They run one after the other, so their scratch space serves again."""
    cores = workers.cores
    disks = [need.disk for need in needs]
    copies = {copy for disk in disks for copy in disk.copies}
    of_points = [(condition, locations) for condition, locations in copies if isinstance(locations, Points)]
    point_bytes = sum(loading.scratch_bytes(*copy, cores) for copy in of_points)
    region_bytes = sum(loading.scratch_bytes(*copy, cores) for copy in copies.difference(of_points))
    results = max(disk.scratch_bytes + cores * disk.task_scratch_bytes for disk in disks)
    whole = point_bytes + max(disk.temporary_copy_bytes for disk in disks)
    least_pass = max(point_bytes // _MOST_PASSES, *(disk.least_pass_bytes for disk in disks))
    # A pass is planned to fill only a share of the room, but it takes at least one task.
    one_pass = max(int(least_pass / SHARE_OF_ROOM), *(disk.task_series_bytes for disk in disks))
    in_passes = max((_passes_bytes(study, *copy, one_pass, cores) for copy in of_points), default=0)
    return DiskSpace(
        outputs=sum(disk.output_bytes for disk in disks),
        results=results,
        scratch=region_bytes + results + whole,
        least_scratch=region_bytes + results + min(math.ceil(whole / SHARE_OF_FREE_SPACE), in_passes),
    )


def _passes_bytes(study: Study, condition: Condition, points: Points, one_pass: int, n_cores: int) -> int:
    """Give the scratch space for passes over a condition, with the series on their way and each participant's map."""
    chunk = FLOAT_BYTES * condition.censored.size * study.chunk_width(points)
    maps = FLOAT_BYTES * len(points) * len(condition.participants)
    return loading.staging_scratch_bytes(condition, points, n_cores) + maps + max(one_pass, _CHUNKS_PER_TASK * chunk)
