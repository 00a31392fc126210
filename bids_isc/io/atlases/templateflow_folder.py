"""Find files in TemplateFlow's folder, and download those that are not there."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_isc.errors import MissingInput
from bids_isc.io.runs.spaces import Space

_TIMEOUT_SECONDS = 5
_ERROR_PAGE_BYTES = 1024


def templateflow_home() -> Path:
    """Return the folder that TemplateFlow's client would use. The client is not asked, since it would write there."""
    if home := os.environ.get("TEMPLATEFLOW_HOME"):
        return Path(home).absolute()
    usual_cache = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual_cache)  # noqa: PTH111
    return Path(cache, "templateflow")


def template_of(space: Space) -> str:
    """Return TemplateFlow's name for a space. It has all densities of fsaverage under one."""
    return "fsaverage" if space.space.startswith("fsaverage") else space.space


def local_files(space: Space, pattern: str) -> list[Path]:
    """List a template's files that match a pattern, including the placeholders of those that were never fetched."""
    return sorted((templateflow_home() / f"tpl-{template_of(space)}").rglob(pattern))


def is_fetched(path: Path) -> bool:
    """Tell a real file from what TemplateFlow keeps in its place: an empty one, a broken link or a server's error."""
    size = path.stat().st_size if path.is_file() else 0
    if 0 < size < _ERROR_PAGE_BYTES:
        return b"<Error><Code>" not in path.read_bytes()
    return size > 0


def loose_entities(path: Path) -> dict[str, str]:
    """Return every key-value pair in a file's name, whether or not the whole is a BIDS name."""
    return dict(re.findall(r"([a-z]+)-([A-Za-z0-9+]+)", path.name))


def indexed_files(space: Space, **query: Any) -> list[Path]:
    """List the files that TemplateFlow's index has for a template. This needs no network, but creates the folder."""
    try:
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # It warns that the folder is new.
            return list(_client().ls(template_of(space), **query))
    except (OSError, ValueError) as error:
        raise MissingInput(
            f"TemplateFlow's folder {templateflow_home()} cannot be used ({error}). Set TEMPLATEFLOW_HOME to one that "
            "holds the files, or can be written to."
        ) from error


def download(space: Space, paths: Sequence[Path], **query: Any) -> None:
    """Fetch the indexed files `paths`, which `query` selects. The error says how to do so on another machine."""
    absent = [path for path in paths if not is_fetched(path)]
    try:
        _client().get(template_of(space), **query)
    except (OSError, RuntimeError) as error:  # the errors of a network are OSErrors too
        for path in absent:  # The client would take half a download for the whole file.
            with suppress(OSError):
                os.truncate(path, 0)
        keywords = ", ".join(f"{key}={value!r}" for key, value in query.items())
        raise MissingInput(
            f"{paths[0]} is not at hand, and could not be downloaded. On a machine with a network, and with "
            f'TEMPLATEFLOW_HOME set to {templateflow_home()}, run: python -c "import templateflow.api as tf; '
            f'tf.get({template_of(space)!r}, {keywords})"'
        ) from error


def _client() -> Any:
    from templateflow.client import TemplateFlowClient  # This creates the folder, which may fail.

    return TemplateFlowClient(templateflow_home(), timeout=_TIMEOUT_SECONDS)
