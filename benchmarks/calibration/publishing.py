"""Turn measured rates into the manual's tables and the figures that warnings quote."""

import json
import re
from pathlib import Path

from bids_isc.stats.calibration import RATES_FILE
from calibration.rates import Rate, Rates
from calibration.simulation import Row, Suite

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"


def table(suite: Suite, nulls: list[list[Rates]], others: list[Rates]) -> str:
    """The suite's table in Markdown: a column per test, a row per setting, then the summaries."""

    def line(label: str, rates: list[Rate | None], digits: int = 3, judged: bool = False) -> list[str]:
        texts = ["" if rate is None else f"{rate.value:.{digits}f}" for rate in rates]
        marked = [
            f"**{t}**" if judged and r is not None and r.too_high else t for t, r in zip(texts, rates, strict=True)
        ]
        return [f"| {' | '.join([label, *marked])} |"] if any(texts) else []

    lines = [f"### {suite.title}", "", f"| | {' | '.join(_heading(row, suite) for row in suite.rows)} |"]
    lines.append("|---" * (1 + len(suite.rows)) + "|")
    for setting, rates in zip(suite.settings, nulls, strict=True):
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


def _heading(row: Row, suite: Suite) -> str:
    alone = sum(other.test == row.test for other in suite.rows) == 1
    return f"`{row.test}`" if alone else f"`{row.test}` {row.variant}"


def failures(suite: Suite, nulls: list[list[Rates]]) -> dict[str, dict[str, list[dict]]]:
    """Where each test had an inflated false-positive rate, in the form that `bids_isc.stats.calibration` reads."""
    failed: dict[str, dict[str, list[dict]]] = {}
    for column, row in enumerate(suite.rows):
        worst: dict[tuple, dict] = {}
        for setting, rates in zip(suite.settings, nulls, strict=True):
            circumstances = sorted(suite.circumstances(setting))
            for measure in ("0.05", "familywise"):
                rate, key = rates[column][measure], (measure, *circumstances)
                if rate.too_high and rate.value > worst.get(key, {"rate": 0})["rate"]:
                    worst[key] = {"measure": measure, "rate": round(float(rate.value), 3), "setting": setting.name}
                    worst[key]["circumstances"] = circumstances
        failed.setdefault(row.test, {})[row.variant] = list(worst.values())
    return failed


def publish(suite: Suite, text: str, failed: dict) -> None:
    """Put a suite's table into the manual, in place of its last one, and its failures into the package."""
    start, end = f"<!-- calibration: {suite.name} -->", f"<!-- end: {suite.name} -->"
    page = PAGE.read_text(encoding="utf-8")
    if start not in page:
        page += f"\n{start}\n{end}\n"
    page = re.sub(f"{start}.*?{end}", lambda _: f"{start}\n{text}\n{end}", page, flags=re.DOTALL)
    PAGE.write_text(page, encoding="utf-8")
    rates = json.loads(RATES_FILE.read_text(encoding="utf-8")) | {suite.name: failed}
    RATES_FILE.write_text(json.dumps(rates, indent=1) + "\n", encoding="utf-8")
