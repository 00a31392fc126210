"""What can be asked of a measure. A design is plain data: it holds sizes and labels, and no series."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bids_isc.inference.comparisons.permutation import confounded_strata, strata_of_pairs
from bids_isc.inference.model.linear_model import Model
from bids_isc.inference.model.terms import Term


@dataclass(frozen=True, eq=False)
class Design:
    """A question about one or more samples, each of which is some participants' series in one condition.

    Attributes
    ----------
    sizes : tuple of int
        The number of participants in each sample.
    lengths : tuple of int
        The number of time points in each sample.
    name : str
        The design's name in sidecars and in `bids_isc.inference.catalogue`.
    compares : bool
        Whether the effect is a difference or a slope, and not the measure itself.
    paired : bool
        Whether the samples hold the same participants, who count at a unit only with data in all.
    uses_estimator : bool
        Whether the effect depends on the estimator and the summary.
    """

    name: ClassVar[str]
    compares: ClassVar[bool] = False
    paired: ClassVar[bool] = False
    uses_estimator: ClassVar[bool] = True

    sizes: tuple[int, ...]
    lengths: tuple[int, ...]

    @property
    def n_times(self) -> int:
        """The number of time points in the longest sample."""
        return max(self.lengths)

    @property
    def strata(self) -> np.ndarray | None:
        """Each participant's stratum of permutations, if the effect must be adjusted for them as the test is."""
        return None


@dataclass(frozen=True, eq=False)
class InTime(Design):
    """A design whose null is that series do not line up in time.

    Its `lengths` are those of the segments that the one time axis of its samples was joined from. Surrogates stay
    within them.
    """

    @property
    def segments(self) -> tuple[int, ...]:
        return self.lengths

    @property
    def n_times(self) -> int:
        return sum(self.lengths)


@dataclass(frozen=True, eq=False)
class OneSample(InTime):
    """Is the measure more than chance within one sample?"""

    name = "one-sample"


@dataclass(frozen=True, eq=False)
class TwoSets(InTime):
    """Does a first sample respond like a second one, such as a speaker or another condition?"""

    name = "two-sets"


@dataclass(frozen=True, eq=False)
class Repeats(InTime):
    """Does each participant's first presentation resemble their own second?"""

    name = "repeats"


@dataclass(frozen=True, eq=False)
class Conditions(Design):
    """Does the measure differ between two conditions of the same participants?"""

    name = "conditions"
    compares = True
    paired = True


@dataclass(frozen=True, eq=False)
class Groups(Design):
    """Does the measure differ between groups with one stimulus: the first minus the second, or among more?

    Attributes
    ----------
    exchangeability_blocks : (participants,), optional
        What permutations must respect, group after group; see `bids_isc.inference.comparisons.permutation`.
    covariates : (participants, covariates), optional
        What the mixed model adjusts the effect and its test for, group after group.
    """

    name = "groups"
    compares = True

    exchangeability_blocks: np.ndarray | None = None
    covariates: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray:
        """Each participant's group, from 0."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int16), self.sizes)

    @cached_property
    def strata(self) -> np.ndarray | None:
        return confounded_strata(self.labels, np.eye(len(self.sizes))[self.labels], self.exchangeability_blocks)


@dataclass(frozen=True, eq=False)
class Stimuli(Groups):
    """Does the measure differ between groups that got different stimuli?

    A pair across groups then means nothing, and computing the measure again in mixed groups would give a wrong null.
    So the tests use the pairs within groups only.
    """

    name = "stimuli"


@dataclass(frozen=True, eq=False)
class WithinBetween(Groups):
    """Are pairs within a group more alike than pairs between groups?"""

    name = "within-between"

    @cached_property
    def strata(self) -> np.ndarray | None:
        """Each pair's stratum, since the effect is one of pairs."""
        if self.exchangeability_blocks is None:
            return None
        return strata_of_pairs(self.labels, self.exchangeability_blocks)


@dataclass(frozen=True, eq=False)
class Covariate(Design):
    """Is the measure related to a score of each participant?

    Attributes
    ----------
    scores : (participants, covariates)
    column : int
        The covariate that is tested. The mixed model adjusts for the others, and the other tests do not.
    similarity : {"nearest", "annakarenina"}
        The model of the Mantel test.
    labels : (participants,) int, optional
        Groups, from 0, that the mixed model adjusts for.
    exchangeability_blocks : (participants,), optional
    """

    name = "covariate"
    uses_estimator = False
    compares = True

    scores: np.ndarray
    column: int = 0
    similarity: str = "nearest"
    labels: np.ndarray | None = None
    exchangeability_blocks: np.ndarray | None = None

    @cached_property
    def strata(self) -> np.ndarray | None:
        score = self.scores[:, self.column]
        return confounded_strata(score, score[:, np.newaxis], self.exchangeability_blocks)


@dataclass(frozen=True, eq=False)
class ReferenceCovariate(Covariate):
    """Is a score of the first sample's participants related to how much each resembles the second sample?"""

    name = "reference-covariate"


@dataclass(frozen=True, eq=False)
class ModelTerm(Design):
    """Does one term of a model explain the pairs' values, beyond its other terms? Each sample is one condition.

    Attributes
    ----------
    model : Model
    term : Term
    """

    name = "model"
    uses_estimator = False
    compares = True
    paired = True

    model: Model
    term: Term

    @classmethod
    def of(cls, model: Model, term: Term, lengths: tuple[int, ...]) -> "ModelTerm":
        """Ask about a term, given the number of time points in each of the model's conditions."""
        return cls(tuple(len(model.participants) for _ in lengths), lengths, model, term)
