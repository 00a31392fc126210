"""A hypothesis with its result: what is significant, and what each column of it holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bids_isc.cautions import Caution
from bids_isc.dataset.timeline.conditions import Sample
from bids_isc.geometry import Geometry
from bids_isc.inference.capabilities import capability_of
from bids_isc.inference.catalogue import CORRECTIONS
from bids_isc.inference.designs import Design
from bids_isc.inference.engine import Result
from bids_isc.inference.estimates import Description, TestOptions
from bids_isc.inference.measure import Measure
from bids_isc.reporting.writer import DerivativeWriter
from bids_isc.settings import Settings

_COLUMN_OF_CORRECTION = {
    "fdr-by": "p_fdr_by",
    "bonferroni": "p_bonferroni",
    "cluster-extent": "p_cluster",
    "cluster-mass": "p_cluster",
    "tfce": "p_tfce",
}
"""The corrections whose p is not among those that every test writes."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A design, the participants that it is asked of, and its names.

    Attributes
    ----------
    title : str
        For the reader, such as "intact minus scrambled".
    entities : dict
        What tells its files from those of other hypotheses about the same conditions.
    samples : tuple of Sample
        One for each of the design's sizes.
    design : Design
    options : TestOptions
    sidecar : dict
        What its sidecars say beyond what the design does. Nothing reads this back.
    cautions : tuple of Caution
    qualified : bool
        Whether the title holds more than the design can tell, such as a frequency band.
    """

    title: str
    entities: dict[str, str]
    samples: tuple[Sample, ...]
    design: Design
    options: TestOptions
    sidecar: dict[str, Any] = field(default_factory=dict)
    cautions: tuple[Caution, ...] = ()
    qualified: bool = False

    def adding(self, *cautions: Caution, **sidecar: Any) -> Hypothesis:
        """Give the same hypothesis with more cautions, and more entries in its sidecars."""
        return replace(self, cautions=(*self.cautions, *cautions), sidecar=self.sidecar | sidecar)


class Finished(NamedTuple):
    """What is kept of an outcome for the jobs that build on it. Without a test, `significant` is None."""

    effect: np.ndarray
    significant: np.ndarray | None


@dataclass(frozen=True)
class Threshold:
    """What counts as significant.

    Attributes
    ----------
    correction : str
    alpha, cluster_p : float
    min_cluster_size : float
        In `size_unit`; 0 is off.
    size_unit : str
    """

    correction: str
    alpha: float
    cluster_p: float
    min_cluster_size: float
    size_unit: str

    @classmethod
    def of(cls, settings: Settings, geometry: Geometry) -> Threshold:
        """Take the threshold from the settings."""
        unit = {"voxels": "mm³", "vertices": "mm²"}.get(geometry.unit, "mm² (subcortically, mm³)")
        return cls(settings.correction, settings.alpha, settings.cluster_p, settings.min_cluster_size, unit)

    @property
    def words(self) -> str:
        """The threshold as a label."""
        words = f"p ≤ {self.alpha:g}, {CORRECTIONS[self.correction]}"
        if self.min_cluster_size:
            words += f", clusters of at least {self.min_cluster_size:g} {self.size_unit}"
        return words


@dataclass(frozen=True, eq=False)
class Outcome:
    """A thresholded result, ready to be written and shown. Arrays have one value per unit.

    Attributes
    ----------
    hypothesis : Hypothesis
    measure : Measure
    result : Result
    threshold : Threshold
    significant : (units,) bool
        All false without a test.
    writer : DerivativeWriter
        For further files on the same samples. Its sidecars do not describe the test, as those of `test_writer` do.
    more_columns : mapping
        Further maps and columns: by name, their values and what they hold.
    earlier : sequence of Finished
        The results of the jobs that it builds on.
    """

    hypothesis: Hypothesis
    measure: Measure
    result: Result
    threshold: Threshold
    significant: np.ndarray
    writer: DerivativeWriter
    more_columns: Mapping[str, tuple[np.ndarray, str]] = field(default_factory=dict)
    earlier: Sequence[Finished] = ()

    @property
    def effect(self) -> np.ndarray:
        return self.result.effect.value

    @property
    def tested(self) -> bool:
        return self.result.inference is not None

    @property
    def signed(self) -> bool:
        """Whether effects of both signs count."""
        return self.result.description.sides == "two"

    @property
    def effect_name(self) -> str:
        """What the effect is called in file names and tables."""
        return "effect" if self.hypothesis.design.compares else "r"

    @property
    def effect_symbol(self) -> str:
        """What the effect is called for the reader: a correlation, a slope, or a difference in r or in Fisher z."""
        return self.hypothesis.design.symbol(self.result.description.name)

    @property
    def thresholded(self) -> np.ndarray | None:
        """The effect where it is significant, and 0 elsewhere; None without a test."""
        return np.where(self.significant, self.effect, 0) if self.tested else None

    @property
    def test_writer(self) -> DerivativeWriter:
        """The writer of the files that hold the effect and its test."""
        description = self.result.description
        options = self.result.options
        sidecar: dict[str, Any] = {"Design": description.design, "Effect": description.effect, "Test": "none"}
        sidecar["Title"] = self.hypothesis.title
        if capability_of(self.measure.key, self.hypothesis.design.name).estimator:
            sidecar |= {"Estimator": options.estimator, "Summary": options.summary}
        if self.tested:
            sidecar |= {
                "Test": description.name,
                "TestTitle": description.title,
                "TestStatistic": description.statistic,
                "Sides": description.sides,
                **draws_in_sidecar(description),
                "Exact": description.exact,
                "FamilywiseMethod": description.familywise,
            }
        return self.writer.adding(**(sidecar | self.hypothesis.sidecar))

    @property
    def threshold_writer(self) -> DerivativeWriter:
        """The writer of the files that depend on the threshold."""
        threshold = self.threshold
        return self.test_writer.adding(
            Correction=threshold.correction, Alpha=threshold.alpha, Threshold=threshold.words
        )

    def columns(self) -> dict[str, np.ndarray]:
        """Give the results, named as in tables."""
        inference = self.result.inference
        effect = self.result.effect
        columns = {self.effect_name: effect.value} | {name: values for name, (values, _) in self.more_columns.items()}
        if inference:
            columns |= {"p": inference.p, "p_fdr": inference.p_fdr, "p_fwe": inference.p_fwe}
        columns["n"] = self.result.n
        if not np.isnan(effect.low).all():
            columns |= {"ci_low": effect.low, "ci_high": effect.high}
        if inference and inference.description.statistic != "ISC":
            columns["statistic"] = inference.statistic
        if inference and self.threshold.correction in _COLUMN_OF_CORRECTION:
            columns[_COLUMN_OF_CORRECTION[self.threshold.correction]] = inference.p_corrected
        return columns

    def column_descriptions(self) -> dict[str, str]:
        """Say what each of the columns holds."""
        description = self.result.description
        correction = self.threshold.correction
        texts = {
            self.effect_name: f"The {description.effect}.",
            **{name: text for name, (_, text) in self.more_columns.items()},
            "ci_low": "The lower end of the 95% confidence interval over participants. It is not corrected, and is "
            "not derived from p, so the two can disagree.",
            "ci_high": "The upper end of the 95% confidence interval over participants.",
            "n": "The number of participants with data.",
            "statistic": f"The test statistic: {description.statistic}.",
            "p": f"Uncorrected p, {description.sides}-sided.",
            "p_fdr": f"p corrected for the {CORRECTIONS['fdr']}.",
            "p_fwe": f"p corrected for the family-wise error rate ({description.familywise}).",
        }
        if correction in _COLUMN_OF_CORRECTION:
            texts[_COLUMN_OF_CORRECTION[correction]] = f"p corrected for the {CORRECTIONS[correction]}."
        return {name: texts[name] for name in self.columns()}


def draws_in_sidecar(description: Description) -> dict[str, Any]:
    """Give a sidecar's numbers of draws: at every location and, if some got more, the most and at how many."""
    further = {"MostDraws": description.most_draws, "LocationsWithFurtherDraws": description.n_continued}
    return {"Draws": description.n_draws} | (further if description.n_continued else {})
