"""What the analyses of measures other than temporal ISC need to compare them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from bids_isc.analyses.shared.job import Job
from bids_isc.analyses.shared.steps import Step, Untested
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import BadUsage
from bids_isc.inference.calibration import NotOffered
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.measure import Measure
from bids_isc.inference.per_sample import PerSample
from bids_isc.reporting.outcome import Hypothesis
from bids_isc.settings import Settings
from bids_isc.settings.analysis_table import chosen_analyses


def measure_for(hypothesis: Hypothesis, in_condition: Callable[[Condition], Measure]) -> Measure:
    """Make the measure of a hypothesis, where the measure depends on a condition's time axis."""
    conditions = [sample.condition for sample in hypothesis.samples]
    if len(set(conditions)) == 1:
        return in_condition(conditions[0])
    return PerSample(tuple(map(in_condition, conditions)))


def compared_by(hypothesis: Hypothesis, **options: str) -> Hypothesis:
    """Give fix the estimator or the summary of a comparison, for a measure that has no other."""
    if not hypothesis.design.compares:
        return hypothesis
    return replace(hypothesis, options=replace(hypothesis.options, **options))  # type: ignore[arg-type]


def refuse(settings: Settings, message: str) -> Step:
    """Refuse a comparison. Beside other analyses, which may take it, give a step that only warns."""
    if len(set(settings.analysis)) == 1:
        raise BadUsage(message)
    return Untested.warning(Caution(Code.OPTION, f"{message} This comparison was left out."))


def offered(jobs: Iterable[Job]) -> list[Step]:
    """Keep the jobs whose measure offers their test, and `refuse` the others."""
    steps: list[Step] = []
    for job in jobs:
        try:
            _ = job.plan.test
        except DesignError as error:
            if isinstance(error, NotOffered) or (job.hypothesis.design.compares and _has_another_meaning(job.settings)):
                steps.append(refuse(job.settings, f"{job.heading}: {error}"))
                continue
        steps.append(job)  # Its own check reports any other error, together with those of the other jobs.
    return steps


def _has_another_meaning(settings: Settings) -> bool:
    """Tell whether --contrast or --groups may be meant for an analysis that does not subtract, as lags do not."""
    correlates = settings.contrast and any("contrast" in analysis.options for analysis in chosen_analyses(settings))
    return bool(correlates or settings.reference)
