"""The ``bids-isc-simulate`` command."""

from __future__ import annotations

import argparse
import inspect
import shlex
import sys
from collections.abc import Sequence
from typing import NoReturn

from bids_isc.simulator.simulated_files import simulate
from bids_isc.simulator.simulated_study import EXTRAS, TASKS

_BAD_USAGE = 64
_CANNOT_CREATE = 73


class _SimulatorParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_USAGE, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _SimulatorParser(
        prog="bids-isc-simulate",
        description="Write a simulated story-listening study: a raw BIDS dataset, fMRIPrep-like output under "
        "derivatives/, and an atlas and the planted truth under code/.",
    )
    parser.add_argument("out_dir", metavar="OUT_DIR", help="A new or empty folder, or an earlier simulation.")
    for name, kind, metavar, meaning in [
        ("participants", int, "N", "The number of participants, who alternate between two groups."),
        ("volumes", int, "N", "The number of volumes in each run."),
        ("voxel_size", float, "MM", "The length of a voxel's edge."),
        ("signal", float, "X", "The strength of the shared responses. With 0, the data are noise alone."),
        ("random_seed", int, "N", "The seed of all random numbers."),
    ]:
        flags = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        default = inspect.signature(simulate).parameters[name].default
        parser.add_argument(*flags, type=kind, metavar=metavar, default=default, help=f"{meaning} Default: {default}.")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS, help="The conditions. Default: both.")
    parser.add_argument(
        "--plant", nargs="+", choices=EXTRAS, default=(), help="Further effects to plant. Default: none."
    )
    parser.add_argument(
        "--visits", action="store_true", help="Make it a crossover, with a drug at one visit and placebo at the other."
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = _parser()
    options = vars(parser.parse_args(argv))
    try:
        root = simulate(**options)
    except ValueError as error:
        parser.error(str(error))
    except OSError as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        return _CANNOT_CREATE
    analyse = f"bids-isc {shlex.quote(str(root))} {shlex.quote(str(root / 'derivatives' / 'bids-isc'))}"
    print(f"Wrote simulated data to {root}. To analyse them:")
    conditions = (
        f" --task-id {options['tasks'][0]} --split-by drug --contrast active placebo" if options["visits"] else ""
    )
    print(f"  {analyse} participant --trial-type story\n  {analyse} group{conditions}")
    return 0
