"""Check the options of a test against the catalogue, and put the test together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.cautions import Caution
from bids_isc.inference import calibration, catalogue
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.estimates import Correction, Description, Effect
from bids_isc.inference.procedures import Parametric, Prepare, Resampled, narrow_chunks

STRATA = "the blocks within which participants were permuted"


@dataclass(frozen=True, kw_only=True)
class TestOptions:
    """How a measure is estimated and tested.

    Attributes
    ----------
    test : str, optional
        The name of a test in `catalogue.TESTS`; by default the first that the design has.
    tested : bool
        If false, only the effect is estimated.
    estimator : {"loo", "pairwise", "splithalf"}
    summary : {"mean", "median"}
    n_draws : int
        The number of permutations or surrogates.
    random_seed : int
    correction : Correction
    block_length : int, optional
        The time points in a block of the moving-block bootstrap.
    """

    __test__ = False  # not one of pytest's

    test: str | None = None
    tested: bool = True
    estimator: str = "loo"
    summary: str = "mean"
    n_draws: int = 1000
    random_seed: int = 0
    correction: Correction = field(default_factory=Correction)
    block_length: int | None = None


class Builder:
    """Collects the description and the parts of one test.

    Parameters
    ----------
    suite : str
        The key of the tests on offer in `catalogue.TESTS`.
    sizes : sequence of int
        The participants in each independent group.
    options : TestOptions
    measure : str
        What is measured, in words, such as "ISC".

    Raises
    ------
    DesignError
        If the options do not go together, or the participants are too few. The message names what would do.
    """

    effect: Callable[..., Effect]

    def __init__(self, suite: str, sizes: Sequence[int], options: TestOptions, measure: str = "ISC") -> None:
        self.options = options
        self.sizes = tuple(sizes)
        self.test = options.test or catalogue.default_test(suite)
        entry = catalogue.look_up(
            suite, self.test, estimator=options.estimator, summary=options.summary, correction=options.correction.name
        )
        if not isinstance(options.n_draws, int | np.integer) or options.n_draws < 1:
            raise DesignError(f"n_draws must be a whole number of at least 1, not {options.n_draws!r}.")
        if min(sizes) < entry.fewest:
            raise DesignError(self._too_few(suite, entry.fewest))
        self.measure = measure
        self.estimate = f"{catalogue.ESTIMATORS[options.estimator]} {measure}"
        self.description = Description(suite, self.test, entry.title, self.estimate, entry.statistic, "two")
        self.cost = 2 * sum(sizes) ** 2
        self.prepare: Prepare = narrow_chunks

    def _too_few(self, suite: str, fewest: int) -> str:
        where = " in each group" if len(self.sizes) > 1 else ""
        message = (
            f"The test {self.test} for {catalogue.SUBJECTS[suite]} needs at least {fewest} participants{where}, "
            f"not {min(self.sizes)}."
        )
        others = [name for name, entry in catalogue.TESTS[suite].items() if entry.fewest <= min(self.sizes)]
        return f"{message} Choose {catalogue.either(others)}." if others else message

    def describe(self, **changes: Any) -> None:
        """Change fields of the description."""
        self.description = replace(self.description, **changes)

    def adjust_effect(self, effect: Callable[..., Effect], what: str = STRATA) -> None:
        """Replace the effect by one that is adjusted for `what` the test adjusts for, and say so."""
        self.effect = effect
        self.describe(effect=f"{self.description.effect}, adjusted for {what}")

    def warn(self, *cautions: Caution) -> None:
        """Add cautions to the description."""
        self.description = self.description.warning_of(*cautions)

    def warn_of_rate(self, variant: str | None = None) -> None:
        """Add the calibration's caution, if it has one for this estimator or other variant of the test."""
        variant = variant or self.options.estimator
        self.warn(*calibration.error_rate(self.description.design, self.test, variant, self.sizes))

    def describe_draws(self, n_draws: int, exact: bool) -> None:
        """Say that the test ranks the data among this many draws, and whether these are all there are."""
        self.describe(n_draws=n_draws, exact=exact, familywise="max statistic")

    def common(self) -> dict[str, Any]:
        """Give the keywords that every kind of `Test` takes."""
        return {
            "description": self.description,
            "correction": self.options.correction,
            "effect": self.effect,
            "cost": self.cost,
            "prepare": self.prepare,
        }

    def parametric(self, evaluate: Callable, **keywords: Any) -> Parametric:
        """Finish a test whose function gives the statistic and p. The keywords are bound to that function."""
        return Parametric(**self.common(), evaluate=partial(evaluate, **keywords))

    def resampled(self, statistics: Callable, n_draws: int, exact: bool, **keywords: Any) -> Resampled:
        """Finish a test whose function gives the statistic of the data and of each draw."""
        self.describe_draws(n_draws, exact)
        return Resampled(**self.common(), statistics=partial(statistics, **keywords))

    def check_exchangeability(self, exchangeability_blocks: np.ndarray | None) -> None:
        """Refuse exchangeability blocks unless the test permutes participants."""
        tests = catalogue.TESTS[self.description.design]
        if exchangeability_blocks is not None and not tests[self.test].draws:
            permuting = catalogue.either(sorted(name for name, entry in tests.items() if entry.draws))
            raise DesignError(
                f"The test {self.test} does not permute participants and cannot respect exchangeability blocks. "
                f"Choose {permuting}."
            )
