"""Options about estimators, tests and corrections."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_isc.errors import BadUsage, Choice, Refusal
from bids_isc.inference import catalogue
from bids_isc.inference.capabilities import CAPABILITIES
from bids_isc.settings.option import OptionSection, integer, number, option, path

NO_TEST = "none"
COMPARING = ("contrast", "groups", "covariates", "model")
"""The options that ask for a comparison."""
_ALL_TESTS = tuple(dict.fromkeys(name for tests in catalogue.TESTS.values() for name in tests))
_OF_ISC = {design: capability.defaults[0] for design, capability in CAPABILITIES["isc"].items()}
_DEFAULTS = (
    f"the analysis's own. For isc that is {_OF_ISC['one-sample']}, or {CAPABILITIES['isc']['one-sample'].fallback} in "
    f"short segments; {_OF_ISC['conditions']} for --contrast, {_OF_ISC['groups']} for --groups, and "
    f"{_OF_ISC['covariate']} for --covariates."
)


@dataclass(frozen=True, kw_only=True)
class StatisticsSettings(OptionSection):
    """How ISC is estimated and tested."""

    TITLE = "group level: statistics"

    estimator: str = option(
        "loo",
        "Correlate each participant with the mean of the others (leave-one-out, loo), every pair of participants "
        "(pairwise), or the means of two halves of the group (splithalf).",
        choices=tuple(catalogue.ESTIMATORS),
        common=True,
    )
    summary: str = option(
        "mean",
        "How to summarise the correlations over participants. The mean is taken of Fisher z.",
        choices=catalogue.SUMMARIES,
        common=True,
    )
    test: str | None = option(
        None,
        "The test of the comparison if there is one, and otherwise of ISC against zero. 'none' gives estimates "
        "without a test. The manual's page 'Features' lists the tests of each analysis, and 'Choosing a test' says "
        f"when to take which. Default: {_DEFAULTS}",
        choices=(*_ALL_TESTS, NO_TEST),
        common=True,
    )
    isc_test: str | None = option(
        None,
        "With a comparison, the test of each condition's and group's ISC against zero. Default: as for --test.",
        choices=(*catalogue.TESTS["one-sample"], NO_TEST),
    )
    n_draws: int = option(
        catalogue.FIRST_DRAWS,
        "The number of permutations or surrogates at every location. Unless you pass it, drawing then goes on at the "
        "few locations where the correction needs a smaller p.",
        integer(1, 10**6),
        metavar="N",
        common=True,
    )
    max_draws: int | None = option(
        None,
        "The most permutations or surrogates at one location. Default: as many as the correction can need; or, if "
        "--n-draws is given, just those.",
        integer(1, 10**9),
        metavar="N",
    )
    block_length: int | None = option(
        None,
        "The number of volumes in a block of the moving-block bootstrap. Default: twice the square root of the number "
        "of volumes.",
        integer(1),
        metavar="N",
    )
    correction: str = option(
        "fdr",
        "The correction for multiple comparisons, which decides what counts as significant. Uncorrected, FDR and FWE "
        "p-values are written in any case.",
        choices=tuple(catalogue.CORRECTIONS),
        common=True,
    )
    alpha: float = option(0.05, "The significance level.", number(0, 1, inclusive=False), common=True)
    cluster_p: float = option(
        0.001,
        "The cluster-forming threshold of cluster-extent and cluster-mass, as an uncorrected p.",
        number(1e-12, 0.05),
        metavar="P",
    )
    min_cluster_size: float = option(
        0.0,
        "Drop clusters that are smaller than this from the thresholded map. The unit is mm3, or mm2 on surfaces.",
        number(0),
        metavar="SIZE",
    )
    contrast: tuple[str, ...] = option(
        (),
        "Compare two conditions (tasks, trial types or those of --split-by), as A minus B. The analyses spatial, "
        "lag and cross-condition correlate A with B instead.",
        str,
        nargs=2,
        metavar=("A", "B"),
        common=True,
    )
    groups: str | None = option(
        None,
        "Compare the groups in this column of the participants' tables. 'stim_file' compares those who got different "
        "stimuli.",
        str,
        metavar="COLUMN",
        common=True,
    )
    covariates: tuple[str, ...] = option(
        (),
        "Relate ISC to these columns of the participants' tables, such as age or a score.",
        str,
        nargs="+",
        metavar="COLUMN",
        common=True,
    )
    model: str | None = option(
        None,
        "Test every term of one linear model of the pairs, such as 'group * condition + age + mean_fd + same(family)'.",
        str,
        metavar="FORMULA",
        common=True,
    )
    pairs_file: Path | None = option(
        None,
        "Predictors of pairs for --model. The table has the columns participant_1, participant_2 and one for each "
        "predictor, or is a labelled square matrix.",
        path,
        metavar="FILE",
    )
    similarity: tuple[str, ...] = option(
        tuple(catalogue.SIMILARITIES),
        "The models of the Mantel test (IS-RSA). Participants are alike if their scores are close (nearest), or if "
        "both are high (annakarenina).",
        choices=tuple(catalogue.SIMILARITIES),
        nargs="+",
    )
    exchangeability_blocks: str | None = option(
        None,
        "A column of the participants' tables, such as family or site, that permutations must respect.",
        str,
        metavar="COLUMN",
    )
    random_seed: int = option(
        0, "The seed of all permutations and surrogates.", integer(0, 2**63 - 1), metavar="N", common=True
    )

    @property
    def compares(self) -> bool:
        """Whether there is a question beyond ISC against zero."""
        return any(getattr(self, name) for name in COMPARING)

    @property
    def one_sample_option(self) -> str:
        """The option that names the test against zero."""
        return "isc_test" if self.compares or self.isc_test else "test"

    @property
    def one_sample_test(self) -> str | None:
        """The test against zero that was asked for, `NO_TEST`, or None for the measure's default."""
        named = self.test if not self.compares or self.test == NO_TEST else None
        return self.isc_test or named

    def problems(self) -> Iterator[BadUsage]:
        if self.test and self.isc_test and not self.compares:
            reason = "Without a comparison or a model, --test and --isc-test name the same test."
            yield Refusal(reason, {"isc_test": None}, {"test": None})
        if self.block_length and self.one_sample_test != "block":
            reason = "--block-length belongs to the moving-block bootstrap."
            yield Refusal(reason, {self.one_sample_option: "block"}, {"block_length": None})
        if self.exchangeability_blocks and not self.compares:
            reason = "--exchangeability-blocks goes with --groups, --covariates or --model."
            yield Refusal(reason, {"exchangeability_blocks": None})
        if self.model is not None and not self.model.strip():
            yield Refusal("--model is empty.", {"model": Choice("a formula in quotes, such as {} 'group + age'")})
        if self.pairs_file and not self.model:
            naming = {"model": Choice("a {} that names them")}
            yield Refusal("--pairs-file holds predictors for --model.", naming, {"pairs_file": None})
        if self.model and self.test not in (None, NO_TEST) and not (self.contrast or self.groups or self.covariates):
            moved = [{"test": None, "isc_test": self.test}] if self.test in catalogue.TESTS["one-sample"] else []
            yield Refusal("Each term of --model has its own test, which --test cannot change.", {"test": None}, *moved)
        if self.groups and self.groups in self.covariates:
            others = tuple(name for name in self.covariates if name != self.groups)
            reason = f"'{self.groups}' is named by both --groups and --covariates."
            yield Refusal(reason, {"covariates": others or None}, {"groups": None})
