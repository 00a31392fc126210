"""Patterns against those of a reference, such as students' against experts', and that likeness against a score."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from bids_isc.analyses.shared.elements import options_for
from bids_isc.analyses.shared.hypotheses import against_reference, warning_of_parts
from bids_isc.analyses.shared.job import Extras
from bids_isc.analyses.shared.participant_hypotheses import about_covariates
from bids_isc.analyses.shared.point_sets import PatternJob
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.dataset.timeline.pairing import Pairing
from bids_isc.errors import BadUsage, listing
from bids_isc.execution.executor import Executor
from bids_isc.inference.designs import Covariate, ReferenceCovariate
from bids_isc.inference.score_measures import ScoredLikeness
from bids_isc.io.user_tables.subjects_and_sessions import label_key
from bids_isc.reporting import parts, sections
from bids_isc.reporting.outcome import Hypothesis, Outcome
from bids_isc.settings import Settings


def like_reference(study: Study, settings: Settings, condition: Condition) -> tuple[Hypothesis, Pairing]:
    """Ask whether the others' patterns are like those of --reference."""
    if settings.contrast or settings.model:
        raise BadUsage(
            "--analysis spatial: --reference goes with --groups and --covariates, and not with --contrast or --model. "
            "With --contrast A B, the reference is B."
        )
    hypothesis = against_reference(study, settings, condition)
    details = hypothesis.details | {"Reference": hypothesis.samples[1].participants}
    test = settings.one_sample_test if settings.covariates else settings.test
    hypothesis = replace(hypothesis, details=details, options=options_for(settings, test))
    return hypothesis, Pairing.of_one_clock(*hypothesis.samples)


def score_jobs(parent: PatternJob) -> Iterator[PatternJob]:
    """Yield a job for each of --covariates, which relates it to the likeness that `parent` measures."""
    study = parent.study
    settings = parent.settings
    rest, reference = parent.hypothesis.samples
    # Where the others are of several groups, scores are permuted within each, so that a group difference is no effect.
    groups = rest.pick(study.labels(rest.condition, settings.groups)) if settings.groups else []
    by_group = settings.groups if len(set(map(label_key, groups))) > 1 else None
    one_by_one = replace(settings, test="permutation", groups=by_group)
    for asked in about_covariates(study, one_by_one, rest.condition.select(rest.participants)):
        assert isinstance(asked.design, Covariate)
        scored = rest._replace(participants=asked.samples[0].participants)
        design = ReferenceCovariate(
            (len(scored.participants), len(reference.participants)),
            2 * asked.design.lengths,
            asked.design.scores,
            exchangeability_blocks=asked.design.exchangeability_blocks,
        )
        column = asked.details["Covariate"]
        cautions = [*parent.hypothesis.cautions, *asked.cautions]
        if others := [name for name in settings.covariates if name != column]:
            cautions.append(Caution(Code.INTERPRETATION, f"The relation is not adjusted for {listing(others)}."))
        hypothesis = Hypothesis(
            title=f"{parent.hypothesis.title}, {column}",
            entities=parent.hypothesis.entities | asked.entities,
            samples=(scored, reference),
            design=design,
            options=options_for(settings, settings.test),
            details=parent.hypothesis.details | asked.details,
            cautions=tuple(cautions),
        )
        likeness = replace(parent.measure, pairing=Pairing.of_one_clock(scored, reference))  # type: ignore[call-arg]
        yield _ScoreJob(
            study, settings, warning_of_parts(hypothesis, settings), ScoredLikeness(likeness), parent.sets, parent
        )


@dataclass(frozen=True, eq=False)
class _ScoreJob(PatternJob):
    desc = "spatial"

    measure: ScoredLikeness
    parent: PatternJob

    def methods(self) -> list[parts.Method]:
        values = {
            "details": self.hypothesis.details,
            "participants": self.hypothesis.design.sizes[0],
            "draws": self.plan.test.description.n_draws if self.hypothesis.options.tested else 0,
            "exact": self.plan.test.description.exact,
        }
        return [*self.parent.methods(), parts.Method("reference_score", values)]

    def chunks_at(self, unit: int, executor: Executor) -> list[Any] | None:
        """Give nothing for the usual figure of the peak, which shows leave-one-out values."""
        return None

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        peak = sections.peak_of(outcome)
        if peak is None:
            return Extras()
        chunks, _ = self.sets.task_of(peak).read(self.sources(executor), self.plan.coverage)
        values = self.measure.values(*chunks)[:, 0]
        figure = sections.participants_at_peak(outcome, [values], self.layout(executor).place(peak))
        assert isinstance(figure, parts.Scatter)
        return Extras([replace(figure, y_label=f"r with {self.hypothesis.samples[1].name}")])
