"""Measure every test's false-positive rate, family-wise rate and power on simulated data.

A full run rewrites the tables in docs/choosing-a-test.md and the rates that the package's warnings quote.
To add tests, write a module ``calibration_<subject>.py`` with ``DESIGNS``; see `calibration_model`.
"""

import argparse
import importlib
import importlib.util
import json
import math
import re
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from calibration_model import Design, Row, Setting
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from bids_isc.inference.cautions import RATES_FILE

LIMIT = 0.06
"""The highest rate that passes for 0.05."""
PEER_MAPS = 40
PAGE = Path(__file__).parents[1] / "docs" / "choosing-a-test.md"


@dataclass(frozen=True)
class Rate:
    """A share of rejections, and the sampling error that it is allowed: standard errors over independent maps."""

    value: float
    error: float

    @classmethod
    def of(cls, p: np.ndarray, level: float, n_errors: int = 2) -> "Rate":
        """From p-values (maps, locations); NaN is no test."""
        hits, tests = (p <= level * (1 + 1e-9)).sum(axis=1), (~np.isnan(p)).sum(axis=1)
        value = hits.sum() / tests.sum()
        return cls(value, n_errors * np.sqrt(np.square(hits - value * tests).sum()) / tests.sum())

    @property
    def too_high(self) -> bool:
        """Whether it passes `LIMIT` by more than sampling error."""
        return bool(self.value - self.error > LIMIT)


Rates = dict[str, Rate]


def all_designs() -> list[Design]:
    """The designs of every ``calibration_*.py`` beside this file, those of ISC itself first."""
    names = sorted(
        (path.stem for path in Path(__file__).parent.glob("calibration_*.py")),
        key=lambda name: (name != "calibration_isc", name),
    )
    return [design for name in names for design in getattr(importlib.import_module(name), "DESIGNS", ())]


def _simulate(design: Design, setting: Setting, effect: bool, runs: list[tuple[Callable, int]]) -> list[list]:
    """Give each function its number of maps; all see the same ones."""
    results: list[list] = [[] for _ in runs]
    for index in range(max(count for _, count in runs)):
        generator = np.random.default_rng([zlib.crc32(f"{design.name} {setting.name}".encode()), effect, index])
        sample = design.simulate(setting, generator, effect)
        for found, (run, count) in zip(results, runs, strict=True):
            if index < count:
                found.append(run(sample, index))
    return results


def _field(results: list, name: str) -> np.ndarray:
    return np.array([getattr(result, name) for result in results])


def null_rates(design: Design, setting: Setting, effort: float = 1) -> list[Rates]:
    """For each row, how often it rejects where there is no effect: at three levels, and family-wise at 0.05."""
    runs = [(row.run, math.ceil(row.n_maps * setting.effort * effort)) for row in design.rows]
    rates = []
    for results in _simulate(design, setting, False, runs):
        p, p_fwe = _field(results, "p"), _field(results, "p_fwe")
        if setting.n_judged is not None:
            p = p[:, -setting.n_judged :]
        familywise = Rate.of(np.fmin.reduce(p_fwe, axis=1, keepdims=True), 0.05, n_errors=3)
        rates.append({str(level): Rate.of(p, level) for level in (0.05, 0.01, 0.001)} | {"familywise": familywise})
    return rates


def effect_rates(design: Design, effort: float = 1) -> list[Rates]:
    """For each row, its power in the first setting, and how often its interval holds the mean effect."""
    runs = [(row.run, math.ceil(min(100, row.n_maps) * effort)) for row in design.rows]
    rates = []
    for results in _simulate(design, design.settings[0], True, runs):
        rates.append({"power": Rate.of(_field(results, "p"), 0.05)})
        truth, low, high = np.nanmean(_field(results, "effect")), _field(results, "ci_low"), _field(results, "ci_high")
        if not np.isnan(low).all():
            rates[-1]["coverage"] = Rate.of(np.where(np.isnan(low), np.nan, (truth < low) | (truth > high)), 0)
    return rates


def peer_rates(design: Design, effort: float = 1) -> list[Rates]:
    """For each row that BrainIAK has too, its rates and power in the first setting. Nothing if it is not installed."""
    rates: list[Rates] = [{} for _ in design.rows]
    if importlib.util.find_spec("brainiak") is None:
        return rates
    for found, row in zip(rates, design.rows, strict=True):
        if row.peer is not None:
            (null,) = _simulate(design, design.settings[0], False, [(row.peer, math.ceil(PEER_MAPS * effort))])
            (effect,) = _simulate(design, design.settings[0], True, [(row.peer, math.ceil(PEER_MAPS / 4 * effort))])
            found["peer 0.05"], found["peer 0.01"] = (Rate.of(np.array(null), level) for level in (0.05, 0.01))
            found["peer power"] = Rate.of(np.array(effect), 0.05)
    return rates


def _timed(function: Callable, *arguments: object) -> tuple[list[Rates], float]:
    start = time.process_time()
    with threadpool_limits(1):
        return function(*arguments), time.process_time() - start


def table(design: Design, nulls: list[list[Rates]], others: list[Rates]) -> str:
    """The design's table in Markdown: a column per test, a row per setting, then the summaries."""

    def line(label: str, rates: list[Rate | None], digits: int = 3, judged: bool = False) -> list[str]:
        texts = ["" if rate is None else f"{rate.value:.{digits}f}" for rate in rates]
        marked = [
            f"**{t}**" if judged and r is not None and r.too_high else t for t, r in zip(texts, rates, strict=True)
        ]
        return [f"| {' | '.join([label, *marked])} |"] if any(texts) else []

    lines = [f"### {design.title}", "", f"| | {' | '.join(_heading(row, design) for row in design.rows)} |"]
    lines.append("|---" * (1 + len(design.rows)) + "|")
    for setting, rates in zip(design.settings, nulls, strict=True):
        lines += line(f"At 0.05: {setting.name}", [one["0.05"] for one in rates], judged=True)
    for measure, label, digits in (("0.01", "At 0.01", 3), ("0.001", "At 0.001", 4), ("familywise", "Family-wise", 2)):
        highest = [max((one[measure] for one in column), key=_least) for column in zip(*nulls, strict=True)]
        lines += line(f"{label}: baseline", [one[measure] for one in nulls[0]], digits, measure == "familywise")
        lines += line(f"{label}: worst setting", list(highest), digits, measure == "familywise")
    lines += line("Power", [one.get("power") for one in others], 2)
    lines += line("Coverage of the 95% interval", [one.get("coverage") for one in others], 2)
    lines += line("BrainIAK at 0.05", [one.get("peer 0.05") for one in others], judged=True)
    lines += line("BrainIAK at 0.01", [one.get("peer 0.01") for one in others])
    lines += line("BrainIAK's power", [one.get("peer power") for one in others], 2)
    return "\n".join(lines)


def _least(rate: Rate) -> float:
    """The worst setting is the one whose rate is most surely high, not the one with the most sampling error."""
    return rate.value - rate.error


def _heading(row: Row, design: Design) -> str:
    alone = sum(other.test == row.test for other in design.rows) == 1
    return f"`{row.test}`" if alone else f"`{row.test}` {row.variant}"


def failures(design: Design, nulls: list[list[Rates]]) -> dict[str, dict[str, list[dict]]]:
    """Where each test rejected too often, in the form that `bids_isc.inference.cautions` reads."""
    found: dict[str, dict[str, list[dict]]] = {}
    for column, row in enumerate(design.rows):
        worst: dict[tuple, dict] = {}
        for setting, rates in zip(design.settings, nulls, strict=True):
            circumstances = sorted(design.circumstances(setting))
            for measure in ("0.05", "familywise"):
                rate, key = rates[column][measure], (measure, *circumstances)
                if rate.too_high and rate.value > worst.get(key, {"rate": 0})["rate"]:
                    worst[key] = {"measure": measure, "rate": round(float(rate.value), 3), "setting": setting.name}
                    worst[key]["circumstances"] = circumstances
        found.setdefault(row.test, {})[row.variant] = list(worst.values())
    return found


def publish(design: Design, text: str, found: dict) -> None:
    """Put a design's table into the manual, in place of its last one, and its failures into the package."""
    start, end = f"<!-- calibration: {design.name} -->", f"<!-- end: {design.name} -->"
    page = PAGE.read_text(encoding="utf-8")
    if start not in page:
        page += f"\n{start}\n{end}\n"
    page = re.sub(f"{start}.*?{end}", lambda _: f"{start}\n{text}\n{end}", page, flags=re.DOTALL)
    PAGE.write_text(page, encoding="utf-8")
    rates = json.loads(RATES_FILE.read_text(encoding="utf-8")) | {design.name: found}
    RATES_FILE.write_text(json.dumps(rates, indent=1) + "\n", encoding="utf-8")


def main() -> None:
    designs = {design.name: design for design in all_designs()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--design", nargs="+", choices=designs, default=list(designs), help="default: all")
    parser.add_argument(
        "--effort", type=float, default=1, help="share of the maps; below 1, the result is only printed"
    )
    parser.add_argument("--nprocs", type=int, default=-1, help="processes (default: all cores)")
    options = parser.parse_args()
    for design in map(designs.get, options.design):
        jobs = [(peer_rates, design), (effect_rates, design), *((null_rates, design, one) for one in design.settings)]
        done = Parallel(options.nprocs)(delayed(_timed)(*job, options.effort) for job in jobs)
        (peers, effects, *nulls), seconds = zip(*done, strict=True)
        text = table(design, nulls, [a | b for a, b in zip(peers, effects, strict=True)])
        print(f"{text}\n\n{sum(seconds):.0f} s of CPU time\n", flush=True)
        if options.effort >= 1:
            publish(design, text, failures(design, nulls))


if __name__ == "__main__":
    main()
