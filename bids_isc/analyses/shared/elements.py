"""What hypotheses of all kinds are made from: a test's options, samples, their scores and exchangeability blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition, Sample
from bids_isc.errors import BadData
from bids_isc.inference.designs import OneSample
from bids_isc.inference.estimates import Correction, TestOptions, draws_asked_for
from bids_isc.inference.measure import Measure, PerSample
from bids_isc.reporting.outcome import Hypothesis
from bids_isc.settings import Settings
from bids_isc.settings.statistics_options import NO_TEST


def _options(settings: Settings, test: str | None, named_by: str) -> TestOptions:
    tested = test != NO_TEST
    return TestOptions(
        test=test if tested and named_by else None,
        named_by=named_by,
        tested=tested,
        estimator=settings.estimator,
        summary=settings.summary,
        **draws_asked_for(settings.n_draws if "n_draws" in settings.given else None, settings.max_draws),
        random_seed=settings.random_seed,
        correction=Correction(settings.correction if tested else "none", settings.alpha, settings.cluster_p),
        block_length=settings.block_length,
    )


def chance_options(settings: Settings, *, can_be_named: bool = True) -> TestOptions:
    """Gather the options of a test against chance. A test that cannot be named can still be turned off."""
    return _options(settings, settings.one_sample_test, settings.one_sample_option if can_be_named else "")


def comparison_options(settings: Settings, *, can_be_named: bool = True) -> TestOptions:
    """Gather the options of the test of a comparison, which --test names or turns off."""
    return _options(settings, settings.test, "test" if can_be_named else "")


def estimating_options(settings: Settings) -> TestOptions:
    """Gather the options of an estimate that is not tested."""
    return _options(settings, NO_TEST, "")


def one_sample(sample: Sample, options: TestOptions, group: str = "") -> Hypothesis:
    """Ask whether a measure is more than chance in one sample, which may be a `group`."""
    design = OneSample((len(sample.participants),), sample.condition.segments, group=group)
    return Hypothesis(sample.name, {}, (sample,), design, options)


def measure_for(hypothesis: Hypothesis, in_condition: Callable[[Condition], Measure]) -> Measure:
    """Make the measure of a hypothesis, where the measure depends on a condition's time axis."""
    conditions = [sample.condition for sample in hypothesis.samples]
    if len(set(conditions)) == 1:
        return in_condition(conditions[0])
    return PerSample(tuple(map(in_condition, conditions)))


def exchangeability_blocks(study: Study, settings: Settings, samples: Sequence[Sample]) -> np.ndarray | None:
    """Give the exchangeability block of each sample's participants in turn. Whoever has none is a block of one."""
    if not settings.exchangeability_blocks or settings.test == NO_TEST:
        return None
    blocks = []
    for sample in samples:
        names = sample.pick(study.labels(sample.condition, settings.exchangeability_blocks))
        blocks += [
            f"block {name}" if name else subject for subject, name in zip(sample.participants, names, strict=True)
        ]
    return np.array(blocks)


def shape_of(samples: Sequence[Sample]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Give the samples' numbers of participants, and of time points."""
    sizes = tuple(len(sample.participants) for sample in samples)
    return sizes, tuple(len(sample.condition.times) for sample in samples)


def naming(samples: Sequence[Sample], settings: Settings, blocks: np.ndarray | None = None) -> dict[str, Any]:
    """Give the keywords by which a design names its samples and, if any are in use, its exchangeability blocks."""
    column = "" if blocks is None else str(settings.exchangeability_blocks)
    return {"names": tuple(sample.name for sample in samples), "blocks_column": column}


def read_scores(study: Study, condition: Condition, columns: Sequence[str]) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Read (participants, columns) with NaN for n/a, and the words that became 0 and 1 in columns that hold two."""
    table = []
    coding = {}
    for column in columns:
        try:
            table.append(study.scores(condition, column))
        except BadData:
            words = study.labels(condition, column)
            levels = sorted(filter(None, set(words)), key=str.casefold)
            if len(levels) != 2:
                raise
            table.append(np.array([levels.index(word) if word else np.nan for word in words]))
            coding[column] = levels
    return np.array(table, dtype=float).T, coding


def with_all_scores(sample: Sample, table: np.ndarray) -> Sample:
    """Leave out those who lack any of the scores."""
    rows = zip(sample.participants, sample.pick(table), strict=True)
    return sample._replace(participants=tuple(subject for subject, row in rows if np.isfinite(row).all()))
