"""ISC within frequency bands, and its differences between them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_isc.analyses.shared.elements import options_for
from bids_isc.analyses.shared.frequencies import band_label, bands_of, in_band, words
from bids_isc.analyses.shared.hypotheses import hypotheses
from bids_isc.analyses.shared.job import Job
from bids_isc.analyses.shared.offered import compared_by, measure_for, offered
from bids_isc.analyses.shared.steps import Step
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition, Sample
from bids_isc.inference.builder import TestOptions
from bids_isc.inference.designs import Conditions
from bids_isc.inference.measure import PARTICIPANTS, Measure, Measured
from bids_isc.inference.nulls.phase import shifted_band_isc
from bids_isc.inference.nulls.surrogates import TimeShifts
from bids_isc.inference.nulls.whitened import Null, band_table
from bids_isc.inference.per_sample import PerSample
from bids_isc.measures.censoring import has_censoring
from bids_isc.measures.clock import Clock
from bids_isc.measures.estimators import estimate
from bids_isc.measures.frequency_bands import Band, band_pairs, band_pass
from bids_isc.measures.frequency_bands import in_band as frequencies_inside
from bids_isc.measures.pairs import Pairs
from bids_isc.reporting import parts
from bids_isc.reporting.outcome import Hypothesis
from bids_isc.settings import Settings
from bids_isc.settings.statistics_options import NO_TEST

_EDGES = (0.01, 0.04, 0.07, 0.15)


@dataclass(frozen=True, eq=False)
class BandISC(Measure):
    """ISC of the series within one frequency band (Kauppi et al. 2010)."""

    name = "ISC in a band"
    variant = "band"
    suite = "compared-bands"
    statistic = "ISC"

    clock: Clock
    band: Band

    @classmethod
    def of(cls, band: Band, condition: Condition) -> BandISC:
        """Make the measure on a condition's clock."""
        return cls(condition.clock, band)

    @property
    def effect(self) -> str:
        return f"ISC within {words(self.band)}"

    def pairs(self, chunk: np.ndarray) -> Pairs:
        return band_pairs(chunk, self.clock, self.band)

    def evaluate(self, *chunks: np.ndarray, options: TestOptions, surrogates: Null | None) -> Measured:
        (chunk,) = chunks
        null = None
        if has_censoring(chunk):
            pairs = self.pairs(chunk)
            estimates = {name: pairs.estimate(name, "mean") for name in {"loo", options.estimator}}
        else:  # the same values, without the cost of all pairs
            series = band_pass(chunk, self.clock, self.band)
            estimates = {name: estimate(series, estimator=name, summary="mean") for name in {"loo", options.estimator}}
            if isinstance(surrogates, TimeShifts) and surrogates.segments == self.clock.segments:
                # Nothing has to be bridged, so the null is of the same filtered series.
                inside = frequencies_inside(self.clock, self.band)
                null = shifted_band_isc(series, surrogates, inside, options.estimator)
        if surrogates and null is None:
            null = band_table(chunk, self.clock, self.band, surrogates, options.estimator)
        loo = estimates["loo"]
        return Measured(estimates[options.estimator].r, {PARTICIPANTS: loo.values}, null, loo.n)


@dataclass(frozen=True, eq=False)
class TwoBands(PerSample):
    """ISC in two bands of the same series, which are compared as two conditions are."""

    name = "ISC between bands"
    suite = ""


def plan(study: Study, settings: Settings) -> list[Step]:
    """Test and compare each band as the settings ask, and then each band minus the next faster one."""
    jobs = []
    for hypothesis in hypotheses(study, settings, "bands"):
        condition = hypothesis.samples[0].condition
        for band in bands_of(settings, condition, _EDGES):
            asked = compared_by(in_band(hypothesis, band, study.passband(settings)), summary="mean")
            jobs.append(_Job(study, settings, asked, measure_for(asked, partial(BandISC.of, band))))
    steps = offered(jobs)
    for condition in study.conditions:
        for first, second in itertools.pairwise(bands_of(settings, condition, _EDGES)):
            measure = TwoBands((BandISC(condition.clock, first), BandISC(condition.clock, second)))
            steps.append(_DifferenceJob(study, settings, _difference(settings, condition, first, second), measure))
    return steps


def _difference(settings: Settings, condition: Condition, first: Band, second: Band) -> Hypothesis:
    cautions: tuple[Caution, ...] = ()
    options = options_for(settings, NO_TEST if settings.one_sample_test == NO_TEST else "jackknife")
    if options.correction.of_clusters:
        options = options_for(settings, "signflip")
        message = (
            f"--correction {settings.correction} needs permutations, so the bands are compared by the test signflip "
            "in place of the jackknife."
        )
        cautions = (Caution(Code.OPTION, message),)
    n_participants = len(condition.participants)
    n_times = len(condition.times)
    return Hypothesis(
        title=f"{condition.name}, {words(first)} − {words(second)}",
        entities={"contrast": f"{band_label(first)}Vs{band_label(second)}"},
        samples=tuple(Sample(words(band), condition, condition.participants) for band in (first, second)),
        design=Conditions((n_participants, n_participants), (n_times, n_times)),
        options=options,
        details={"Contrast": [first, second], "Compared": "bands"},
        cautions=cautions,
    )


class _Job(Job):
    desc = "band"
    caption = "A narrow band holds few frequencies, so its ISC is noisy. The edges of a band leak into the next."

    def methods(self) -> list[parts.Method]:
        bands = bands_of(self.settings, self.hypothesis.samples[0].condition, _EDGES)
        values = {"bands": list(map(words, bands)), "estimator": self.settings.estimator, "summary": "mean"}
        return [parts.Method("bands", values)]


class _DifferenceJob(_Job):
    @property
    def leads(self) -> bool:
        return False

    @property
    def figure_caption(self) -> str:
        return "ISC compares the shared response with noise, so a band can be higher because it holds less noise."
