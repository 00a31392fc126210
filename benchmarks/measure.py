"""Wall time, CPU time and peak memory of whole commands."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    cpu_seconds: float


# The kernel counts a parent's memory at the fork towards the child's peak, so a small process starts the command.
_PEAK = "import os, sys; _, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0); "
_PEAK += "open(sys.argv[1], 'w').write(f'{usage.ru_maxrss} {usage.ru_utime + usage.ru_stime}'); "
_PEAK += "sys.exit(status != 0)"


def python(*words):
    """Run Python in a new process."""
    with tempfile.NamedTemporaryFile("r") as peak:
        command = [sys.executable, "-S", "-c", _PEAK, peak.name, sys.executable, *map(os.fspath, words)]
        start = time.perf_counter()
        finished = subprocess.run(command, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        if finished.returncode:
            raise RuntimeError(finished.stderr)
        size, cpu_seconds = map(float, peak.read().split())
        return Cost(seconds, size / (2**20 if sys.platform == "darwin" else 2**10), cpu_seconds)


def bids_isc(*words):
    """Run the command in a new process."""
    return python("-m", "bids_isc", *words)


def print_table(header, rows):
    """As Markdown, ready for the docs."""
    print("\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), end="\n\n", flush=True)


def verdict(ratio, target):
    """Give the cell that holds a ratio against the most that it should be."""
    return f"at most {target:g}: {'met' if ratio <= target else 'MISSED'}"
