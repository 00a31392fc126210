"""A bar on a terminal, plain lines in a log."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 15


def track(results: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Pass results through, showing how many have come."""
    return _bar(results, total, label) if sys.stderr.isatty() else _lines(results, total, label)


def _bar(results: Iterable[T], total: int, label: str) -> Iterator[T]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        yield from bar.track(results, total=total, description=label)


def _lines(results: Iterable[T], total: int, label: str) -> Iterator[T]:
    start = last = time.monotonic()
    for done, result in enumerate(results, 1):
        now = time.monotonic()
        if done == total or now - last > _SECONDS_BETWEEN_LINES:
            log_progress(label, done, total, now - start)
            last = now
        yield result


def log_progress(label: str, done: int, total: int, seconds: float) -> None:
    """Log how much is done after this many seconds, and how long the rest will take at that pace."""
    left = f", about {duration(seconds * (total - done) / done)} left" if done < total else ""
    log.info("%s: %d of %d (%s%s)", label, done, total, duration(seconds), left)


def duration(seconds: float) -> str:
    """Give a time as people read it."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
