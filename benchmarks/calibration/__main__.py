"""Measure the false-positive rates of some or all suites of tests, and publish them."""

import argparse
import importlib
import pkgutil
import time
from collections.abc import Callable
from dataclasses import replace

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import calibration
from calibration.publishing import cells, failures, heading_of, merged, publish, table
from calibration.rates import Rates, effect_rates, fingerprints, null_rates, peer_rates
from calibration.simulation import Suite


def all_suites() -> list[Suite]:
    """Gather the suites of every module in this folder."""
    names = [module.name for module in pkgutil.iter_modules(calibration.__path__) if module.name != "__main__"]
    modules = [importlib.import_module(f"calibration.{name}") for name in names]
    return [suite for module in modules for suite in getattr(module, "SUITES", ())]


def _timed(function: Callable, *arguments: object) -> tuple[list[Rates], float]:
    start = time.process_time()
    with threadpool_limits(1):
        return function(*arguments), time.process_time() - start


def main() -> None:
    suites = {suite.name: suite for suite in all_suites()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", nargs="+", choices=suites, default=list(suites), help="default: all")
    parser.add_argument("--test", nargs="+", help="measure only these tests' columns, and keep the others as they are")
    parser.add_argument(
        "--effort", type=float, default=1, help="share of the maps; below 1, the result is only printed"
    )
    parser.add_argument("--nprocs", type=int, default=-1, help="processes (default: all cores)")
    options = parser.parse_args()
    for suite in map(suites.get, options.suite):
        rows = tuple(row for row in suite.rows if options.test is None or row.test in options.test)
        if not rows:
            continue
        chosen = replace(suite, rows=rows)
        jobs = [(peer_rates, chosen), (effect_rates, chosen), *((null_rates, chosen, one) for one in suite.settings)]
        done = Parallel(options.nprocs)(delayed(_timed)(*job, options.effort) for job in jobs)
        (peers, effects, *nulls), seconds = zip(*done, strict=True)
        others = [a | b for a, b in zip(peers, effects, strict=True)]
        headings = [heading_of(row, suite) for row in rows]
        lines = merged(suite, cells(chosen, headings, nulls, others))
        print(f"{table(suite, lines)}\n\n{sum(seconds):.0f} s of CPU time\n", flush=True)
        if options.effort >= 1:
            publish(suite, lines, failures(chosen, nulls), dict(zip(headings, fingerprints(chosen), strict=True)))


if __name__ == "__main__":
    main()
