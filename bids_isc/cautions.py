"""Warnings and notices as data. Code that must act on one reads its code, and never its sentence."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

log = logging.getLogger(__name__)

_MOST_NAMED = 2


class Code(StrEnum):
    """What a caution is about."""

    INFLATED_ERROR_RATE = "inflated-error-rate"
    """The test's measured false-positive rate is above its nominal one, in general or for data like these."""
    TEST_REPLACED = "test-replaced"
    """The default test would not have held for these data, so another was taken."""
    TOO_FEW_DRAWS = "too-few-draws"
    """The permutations or surrogates are too few for the correction."""
    CONFOUNDED = "confounded"
    """What is compared also differs in something that changes ISC by itself, such as motion or length."""
    LEFT_OUT = "left-out"
    """Participants, events or results are missing from an analysis."""
    SAMPLE = "sample"
    """The selection, matching or placing of the data may not be what was meant."""
    PREPROCESSING = "preprocessing"
    """The participant level could not do all that it was asked to."""
    QUALITY = "quality"
    """A check of the data flagged someone."""
    INTERPRETATION = "interpretation"
    """A result is easily misread."""
    OPTION = "option"
    """An option had no effect, or an effect that its name does not tell."""
    NOTICE = "notice"
    """It is worth knowing, but no trouble. Every other code marks a warning."""


@dataclass(frozen=True)
class Caution:
    """Something that whoever reads a result should read too.

    Attributes
    ----------
    code : Code
    message : str
        One or more whole sentences.
    subject : str
        What it is about, such as a condition, where a list mixes the cautions of several results.
    """

    code: Code
    message: str
    subject: str = ""

    @property
    def text(self) -> str:
        """The message after its subject."""
        return f"{self.subject}: {self.message}" if self.subject else self.message

    def about(self, subject: str) -> "Caution":
        """Give the same caution under a wider subject."""
        return Caution(self.code, self.text, subject)


def warnings_in(cautions: Iterable[Caution]) -> list[Caution]:
    """Pick the cautions that tell of trouble."""
    return [caution for caution in cautions if caution.code is not Code.NOTICE]


def notices_in(cautions: Iterable[Caution]) -> list[Caution]:
    """Pick the cautions that are only worth knowing."""
    return [caution for caution in cautions if caution.code is Code.NOTICE]


def log_cautions(cautions: Sequence[Caution]) -> None:
    """Log the notices as information, and after them the warnings."""
    for notice in notices_in(cautions):
        log.info("%s", notice.text)
    for warning in warnings_in(cautions):
        log.warning("%s", warning.text)


def merged(cautions: Iterable[Caution], marked: Collection[str] = ()) -> list[Caution]:
    """List each caution once, with the subjects that it was given for.

    The subjects in `marked` show their cautions themselves, so many of them are counted and not named.
    """
    return [replace(caution, subject=_in_brief(names, marked)) for caution, names in _subjects(cautions).items()]


def merged_over_runs(cautions: Iterable[Caution], n_runs: int) -> list[Caution]:
    """List each caution about single runs once, after the names of all those of the `n_runs` runs that have it."""
    return [
        replace(caution, subject="All runs" if 1 < len(names) == n_runs else ", ".join(names))
        for caution, names in _subjects(cautions).items()
    ]


def _subjects(cautions: Iterable[Caution]) -> dict[Caution, list[str]]:
    subjects: dict[Caution, dict[str, None]] = {}
    for caution in cautions:
        subjects.setdefault(replace(caution, subject=""), {})[caution.subject] = None
    return {caution: list(names) for caution, names in subjects.items()}


def _in_brief(subjects: list[str], marked: Collection[str]) -> str:
    if len(subjects) > _MOST_NAMED and all(subject in marked for subject in subjects):
        return f"{len(subjects)} results (marked in the report and in their sidecars)"
    return "; ".join(filter(None, subjects))
