"""Offer only the remedies that work: each is tried on the settings before an error names it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from bids_isc.errors import AppError, Choice, Problems, Refusal, Remedy

if TYPE_CHECKING:
    from bids_isc.settings import Settings

_MOST_FURTHER_CHANGES = 3
_MOST_COMBINED = 2

Check = Callable[["Settings"], list[AppError]]
"""Finds the errors of settings that are sound in themselves, as planning does."""


def raise_with_remedies(errors: Sequence[AppError], settings: Settings, check: Check | None = None) -> None:
    """Raise the errors together, if there are any.

    A refusal keeps the remedies that remove it and bring no new error, so that no advice can lead in a circle. Where
    no remedy does that alone, it is combined with those of the errors that it brings.
    """
    trial = _Trial(settings, check, {_reason(error) for error in errors})
    problems = Problems()
    for error in errors:
        problems.add(Refusal(error.reason, *trial.working(error)) if isinstance(error, Refusal) else error)
    problems.raise_any()


def _reason(error: AppError) -> str:
    return error.reason if isinstance(error, Refusal) else str(error)


@dataclass(frozen=True)
class _Trial:
    """Tries remedies on some settings, whose errors have the `known` reasons."""

    settings: Settings
    check: Check | None
    known: set[str]
    _errors: dict[frozenset, list[AppError]] = field(default_factory=dict)

    def working(self, refusal: Refusal) -> list[Remedy]:
        """Give the remedies that work alone or, if there are none, a few that work together with others."""
        remedies = list({frozenset(remedy.items()): remedy for remedy in refusal.remedies}.values())
        tolerated = self.known - {refusal.reason}
        if alone := [remedy for remedy in remedies if self._completed(remedy, tolerated, 0)]:
            return alone
        combined = (self._completed(remedy, tolerated, _MOST_FURTHER_CHANGES) for remedy in remedies)
        if together := list(itertools.islice(filter(None, combined), _MOST_COMBINED)):
            return together
        # The data may have faults of their own, which this refusal hid and which no option is to blame for.
        return [remedy for remedy in remedies if self._leaves_no_refusal(remedy, tolerated)]

    def _leaves_no_refusal(self, remedy: Remedy, tolerated: set[str]) -> bool:
        return all(error.reason in tolerated for error in self._errors_with(remedy) if isinstance(error, Refusal))

    def _completed(self, remedy: Remedy, tolerated: set[str], n_further: int) -> Remedy | None:
        """Add up to `n_further` changes to a remedy, until it leaves only tolerated errors. None if that fails."""
        error = next((error for error in self._errors_with(remedy) if _reason(error) not in tolerated), None)
        if error is None:
            return remedy
        for further in error.remedies if n_further and isinstance(error, Refusal) else ():
            if further.keys() & remedy.keys():
                continue
            if completed := self._completed({**remedy, **further}, tolerated, n_further - 1):
                return completed
        return None

    def _errors_with(self, remedy: Remedy) -> list[AppError]:
        key = frozenset(remedy.items())
        if key not in self._errors:
            changed = self.settings.changing(remedy)
            errors: list[AppError] = list(changed.errors())
            # A value that the user has yet to choose can be held against the other options, but not planned with.
            if self.check and not errors and not any(isinstance(value, Choice) for value in remedy.values()):
                errors = self.check(changed)
            self._errors[key] = errors
        return self._errors[key]
