"""Each participant's response in one condition against the other participants' in another."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_isc.analyses.shared.hypotheses import two_sets
from bids_isc.analyses.shared.job import Job, View, strongest
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Sample, runs_in_use
from bids_isc.dataset.timeline.pairing import Pairing
from bids_isc.errors import BadData, Choice, Refusal
from bids_isc.execution.executor import Executor
from bids_isc.inference.engine import map_units
from bids_isc.inference.estimates import TestOptions
from bids_isc.inference.measure import PARTICIPANTS, Measure, Measured, SurrogateTest
from bids_isc.inference.nulls.fourier import Warps
from bids_isc.inference.nulls.surrogates import Phases
from bids_isc.inference.nulls.whitened import Null, two_sets_table
from bids_isc.measures.censoring import correlate, weighted_means
from bids_isc.measures.estimators import group_isc, summarize
from bids_isc.reporting import parts
from bids_isc.reporting.figures import over_time
from bids_isc.reporting.findings import Content
from bids_isc.reporting.outcome import Finished, Outcome
from bids_isc.reporting.writer import time_axis
from bids_isc.settings import Settings

_FEWEST_GUIDES, _MOST_GUIDES = 10, 200
"""A warp is fitted on the tenth of the locations with the highest ISC in the second condition, within these limits."""
_WHOLE_RUNS = (
    "Whole runs were stretched, which is right only if the stimulus fills each run. If it does not, cut it out with "
    "--trial-type or --segments-file."
)


@dataclass(frozen=True, eq=False)
class CrossConditionISC(Measure):
    """Each participant's series in a first condition against the mean of the others' in a second."""

    key = "cross-condition"
    name = "ISC across conditions"
    statistic = "sum of whitened correlations"
    whitened = True

    pairing: Pairing
    names: tuple[str, str] = ("the first condition", "the second")

    @property
    def effect(self) -> str:
        first, second = self.names
        return f"correlation of each participant in {first} with the mean of the other participants in {second}"

    def warped(self, first: np.ndarray) -> np.ndarray:
        """Give the first condition's chunk as it is correlated."""
        return first

    def null(self, first: np.ndarray, second: np.ndarray, counterparts: np.ndarray, surrogates: Null) -> np.ndarray:
        """Make the table of the data and the surrogates."""
        return two_sets_table(first, counterparts, surrogates)

    def evaluate(self, *chunks: np.ndarray, options: TestOptions, surrogates: Null | None) -> Measured:
        first, second = self.pairing.chunks(*chunks)
        counterparts = weighted_means(second, self.pairing.different)
        values = correlate(self.warped(first), counterparts)
        null = self.null(first, second, counterparts, surrogates) if surrogates else None
        n = np.isfinite(values).sum(axis=0)
        return Measured(summarize(values, options.summary), {PARTICIPANTS: values}, null, n, first)


@dataclass(frozen=True, eq=False)
class WarpedISC(CrossConditionISC):
    """The same after dynamic time warping. The `warps` are fitted once the series can be read."""

    key = "warped"
    statistic = "sum of correlations after warping"
    whitened = False

    warps: Warps | None = None

    def warped(self, first: np.ndarray) -> np.ndarray:
        assert self.warps is not None
        return self.warps.apply(first)

    def null(self, first: np.ndarray, second: np.ndarray, counterparts: np.ndarray, surrogates: Null) -> np.ndarray:
        assert self.warps is not None
        assert isinstance(surrogates, Phases)
        return self.warps.table(first, second, self.pairing.different, surrogates)


def plan(study: Study, settings: Settings) -> Iterator[Job]:
    """Correlate the two conditions of --contrast, if their time points can be matched."""
    if not settings.contrast:
        raise Refusal("--analysis cross-condition correlates two conditions.", {"contrast": Choice("{} A B")})
    first, second = map(Sample.whole, study.conditions)
    stretched = settings.warp != "none"
    pairing = Pairing.of_conditions(first, second, settings, stretch=stretched)
    hypothesis = two_sets(first, second, pairing.clock.segments, settings)
    hypothesis = hypothesis.adding(Warp=settings.warp, TimePointsUsed=len(pairing.clock.times))
    if stretched:
        hypothesis = hypothesis.adding(Stretch=pairing.stretch, ResponseDelay=settings.response_delay)
        if any(segment.onset is None for run in runs_in_use(study.conditions) for segment in run.record.segments):
            hypothesis = hypothesis.adding(Caution(Code.SAMPLE, _WHOLE_RUNS))

    names = (first.name, second.name)
    values = {
        "between": list(names),
        "points": len(pairing.clock.times),
        "summary": settings.summary,
        "warp": settings.warp,
        "delay": settings.response_delay,
        "reach": _reach(settings, pairing) * pairing.clock.tr,
        "guides": _n_guides(study),
    }
    job = Job(
        study,
        settings,
        hypothesis,
        CrossConditionISC(pairing, names),
        View.of(study),
        desc="cross",
        methods=[parts.Method("cross_condition", values)],
        caption="A scrambled stimulus matches the intact one only if stimulus_onset has put its pieces back in order.",
        participants_text=f"This participant in {first.name} against the others' mean in {second.name}.",
        extras=_extras,
    )
    yield _warping(job, WarpedISC(pairing, names)) if settings.warp == "dtw" else job


def _warping(job: Job, measure: WarpedISC) -> Job:
    """Make the same job with dynamic time warping."""
    pairing = measure.pairing
    reach = _reach(job.settings, pairing)
    if not reach:
        raise Refusal(f"--max-lag {job.settings.max_lag:g} leaves --warp dtw no room.", {"max_lag": pairing.clock.tr})
    if not all(pairing.different[half::2].all(axis=0).any() for half in range(2)):
        raise BadData(f"--warp dtw needs more participants in {measure.names[1]}. Use --warp linear.")
    return replace(
        job,
        hypothesis=job.hypothesis.adding(MaxLag=reach * pairing.clock.tr),
        measure=measure,
        caption="A warp also finds some likeness between unrelated responses. The test allows for that; r does not.",
        prepare=partial(_with_warps, measure),
    )


def _reach(settings: Settings, pairing: Pairing) -> int:
    """Give the volumes by which a warp may stray."""
    return min(math.floor(settings.max_lag / pairing.clock.tr + 1e-6), max(pairing.clock.segments))


def _n_guides(study: Study) -> int:
    return min(int(np.clip(len(study.locations) // 10, _FEWEST_GUIDES, _MOST_GUIDES)), len(study.locations))


def _with_warps(measure: WarpedISC, job: Job, executor: Executor, earlier: Sequence[Finished]) -> Job:
    """Fit the warps of the data and of every surrogate."""
    first, second = job.sources(executor)
    results = map_units(group_isc, job.view.units, [second], executor, "Choosing where to fit the warp")
    guides = np.argsort(-np.concatenate(list(results)), kind="stable")[: _n_guides(job.study)]
    pairing = measure.pairing
    test = job.plan.test
    assert isinstance(test, SurrogateTest)
    assert isinstance(test.surrogates, Phases)
    surrogates = test.surrogates if job.hypothesis.options.tested else None
    chunks = pairing.chunks(first.take(guides), second.take(guides))
    warps = Warps.fit(*chunks, pairing.clock.segments, _reach(job.settings, pairing), surrogates)
    return replace(job, measure=replace(measure, warps=warps))


def _extras(job: Job, outcome: Outcome, executor: Executor) -> Content:
    measure = job.measure
    assert isinstance(measure, CrossConditionISC)
    pairing = measure.pairing
    figures = [_mean_responses(job, measure, places, executor)] if (places := strongest(outcome, 2)) else []
    if isinstance(measure, WarpedISC):
        figures.append(_paths(outcome, measure))
    lead = f"{len(pairing.clock.times):,} time points were matched by the time since each stimulus began"
    if not np.allclose(pairing.stretch, 1):
        lead += f", after scaling the duration of {measure.names[0]} by {1 / np.mean(pairing.stretch):.3g}"
    return Content(figures, lead=f"{lead}.")


def _mean_responses(job: Job, measure: CrossConditionISC, places: dict[str, int], executor: Executor) -> parts.Part:
    indices = np.array(list(places.values()))
    first, second = measure.pairing.chunks(*(source.take(indices) for source in job.sources(executor)))
    means = [chunk.mean(axis=0) * np.sqrt(chunk.shape[1]) for chunk in (measure.warped(first), second)]
    panels = {
        place: [parts.Curve(y=mean[:, column], name=name) for name, mean in zip(measure.names, means, strict=True)]
        for column, place in enumerate(places)
    }
    caption = "Each condition's mean where they agree most. Curves that drift apart point to a wrong onset or rate."
    return over_time(measure.pairing.clock, panels, title="The two responses", caption=caption, y_label="Mean z")


def _paths(outcome: Outcome, measure: WarpedISC) -> parts.Part:
    """Write and draw the warps."""
    assert measure.warps is not None
    clock = measure.pairing.clock
    odd, even = (clock.times[measure.warps.paths[0]] - clock.times).round(4)
    text = "Seconds by which the stretched first condition runs late, as fitted for its odd and its even participants."
    outcome.writer.write_table("timeseries", time_axis(clock) | {"odd": odd, "even": even}, text, desc="warp")
    curves = [parts.Curve(y=odd, name="Odd participants"), parts.Curve(y=even, name="Even participants")]
    caption = f"{text} If they disagree, the warp follows noise. They agree even for unrelated stories."
    return over_time(clock, {"": curves}, title="The warp", caption=caption, y_label="Offset (s)")
