"""The step that tests one hypothesis about one measure, writes the result and describes it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bids_isc.analyses.shared.steps import DiskNeed, MemoryNeed
from bids_isc.cautions import Caution
from bids_isc.dataset.condition_series import ConditionSeries
from bids_isc.dataset.locations import Locations, Regions
from bids_isc.dataset.study import Study
from bids_isc.errors import BadUsage
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.inference import catalogue
from bids_isc.inference.catalogue import DesignError, UnknownTest
from bids_isc.inference.designs import ModelTerm
from bids_isc.inference.engine import Plan, Result, run_test
from bids_isc.inference.measure import PARTICIPANTS, Measure
from bids_isc.inference.units import Units
from bids_isc.reporting import model_parts, parts, sections
from bids_isc.reporting.analysis_methods import procedure_of, remarks_on_test
from bids_isc.reporting.findings import Findings, FinishedTest
from bids_isc.reporting.layout import Layout, capitalized
from bids_isc.reporting.map_layouts import Maps
from bids_isc.reporting.outcome import Hypothesis, Outcome, Threshold
from bids_isc.reporting.parts import Method, Part
from bids_isc.reporting.sections import headline
from bids_isc.reporting.writer import DerivativeWriter
from bids_isc.settings import Settings

COMPARISON_CAPTION = "ISC also falls with noise, so check that motion and coverage do not differ in the same way."
_CAPTION_OF_PAIRS = (
    "A response that is only stronger or noisier in some participants does not show here. Anything else that such "
    "pairs share does, such as the same error of timing."
)
_FLAGS_OF_SUITES = {"conditions": "--contrast", "groups": "--groups", "covariate": "--covariates"}
_MOST_SHOWN = 4


@dataclass(frozen=True)
class Extras:
    """What an analysis adds to the standard files and section of an outcome.

    Attributes
    ----------
    parts : sequence of Part
        Figures and tables, shown after the effect.
    methods : sequence of Method
        Sentences that follow those on a comparison's test, or else those on the measure.
    cautions : sequence of Caution
    lead, headline : str
        Further sentences for the section's lead and for the headline.
    columns : mapping
        Further maps and columns: by name, their values and what they hold.
    findings : Findings
        Whole further sections, such as those of a job that builds on this one.
    """

    parts: Sequence[Part] = ()
    methods: Sequence[Method] = ()
    cautions: Sequence[Caution] = ()
    lead: str = ""
    headline: str = ""
    columns: Mapping[str, tuple[np.ndarray, str]] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)


@dataclass(frozen=True, eq=False)
class Job:
    """Tests one hypothesis about a measure through the engine.

    A subclass gives `desc`, `caption` and `methods`. It then writes the effect, its test and each participant's map
    at the study's locations, and has a headline and a section in the report. Override `extras` to add files or
    figures, and `units` and `layout` for other units.

    Attributes
    ----------
    study : Study
    settings : Settings
    hypothesis : Hypothesis
    measure : Measure
    desc : str
        The label in its files' names.
    caption : str
        Of the figure of the measure itself. It says what trouble would look like.
    """

    desc: ClassVar[str]
    caption: ClassVar[str] = ""

    study: Study
    settings: Settings
    hypothesis: Hypothesis
    measure: Measure

    def methods(self) -> list[parts.Method]:
        """Give the sentences that define the measure. Each names a template in ``boilerplate/``."""
        return []

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        """Write further files with ``outcome.writer``, and give further parts of the section."""
        return Extras()

    @property
    def read_at(self) -> Locations:
        """The locations whose series are read."""
        return self.study.locations

    @property
    def mapped_at(self) -> Locations:
        """The locations that the maps show."""
        return self.study.locations

    @cached_property
    def units(self) -> Units:
        return self.study.units(self.read_at)

    def layout(self, executor: Executor) -> Layout:
        """Say how the values at the units are written and shown."""
        return Maps(self.mapped_at, self.study.space)

    @property
    def details(self) -> dict[str, Any]:
        """What all its sidecars say beyond the hypothesis's own details."""
        return {}

    @property
    def cautions(self) -> list[Caution]:
        """What holds for every hypothesis of the analysis."""
        return []

    @property
    def heading(self) -> str:
        return capitalized(self.measure.name)

    @property
    def figure_caption(self) -> str:
        design = self.hypothesis.design
        if isinstance(design, ModelTerm) and design.term.is_of_pairs:
            return _CAPTION_OF_PAIRS
        return COMPARISON_CAPTION if design.compares else self.caption

    @property
    def leads(self) -> bool:
        return self.hypothesis.design.compares

    @cached_property
    def plan(self) -> Plan:
        hypothesis = self.hypothesis
        return Plan(self.measure, hypothesis.design, self.units, hypothesis.options, self.study.min_coverage)

    def check(self) -> list[MemoryNeed]:
        """Refuse a test that does not fit the design or the units, and say what memory the job takes."""
        self._check_clusters()
        samples = self.hypothesis.samples
        try:
            task_bytes = self.plan.task_bytes(sum(sample.condition.censored.size for sample in samples))
        except UnknownTest as error:
            raise BadUsage(f"{error}{self._where_test_belongs()}") from error
        except DesignError as error:
            raise BadUsage(f"{self.heading}: {error}") from error
        purpose = f"{self.heading} of {self.hypothesis.title}"
        loading = [self.study.reader.loading_bytes(sample.condition, self.read_at) for sample in samples]
        disk = DiskNeed([(sample.condition, self.read_at) for sample in samples], scratch_bytes=self.scratch_bytes)
        return [MemoryNeed(purpose, max(task_bytes, *loading), self.held_bytes, disk)]

    @property
    def held_bytes(self) -> int:
        """The memory that its results take beyond a few maps."""
        return 0

    @property
    def scratch_bytes(self) -> int:
        """The scratch space that it takes beyond the series and the participants' maps. TFCE keeps each draw's map."""
        options = self.hypothesis.options
        if not (options.tested and options.correction.enhances):
            return 0
        return FLOAT_BYTES * (1 + self.plan.test.description.n_draws) * len(self.units)

    def _check_clusters(self) -> None:
        """Refuse options about clusters where the locations have no neighbours."""
        if self.hypothesis.options.correction.of_clusters:
            asked = f"--correction {self.settings.correction}"
        elif self.settings.min_cluster_size and self.hypothesis.options.tested:
            asked = "--min-cluster-size"
        else:
            return
        if isinstance(self.mapped_at, Regions):
            raise BadUsage(
                f"{asked} needs neighbours, and regions have none. Drop --atlas, or correct by fdr or fwe alone."
            )
        if not self.study.geometry.has_neighbours:
            raise BadUsage(
                f"{asked} needs a mesh, and none is bundled for {self.study.space}. Name one with --surface-mesh."
            )

    def _where_test_belongs(self) -> str:
        """Say which option a test goes with that this design does not have."""
        test = self.hypothesis.options.test
        if self.hypothesis.design.compares and test in catalogue.TESTS["one-sample"]:
            return f" For each condition against zero, use --isc-test {test}."
        flags = [flag for suite, flag in _FLAGS_OF_SUITES.items() if test in catalogue.TESTS[suite]]
        if not flags:
            return ""
        alone = " alone" if self.settings.compares else ""
        return f" The test {test} goes with {catalogue.either(flags)}{alone}."

    def sources(self, executor: Executor) -> list[ConditionSeries]:
        """Give the series of each sample."""
        return self.study.sources(self.hypothesis.samples, executor, self.read_at)

    def compute(self, executor: Executor) -> Result:
        """Run the plan through the engine."""
        return run_test(self.plan, self.sources(executor), executor, f"{self.heading}: {self.hypothesis.title}")

    def chunks_at(self, unit: int, executor: Executor) -> list[Any] | None:
        """Read each sample's chunk of a single unit, to show the data behind a peak; None if there is no such thing."""
        return [source.take(np.array([unit])) for source in self.sources(executor)]

    def run(self, executor: Executor, writer: DerivativeWriter) -> Findings:
        """Test the hypothesis, write all files, and give the headline and the section."""
        executor = executor.holding(self.held_bytes)
        hypothesis = replace(self.hypothesis, details=self.details | self.hypothesis.details)
        result = self.compute(executor)
        layout = self.layout(executor)
        threshold = Threshold.of(self.settings, self.study.geometry)
        cautions = [*hypothesis.cautions, *result.description.cautions]
        writer = self._writer(writer).warning_of([*self.cautions, *cautions])
        outcome = Outcome(hypothesis, self.measure, result, threshold, layout.significant(result, threshold), writer)
        self._write_participants(outcome, executor)
        extras = self.extras(outcome, executor)
        cautions += extras.cautions
        outcome = replace(outcome, writer=writer.warning_of(cautions), more_columns=extras.columns)
        shown = layout.present(outcome, self.figure_caption)
        compares = hypothesis.design.compares
        procedure = procedure_of(outcome, cautions, extras.methods if compares else ())
        section = parts.Section(
            title=f"{self.heading}: {hypothesis.title}",
            lead=f"{sections.lead(outcome)} {extras.lead}".strip(),
            parts=[
                *(model_parts.design_parts(hypothesis.design) if isinstance(hypothesis.design, ModelTerm) else ()),
                *shown.figures,
                *extras.parts,
                *sections.test_parts(outcome),
                *shown.tables,
                *self._data_at_peak(outcome, layout, executor),
            ],
            methods=[*self.methods(), *remarks_on_test(procedure), *(() if compares else extras.methods)],
            warnings=[caution.text for caution in cautions],
        )
        for table in result.tables.values():
            table.store.discard()
        findings = Findings(
            headlines=[f"{headline(outcome, layout)} {extras.headline}".strip()],
            cautions=[*self.cautions, *(caution.about(section.title) for caution in cautions), *shown.cautions],
            sections=[section],
            tests=[FinishedTest(result.description, threshold, layout.noun, shown.methods)] if outcome.tested else [],
            procedures=[procedure],
        )
        findings.extend(extras.findings)
        return findings

    def _writer(self, writer: DerivativeWriter) -> DerivativeWriter:
        samples = self.hypothesis.samples
        conditions = list(dict.fromkeys(sample.condition for sample in samples))
        selected = [sample.condition.select(sample.participants) for sample in samples]
        details = {
            "Conditions": [condition.name for condition in conditions],
            "TimePoints": [len(condition.times) for condition in conditions],
        }
        writer = writer.of(*selected, locations=self.mapped_at)
        return writer.adding(
            {"desc": self.desc} | self.hypothesis.entities, **(details | self.details | self.hypothesis.details)
        )

    @property
    def participants_text(self) -> str:
        """What a participant's map holds."""
        return f"This participant's {self.measure.name} with the mean of the others."

    def _write_participants(self, outcome: Outcome, executor: Executor) -> None:
        if PARTICIPANTS in outcome.result.tables:
            write_participants(outcome, executor, PARTICIPANTS, self.participants_text)

    def _data_at_peak(self, outcome: Outcome, layout: Layout, executor: Executor) -> list[parts.Part]:
        peak = sections.peak_of(outcome)
        if peak is None or not self.hypothesis.design.compares:
            return []
        chunks = self.chunks_at(peak, executor)
        if chunks is None:
            return []
        (samples,) = self.measure.pair_batches(chunks, 1)
        if isinstance(self.hypothesis.design, ModelTerm):
            return [model_parts.data_at_peak(self.hypothesis.design, samples, layout.place(peak))]
        values = [pairs.of_participants(leave_one_out=self.measure.has_leave_one_out)[:, 0] for pairs in samples]
        return [sections.participants_at_peak(outcome, values, layout.place(peak))]


def write_participants(outcome: Outcome, executor: Executor, table: str, text: str, stat: str = "r") -> None:
    """Write a map for each participant of the first sample, from the result's table of that name."""
    values = outcome.result.tables[table]
    participants = outcome.hypothesis.samples[0].participants
    writer = outcome.writer.in_order(values.order).adding(Estimator="loo")
    writer.write_per_participant(executor, participants, values.store, text, stat=stat)


def write_rows(
    outcome: Outcome, table: str, text: str, axis: Mapping[str, Any], step: float, suffix: str = "timeseries"
) -> None:
    """Write the result's table of that name, whose rows `axis` describes, as a table of regions or an image series."""
    values = outcome.result.tables[table]
    outcome.writer.in_order(values.order).adding({"stat": "r"}).write_rows(values.store, text, axis, step, suffix)


def strongest(outcome: Outcome, most: int = _MOST_SHOWN) -> dict[str, int]:
    """Name the locations with the highest effect; a single one among points, whose neighbours would repeat it."""
    locations = outcome.writer.locations
    count = min(most if isinstance(locations, Regions) else 1, np.isfinite(outcome.effect).sum())
    best = np.argsort(-outcome.effect, kind="stable")[:count].tolist()
    if isinstance(locations, Regions):
        return {locations.names[region]: region for region in best}
    return {", at ".join(filter(None, ["The peak", locations.name_of(point)])): point for point in best}


def columns_at(outcome: Outcome, table: str, places: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Read the result's table of that name at some named locations."""
    columns = outcome.result.tables[table].read(np.array(list(places.values()), int))
    return dict(zip(places, columns.T, strict=True))
