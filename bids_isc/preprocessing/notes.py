"""Turning the notes on single runs into the warnings of a job."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable


def by_note(notes: Iterable[tuple[str, str]], n_runs: int) -> list[str]:
    """Give each note once, after the names of all the runs that have it. `notes` pairs a run's name with a note."""
    names: dict[str, dict[str, None]] = defaultdict(dict)
    for name, note in notes:
        names[note][name] = None
    return [f"{'All runs' if 1 < len(runs) == n_runs else ', '.join(runs)}: {note}" for note, runs in names.items()]
