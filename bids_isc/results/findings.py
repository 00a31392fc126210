"""What a step of an analysis adds to the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from bids_isc.cautions import Caution
from bids_isc.report.parts import Method, Section
from bids_isc.results.outcome import Threshold
from bids_isc.stats.results import Description


@dataclass(frozen=True)
class FinishedTest:
    """A test that was run, for the sentences on the threshold. `units` is what it was corrected over, in the plural."""

    description: Description
    threshold: Threshold
    units: str
    methods: Sequence[Method] = ()
    """The sentences on its tables, which follow those on the threshold."""


@dataclass
class Findings:
    """Headlines, cautions, sections and tests, each in the report's order."""

    headlines: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    tests: list[FinishedTest] = field(default_factory=list)

    def extend(self, other: Findings) -> None:
        """Add another step's findings after these."""
        self.headlines += other.headlines
        self.cautions += other.cautions
        self.sections += other.sections
        self.tests += other.tests
