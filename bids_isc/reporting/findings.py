"""What a step of an analysis adds to the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_isc.cautions import Caution
from bids_isc.inference.estimates import Description
from bids_isc.reporting.outcome import Hypothesis, Threshold
from bids_isc.reporting.parts import Method, Part, Section


@dataclass(frozen=True)
class Content:
    """What a layout or an analysis adds to the files and the section of an outcome.

    Attributes
    ----------
    figures, tables : sequence of Part
        Figures come before the description of the test, and tables after it.
    cautions : sequence of Caution
    methods : sequence of Method
        Further sentences of the methods text.
    lead, headline : str
        Further sentences for the section's lead and for the headline.
    columns : mapping
        Further maps and columns: by name, their values and what they hold.
    """

    figures: Sequence[Part] = ()
    tables: Sequence[Part] = ()
    cautions: Sequence[Caution] = ()
    methods: Sequence[Method] = ()
    lead: str = ""
    headline: str = ""
    columns: Mapping[str, tuple[np.ndarray, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class FinishedTest:
    """A test that was run, for the sentences on the threshold. `units` is what it was corrected over, in the plural."""

    description: Description
    threshold: Threshold
    units: str
    methods: Sequence[Method] = ()
    """The sentences on its tables, which follow those on the threshold."""


@dataclass(frozen=True)
class Procedure:
    """What was asked of a measure and how it was tested, for the methods text.

    Attributes
    ----------
    hypothesis : Hypothesis
    measure : str
        The measure's name.
    values : mapping
        What the templates on questions and tests may use.
    has_interval : bool
    further : sequence of Method
        Sentences that close the paragraph on its question.
    """

    hypothesis: Hypothesis
    measure: str
    values: Mapping[str, Any]
    has_interval: bool
    further: Sequence[Method] = ()


@dataclass
class Findings:
    """Headlines, cautions, sections and tests, each in the report's order.

    `measures` holds a paragraph of the methods text for each analysis that has run, and `procedures` what was asked.
    """

    headlines: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    tests: list[FinishedTest] = field(default_factory=list)
    measures: list[Method] = field(default_factory=list)
    procedures: list[Procedure] = field(default_factory=list)

    def extend(self, other: Findings) -> None:
        """Add another step's findings after these."""
        self.headlines += other.headlines
        self.cautions += other.cautions
        self.sections += other.sections
        self.tests += other.tests
        self.measures += other.measures
        self.procedures += other.procedures
