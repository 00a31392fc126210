"""Temporary folders that are removed afterwards, even those that a killed job left behind."""

from __future__ import annotations

import fcntl
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = ".bids-isc-"
_LOCK = "bids-isc.lock"
_LONGEST_JOB_SECONDS = 14 * 24 * 3600


@contextmanager
def temporary_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder in `parent`, locked while in use so that other jobs can tell it from an abandoned one."""
    parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned(parent)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    try:
        with (folder / f"{_LOCK}.new").open("w") as lock:
            # Where the file system has no locks, the lock file never gets its name and no one clears the folder.
            with suppress(OSError):
                lock.write(_machine())
                lock.flush()
                fcntl.flock(lock, fcntl.LOCK_EX)
                Path(lock.name).rename(folder / _LOCK)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned(parent: Path) -> None:
    """Remove the temporary folders in `parent` whose job no longer holds their lock."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError), (folder / _LOCK).open("r+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Some cluster file systems keep locks per node, so a free lock proves nothing about another's job.
            if lock.read() == _machine() or time.time() - Path(lock.name).stat().st_mtime > _LONGEST_JOB_SECONDS:
                shutil.rmtree(folder)


def _machine() -> str:
    """Name the running kernel, which containers on one machine share."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return socket.gethostname()
