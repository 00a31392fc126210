"""What the job was granted, and what it needs."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from bids_isc.errors import CannotWrite

MB = 2**20
FLOAT_BYTES = 4
"""The size of a float32, in which all series are held."""
RESERVE = 450 * MB
"""Memory set aside for the interpreter, the libraries, compiled code and drawing a report."""


def granted_cores(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """Give the fewest of the cores that CPU affinity, a cgroup's quota and SLURM allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += _numbers(environment.get("SLURM_CPUS_PER_TASK", ""))
    for folder in _cgroups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            quota = _numbers(" ".join(_read(folder / name) for name in names))
            if len(quota) == 2:
                limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def granted_memory(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """Give the least, in bytes, of the machine's memory and the limits of cgroups and SLURM."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [size * MB for size in _numbers(environment.get("SLURM_MEM_PER_NODE", ""))]
    cores = _numbers(environment.get("SLURM_CPUS_PER_TASK") or environment.get("SLURM_CPUS_ON_NODE", "")) or [1]
    limits += [size * MB * cores[0] for size in _numbers(environment.get("SLURM_MEM_PER_CPU", ""))]
    for folder in _cgroups(root, "memory"):
        limits += _numbers(_read(folder / "memory.max")) + _numbers(_read(folder / "memory.limit_in_bytes"))
    return min(limits)


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and its ancestors, in both versions of the hierarchy."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group_path = Path(name.lstrip("/"))
            for folder in (group_path, *group_path.parents):
                yield root / "sys/fs/cgroup" / (controller if controllers else "") / folder


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(text: str) -> list[int]:
    """Give the positive whole numbers in a text; 'max', -1 and 0 all mean no limit."""
    return [int(word) for word in text.split() if word.isdigit() and int(word)]


def free_bytes(folder: Path) -> int:
    """Give the free space on the disk of a folder, which need not exist yet."""
    return shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free


def check_room(folder: Path, size: int, purpose: str) -> None:
    """Refuse to start on what the folder's disk cannot hold."""
    free = free_bytes(folder)
    if free < size:
        raise CannotWrite(
            f"{folder}: {amount(size)} are needed for {purpose}, and only {amount(free)} are free. "
            "Free some space, or choose a folder on a larger disk (--work-dir for scratch files)."
        )


def amount(size: float) -> str:
    """Spell a number of bytes as people read it."""
    return f"{size / 2**30:.1f} GB" if size >= 2**30 else f"{math.ceil(size / MB)} MB"
