"""The tests and corrections there are, and which go together. Plain data: the command line reads it without NumPy."""

from dataclasses import dataclass, replace
from typing import Any


class DesignError(ValueError):
    """A test, estimator, correction and design that do not go together. The message names what would."""


class UnknownTest(DesignError):
    """A test that the design does not have."""


@dataclass(frozen=True)
class TestEntry:
    """One test of one design.

    Attributes
    ----------
    title, statistic : str
        The test and what it tests, in words.
    draws : bool
        Whether it resamples whole maps, which the max statistic and clusters need.
    estimators, summaries : tuple of str
        What it can be combined with.
    fewest : int
        The participants it needs; for groups, in each.
    """

    __test__ = False  # not one of pytest's

    title: str
    statistic: str
    draws: bool = False
    estimators: tuple[str, ...] = ("loo", "pairwise", "splithalf")
    summaries: tuple[str, ...] = ("mean",)
    fewest: int = 2


_BOTH = ("mean", "median")
_VALUES = ("loo", "pairwise")
_MIXED = "mixed model with crossed random effects"
_GROUP_T = "t of the difference in mean pairwise z"
_STUDENTIZED_FLIPS = "studentised sign-flip test"
_FLIPPED_SUM = "sum of pairwise z, in standard deviations of its null"
_GROUP_JACKKNIFE = TestEntry("jackknife test over participants", _GROUP_T, estimators=_VALUES, fewest=3)
_COSINE_FLIPS = TestEntry("sign-flip test of cosine terms (this software's own)", "varies", True, _VALUES, _BOTH)
_T_TEST = TestEntry("t-test on leave-one-out values", "t of leave-one-out z", estimators=("loo",), fewest=3)
_OF_EDGES: dict[str, Any] = {"estimators": _VALUES, "summaries": _BOTH}
_EDGE_Z = "mean pairwise r, in standard deviations of its null"
_EDGE_T = "t of the difference in mean pairwise r"
_EDGE_JACKKNIFE = TestEntry("jackknife test of ISFC over participants", _EDGE_T, fewest=3, **_OF_EDGES)
_COURSE_Z = "mean ISC or ISFC, in standard deviations of its null"

ESTIMATORS = {"loo": "leave-one-out", "pairwise": "pairwise", "splithalf": "split-half"}

TESTS = {
    "one-sample": {
        "timeshift": TestEntry("time-shift test", "ISC", True, summaries=_BOTH),
        "phase": TestEntry("phase-randomisation test", "ISC", True, summaries=_BOTH),
        "analytic": TestEntry(
            "analytic test (this software's own)", "mean pairwise r, in standard deviations of its null"
        ),
        "pooled": TestEntry("time-shift test with a null pooled over locations", "ISC", summaries=_BOTH),
        "block": TestEntry("moving-block bootstrap", "ISC", True, summaries=_BOTH),
        "neff": TestEntry("F test on effective degrees of freedom", "F of the mean pairwise r"),
        "bootstrap": TestEntry("bootstrap of participants", "ISC", True, _VALUES, _BOTH, fewest=4),
        "signflip": TestEntry("sign-flip test", "ISC", True, _VALUES, _BOTH, fewest=3),
        "studentized": TestEntry(_STUDENTIZED_FLIPS, _FLIPPED_SUM, True, summaries=_BOTH, fewest=3),
        "lme": TestEntry(_MIXED, "t of the mean pairwise z", fewest=4),
        "ttest": _T_TEST,
    },
    "conditions": {
        "jackknife": TestEntry("jackknife test over participants", "t of the mean pairwise difference in z", fewest=3),
        "signflip": TestEntry(
            "sign-flip test of the jackknife", "t of the mean pairwise difference in z", True, fewest=3
        ),
        "lme": TestEntry(_MIXED, "t of the mean pairwise difference in z", fewest=4),
        "ttest": TestEntry(
            "paired t-test on leave-one-out values", "t of leave-one-out z", estimators=("loo",), fewest=3
        ),
        "zpf": TestEntry("summed Pearson-Filon (ZPF) test", "sum of ZPF over pairs", True, fewest=3),
    },
    "groups": {
        "studentized": TestEntry("studentised permutation test", _GROUP_T, True, _VALUES, fewest=3),
        "permutation": TestEntry("permutation test", "difference in Fisher z", True, _VALUES, _BOTH),
        "jackknife": _GROUP_JACKKNIFE,
        "lme": TestEntry(_MIXED, _GROUP_T, estimators=_VALUES, fewest=3),
        "ttest": _T_TEST,
    },
    "stimuli": {
        "jackknife": _GROUP_JACKKNIFE,
        "permutation": TestEntry("permutation test of the jackknife", _GROUP_T, True, _VALUES, fewest=3),
        "lme": TestEntry(_MIXED, _GROUP_T, estimators=_VALUES, fewest=4),
        "ttest": _T_TEST,
    },
    "within-between": {
        "permutation": TestEntry("permutation test", "difference in pairwise z", True, summaries=_BOTH),
        "lme": TestEntry(_MIXED, _GROUP_T, fewest=3),
    },
    "covariate": {
        "lme": TestEntry(_MIXED, "t of the slope", fewest=4),
        "permutation": TestEntry("permutation test", "Pearson's r", True, summaries=_BOTH, fewest=4),
        "mantel": TestEntry("Mantel test", "Spearman's rho", True, summaries=_BOTH, fewest=4),
    },
    "model": {"jackknife": TestEntry("jackknife test of the model", "t of the term", True, summaries=_BOTH)},
    "model-pairs": {
        "permutation": TestEntry(
            "permutation test of the model", "standardised relation to the predictor", True, summaries=_BOTH
        )
    },
    "within-set": {
        "timeshift": TestEntry("time-shift test", "varies", True, _VALUES, _BOTH),
        "studentized": TestEntry(_STUDENTIZED_FLIPS, "varies", True, _VALUES, _BOTH, fewest=3),
    },
    "two-sets": {"phase": TestEntry("phase-randomisation test of the whole set", "varies", True, ("loo",), _BOTH)},
    "events": {"signflip": _COSINE_FLIPS},
    "two-events": {
        "signflip": replace(_COSINE_FLIPS, estimators=("loo",)),
        "eigenflip": TestEntry(
            "sign-flip test of principal components (this software's own)", "varies", True, ("loo",), _BOTH
        ),
    },
    "isfc": {
        "timeshift": TestEntry("time-shift test of ISFC", _EDGE_Z, True, **_OF_EDGES),
        "phase": TestEntry("phase-randomisation test of ISFC", _EDGE_Z, True, **_OF_EDGES),
        "jackknife": replace(_EDGE_JACKKNIFE, statistic="t of the mean pairwise r"),
    },
    "isfc-conditions": {
        "jackknife": _EDGE_JACKKNIFE,
        "signflip": TestEntry("sign-flip test of the jackknife of ISFC", _EDGE_T, True, fewest=3, **_OF_EDGES),
    },
    "isfc-groups": {
        "jackknife": _EDGE_JACKKNIFE,
        "permutation": TestEntry("permutation test of ISFC", "difference in mean pairwise r", True, **_OF_EDGES),
    },
    "isfc-stimuli": {
        "jackknife": _EDGE_JACKKNIFE,
        "permutation": TestEntry("permutation test of the jackknife of ISFC", _EDGE_T, True, fewest=3, **_OF_EDGES),
    },
    "isfc-windows": {
        "timeshift": TestEntry("time-shift test of sliding windows", _COURSE_Z, True, **_OF_EDGES),
        "phase": TestEntry("phase-randomisation test of sliding windows", _COURSE_Z, True, **_OF_EDGES),
    },
    "isfc-rating": {"phase": TestEntry("phase-randomisation test of a rating", "Pearson's r", True, **_OF_EDGES)},
    "synchrony-rating": {"phase": TestEntry("phase-randomisation test of a rating", "Pearson's r", True, **_OF_EDGES)},
    "reference-covariate": {
        "permutation": TestEntry("permutation test", "Pearson's r", True, ("loo",), _BOTH, fewest=4)
    },
}
"""The suites of tests: those of each design, for ISC or for another kind of measure. The first is the default."""

SUBJECTS = {
    "one-sample": "ISC against zero",
    "conditions": "two conditions",
    "groups": "groups",
    "stimuli": "groups with different stimuli",
    "within-between": "ISC within against between groups",
    "covariate": "a covariate",
    "model": "a model's terms of participants",
    "model-pairs": "a model's terms of pairs",
    "within-set": "patterns, lags, bands or repeats",
    "two-sets": "one set of series against another",
    "events": "patterns averaged per event",
    "two-events": "the events of one condition against another's",
    "isfc": "ISFC against zero",
    "isfc-conditions": "ISFC in two conditions",
    "isfc-groups": "ISFC in groups",
    "isfc-stimuli": "ISFC in groups with different stimuli",
    "isfc-windows": "sliding windows",
    "isfc-rating": "a rating over time",
    "synchrony-rating": "phase synchrony against a rating",
    "reference-covariate": "likeness to a reference against a covariate",
}

CORRECTIONS = {
    "fdr": "false discovery rate (Benjamini-Hochberg)",
    "fdr-by": "false discovery rate (Benjamini-Yekutieli)",
    "fwe": "family-wise error rate",
    "bonferroni": "family-wise error rate (Bonferroni)",
    "cluster-extent": "family-wise error rate of cluster extent",
    "cluster-mass": "family-wise error rate of cluster mass",
    "tfce": "family-wise error rate of threshold-free cluster enhancement",
    "none": "uncorrected",
}

CLUSTER_CORRECTIONS = ("cluster-extent", "cluster-mass", "tfce")
"""The corrections that need each draw's whole map, and the locations' neighbours."""

SIMILARITIES = {"nearest": "nearest-neighbour", "annakarenina": "Anna Karenina"}
"""The models of which participants are alike, for the Mantel test."""


def default_test(suite: str) -> str:
    """Give the test that is taken from a suite unless another is named."""
    return next(iter(TESTS[suite]))


def either(names: list[str] | tuple[str, ...]) -> str:
    """Spell a list of alternatives."""
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def look_up(suite: str, test: str, *, estimator: str, summary: str, correction: str = "none") -> TestEntry:
    """Look a test up, or raise a `DesignError` that names the alternatives."""
    tests = TESTS[suite]
    subject = SUBJECTS[suite]
    if test not in tests:
        raise UnknownTest(f"There is no test {test!r} for {subject}. Choose {either(list(tests))}.")
    if correction not in CORRECTIONS:
        raise DesignError(f"There is no correction {correction!r}. Choose {either(list(CORRECTIONS))}.")
    entry = tests[test]
    fitting = {
        name: other for name, other in tests.items() if estimator in other.estimators and summary in other.summaries
    }
    if test not in fitting:
        if estimator in entry.estimators:
            fault = f"summary {summary!r}. Choose the summary {either(entry.summaries)}"
        else:
            fault = f"estimator {estimator!r}. Choose the estimator {either(entry.estimators)}"
        others = f", or the test {either(list(fitting))}" if fitting else ""
        raise DesignError(f"The test {test} for {subject} does not work with the {fault}{others}.")
    if correction in CLUSTER_CORRECTIONS and not entry.draws:
        resampling = [name for name, other in fitting.items() if other.draws]
        raise DesignError(
            f"The correction {correction} needs resampled maps, which the test {test} for {subject} does not have. "
            f"Choose the test {either(resampling)}, or the correction fdr or fwe."
        )
    return entry
