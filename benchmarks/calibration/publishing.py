"""Turn measured rates into the manual's tables and the figures that warnings quote."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from bids_isc.inference.calibration import RATES_FILE
from calibration.rates import Rate, Rates
from calibration.simulation import DEFAULT, Row, Suite

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"


Cells = dict[str, dict[str, str]]
"""The texts of a table, by the label of their line and the heading of their column."""

_LABELS = {"0.05": "At 0.05", "familywise": "Family-wise", "false discoveries": "False discovery rate"}


def cells(suite: Suite, headings: list[str], nulls: list[list[Rates]], others: list[Rates]) -> Cells:
    """Write out the rates of the columns with these headings: a line per setting, and then the summaries."""
    lines: Cells = {}

    def add(label: str, rates: Sequence[Rate | None], digits: int = 3, judged: bool = False) -> None:
        lines[label] = {}
        for heading, rate in zip(headings, rates, strict=True):
            text = "" if rate is None else f"{rate.value:.{digits}f}"
            lines[label][heading] = f"**{text}**" if judged and rate is not None and rate.too_high else text

    for measure in ("0.05", *suite.by_setting):
        for setting, rates in zip(suite.settings, nulls, strict=True):
            add(f"{_LABELS[measure]}: {setting.name}", [one[measure] for one in rates], judged=True)
    summaries = [(str(level), f"At {level}", 3 if level >= 0.01 else 4) for level in suite.levels]
    if not suite.by_setting:
        summaries.append(("familywise", _LABELS["familywise"], 2))
    for measure, label, digits in summaries:
        highest = [max((one[measure] for one in column), key=_least) for column in zip(*nulls, strict=True)]
        add(f"{label}: baseline", [one[measure] for one in nulls[0]], digits, measure == "familywise")
        add(f"{label}: worst setting", highest, digits, measure == "familywise")
    add("Power", [one.get("power") for one in others], 2)
    add("Coverage of the 95% interval", [one.get("coverage") for one in others], 2)
    add("BrainIAK at 0.05", [one.get("peer 0.05") for one in others], judged=True)
    add("BrainIAK at 0.01", [one.get("peer 0.01") for one in others])
    add("BrainIAK's power", [one.get("peer power") for one in others], 2)
    return lines


def published_cells(suite: Suite) -> Cells:
    """Read a suite's table back from the manual."""
    block = re.search(f"{_start(suite)}(.*?){_end(suite)}", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    if block is None:
        return {}
    lines = [line for line in block[1].splitlines() if line.startswith("| ")]
    (_, *headings), *body = ([text.strip() for text in line.split("|")[1:-1]] for line in lines)
    return {label: dict(zip(headings, texts, strict=True)) for label, *texts in body}


def table(suite: Suite, measured: Cells, earlier: Cells) -> str:
    """Lay out the suite's table in Markdown. Columns that were not measured keep their earlier texts."""
    headings = [heading_of(row, suite) for row in suite.rows]
    lines = [f"### {suite.title}", "", f"| | {' | '.join(headings)} |", "|---" * (1 + len(headings)) + "|"]
    for label, by_heading in measured.items():
        known = earlier.get(label, {}) | by_heading
        texts = [known.get(heading, "") for heading in headings]
        if any(texts):
            lines.append(f"| {' | '.join([label, *texts])} |")
    return "\n".join(lines)


def _least(rate: Rate) -> tuple[float, float]:
    """Rank settings by how surely their rate is high, and not by their sampling error."""
    return max(rate.value - rate.error, 0), rate.value


def heading_of(row: Row, suite: Suite) -> str:
    """Name a row's column by its test and, if another row has the same test, by its variant."""
    if row.heading:
        return row.heading
    name = "Default" if row.test == DEFAULT else f"`{row.test}`"
    alone = sum(other.test == row.test for other in suite.rows) == 1
    return name if alone else f"{name} {row.variant}"


def _start(suite: Suite) -> str:
    return f"<!-- calibration: {suite.name} -->"


def _end(suite: Suite) -> str:
    return f"<!-- end: {suite.name} -->"


def failures(suite: Suite, nulls: list[list[Rates]]) -> dict[str, dict[str, list[dict]]]:
    """Where each test had an inflated false-positive rate, in the form that `bids_isc.inference.calibration` reads."""
    failed: dict[str, dict[str, list[dict]]] = {}
    for column, row in enumerate(suite.rows):
        worst: dict[tuple, dict] = {}
        for setting, rates in zip(suite.settings, nulls, strict=True):
            circumstances = sorted(suite.circumstances(setting))
            for measure in ("0.05", "familywise"):
                rate = rates[column][measure]
                key = (measure, *circumstances)
                if rate.too_high and rate.value > worst.get(key, {"rate": 0})["rate"]:
                    worst[key] = {"measure": measure, "rate": round(float(rate.value), 3), "setting": setting.name}
                    worst[key]["circumstances"] = circumstances
        failed.setdefault(row.test, {})[row.variant] = list(worst.values())
    return failed


def publish(suite: Suite, text: str, failed: dict) -> None:
    """Put a suite's table into the manual, in place of its last one, and its failures into the package."""
    start = _start(suite)
    end = _end(suite)
    page = PAGE.read_text(encoding="utf-8")
    if start not in page:
        page += f"\n{start}\n{end}\n"
    page = re.sub(f"{start}.*?{end}", lambda _: f"{start}\n{text}\n{end}", page, flags=re.DOTALL)
    PAGE.write_text(page, encoding="utf-8")
    rates = json.loads(RATES_FILE.read_text(encoding="utf-8"))
    earlier = rates.get(suite.name, {})
    rates[suite.name] = {}
    for row in suite.rows:
        known = earlier.get(row.test, {}) | failed.get(row.test, {})
        if row.variant in known:
            rates[suite.name].setdefault(row.test, {})[row.variant] = known[row.variant]
    RATES_FILE.write_text(json.dumps(rates, indent=1) + "\n", encoding="utf-8")
