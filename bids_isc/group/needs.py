"""The memory and the scratch space that every job of the group level takes, whatever its analyses."""

from __future__ import annotations

from bids_isc.analyses.shared.steps import MemoryNeed
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.execution.workers import Workers
from bids_isc.study import loading
from bids_isc.study.locations import Points
from bids_isc.study.study import Study

_RESULT_BYTES = 300  # per location and condition: an effect, its interval and p-values, and their copies
_FIGURE_BYTES = 40  # per point of the geometry and condition: the maps that the report keeps
_MOST_PASSES = 100  # each reads every file again


def held_bytes(study: Study) -> int:
    """Bound the memory of the results and figures that are kept until the report is written."""
    return len(study.conditions) * (_RESULT_BYTES * len(study.locations) + _FIGURE_BYTES * study.geometry.size)


def of_every_job(study: Study) -> MemoryNeed:
    """Give the largest task that even the checks of the data have: loading a participant, or working on a chunk."""
    chunks = [study.units().task_bytes(condition.censored.size) for condition in study.conditions]
    loads = [study.reader.loading_bytes(condition, study.locations) for condition in study.conditions]
    return MemoryNeed("The group level", max(*chunks, *loads))


def scratch_bytes(study: Study, workers: Workers) -> int:
    """Give the scratch space of all conditions."""
    return sum(loading.scratch_bytes(condition, study.locations, workers.cores) for condition in study.conditions)


def least_scratch_bytes(study: Study, workers: Workers) -> int:
    """Give the scratch space without which not even passes over parts of the brain can be made."""
    whole = scratch_bytes(study, workers)
    if not isinstance(study.locations, Points):
        return whole
    staging = max(loading.staging_scratch_bytes(one, study.locations, workers.cores) for one in study.conditions)
    # Each participant's map waits there too, and a pass fills half of what is then free.
    maps = FLOAT_BYTES * len(study.locations) * max(len(condition.participants) for condition in study.conditions)
    return min(whole, max(staging, maps + 2 * whole // _MOST_PASSES))
