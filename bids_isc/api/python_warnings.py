"""Turn cautions into Python's warnings, which point at the caller's own line."""

import inspect
import warnings
from collections.abc import Iterable

from bids_isc.cautions import Caution


def warn(message: str) -> None:
    """Warn at the first line outside this package, however deep inside it the cause was found."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bids_isc."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def warn_of(cautions: Iterable[Caution]) -> None:
    """Turn cautions into Python's warnings."""
    for caution in cautions:
        warn(caution.text)
