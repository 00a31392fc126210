"""What the plan of an analysis consists of, beside its jobs: untested steps, refusals, and what each step needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from bids_isc.dataset.locations import Locations
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import Refusal
from bids_isc.execution.executor import Executor
from bids_isc.reporting.findings import Findings
from bids_isc.reporting.writer import DerivativeWriter


@dataclass(frozen=True)
class Needs:
    """The memory and the disk space of a step, in bytes, beyond a few maps.

    Attributes
    ----------
    task_bytes : int
        The memory of its largest task.
    held_bytes : int
        The memory that is held beside the tasks while it runs.
    copies : sequence of (Condition, Locations)
        The series that it reads. Their copies in scratch space serve all steps, and stay until the job ends.
    temporary_copy_bytes : int
        A further copy of series that it makes if there is room, and removes again.
    least_pass_bytes : int
        The series that one pass must hold, if a few chunks will not do.
    task_series_bytes : int
        The series that one task reads, if they can be more than two chunks.
    scratch_bytes, task_scratch_bytes : int
        What else is in scratch space while it runs: once, and for each running task.
    output_bytes : int
        The files that it writes.
    if_too_large : str
        A sentence on how to need less disk space, if there is a way.
    """

    task_bytes: int = 0
    held_bytes: int = 0
    _: KW_ONLY
    copies: Sequence[tuple[Condition, Locations]] = ()
    temporary_copy_bytes: int = 0
    least_pass_bytes: int = 0
    task_series_bytes: int = 0
    scratch_bytes: int = 0
    task_scratch_bytes: int = 0
    output_bytes: int = 0
    if_too_large: str = ""


@dataclass(frozen=True, eq=False)
class Untested:
    """A step that tests nothing, and is free in what it computes and writes.

    Attributes
    ----------
    title : str
        For the dry run, and for errors about its needs.
    run : callable
        Takes the executor and the writer, and returns `Findings`.
    needs : Needs
    """

    title: str
    run: Callable[[Executor, DerivativeWriter], Findings]
    needs: Needs


@dataclass(frozen=True)
class Refused:
    """Something that an analysis was asked for and cannot do.

    Attributes
    ----------
    refusal : Refusal
    compares : bool
        Whether it is a comparison, without which the rest of the analysis can still run.
    not_offered : bool
        Whether temporal ISC could do it.
    """

    refusal: Refusal
    compares: bool = True
    not_offered: bool = False
