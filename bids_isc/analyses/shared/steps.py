"""The contract between an analysis and the group level."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from bids_isc.cautions import Caution
from bids_isc.dataset.locations import Locations
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import Problems
from bids_isc.execution.executor import Executor
from bids_isc.reporting.findings import Findings
from bids_isc.reporting.parts import Method
from bids_isc.reporting.writer import DerivativeWriter
from bids_isc.settings import Settings
from bids_isc.settings.analysis_table import Analysis


@dataclass(frozen=True)
class DiskNeed:
    """The disk space of a step, in bytes, beyond a few maps.

    Attributes
    ----------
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
    """

    copies: Sequence[tuple[Condition, Locations]] = ()
    temporary_copy_bytes: int = 0
    least_pass_bytes: int = 0
    task_series_bytes: int = 0
    scratch_bytes: int = 0
    task_scratch_bytes: int = 0
    output_bytes: int = 0


@dataclass(frozen=True)
class MemoryNeed:
    """The memory, in bytes, of one kind of task, and of what is held beside it while it runs; and its `disk` space."""

    purpose: str
    task_bytes: int
    held_bytes: int = 0
    disk: DiskNeed = DiskNeed()


class Step(Protocol):
    """A part of an analysis that can be checked before any series is read. `Job` and `Untested` are the two kinds."""

    @property
    def leads(self) -> bool:
        """Whether its findings come before the others' in the report, as a comparison does before what it compares."""

    def check(self) -> list[MemoryNeed]:
        """Refuse what cannot be done, and say what memory the rest takes."""

    def run(self, executor: Executor, writer: DerivativeWriter) -> Findings:
        """Compute, write the files, and describe the result for the report."""


@dataclass(frozen=True)
class Untested:
    """A step that tests nothing, and is free in what it computes and writes.

    Attributes
    ----------
    function : callable
        Takes the executor and the writer, and returns `Findings`.
    needs : sequence of MemoryNeed
    """

    function: Callable[[Executor, DerivativeWriter], Findings]
    needs: Sequence[MemoryNeed] = ()

    leads = False

    @classmethod
    def warning(cls, *cautions: Caution) -> Untested:
        """Make a step that only tells of something which the analysis had to leave out."""
        return cls(lambda executor, writer: Findings(cautions=list(cautions)))

    def check(self) -> list[MemoryNeed]:
        return list(self.needs)

    def run(self, executor: Executor, writer: DerivativeWriter) -> Findings:
        return self.function(executor, writer)


def plan_analysis(analysis: Analysis, study: Study, settings: Settings) -> tuple[list[Step], list[MemoryNeed]]:
    """Plan an analysis and check all its steps. Their refusals are raised together."""
    steps = importlib.import_module(f"bids_isc.analyses.{analysis.name.replace('-', '_')}").plan(study, settings)
    problems = Problems()
    needs = []
    for step in steps:
        with problems.collect():
            needs += step.check()
    problems.raise_any()
    return steps, needs


def run_steps(steps: Sequence[Step], executor: Executor, writer: DerivativeWriter) -> Findings:
    """Run one analysis's steps in their order, and put their findings in the report's.

    The sentences of all its sections become one paragraph of the methods text, in which the comparisons come last.
    """
    leading = Findings()
    following = Findings()
    for step in steps:
        findings = step.run(executor, writer)
        files = writer.results.claim_files()
        findings.sections = [replace(section, files=files) for section in findings.sections]
        (leading if step.leads else following).extend(findings)
    sentences = [method for section in (*following.sections, *leading.sections) for method in section.methods]
    leading.extend(following)
    leading.sections = [replace(section, methods=()) for section in leading.sections]
    leading.measures = [Method("paragraph"), *sentences]
    return leading
