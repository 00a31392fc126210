"""The numbers behind each chart, as a table with a description of every column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bids_isc.reporting import parts
from bids_isc.reporting.html.connectome import strongest_edges


class ChartColumn(NamedTuple):
    """A column's description and its values."""

    description: str
    values: Sequence[Any] | np.ndarray


def chart_table(part: parts.Part) -> dict[str, ChartColumn]:
    """Return the named columns behind a figure. A map has none, since its values are an image among the results."""
    match part:
        case parts.Curves():
            return _curves(part)
        case parts.Dots():
            return _dots(part)
        case parts.Scatter():
            return _scatter(part)
        case parts.Histograms():
            return _histograms(part)
        case parts.Matrices():
            return _matrices(part)
        case parts.Connectome():
            return _edges(part)
    return {}


def _curves(part: parts.Curves) -> dict[str, ChartColumn]:
    headings = []
    names = []
    curves = []
    for heading, panel in part.panels.items():
        for place, curve in enumerate(panel, 1):
            headings.append(heading)
            names.append(curve.name or curve.label or f"line {place}")
            curves.append(curve)
    points = len(part.x)
    table = {}
    if any(headings):
        table["panel"] = ChartColumn("The heading of the panel.", _repeated(headings, points))
    table["line"] = ChartColumn("The line that the point belongs to.", _repeated(names, points))
    table["x"] = ChartColumn(_axis("horizontal", part.x_label), np.tile(part.x, len(curves)))
    table["y"] = ChartColumn(_axis("vertical", part.y_label), _joined([curve.y for curve in curves]))
    if any(curve.band is not None for curve in curves):
        bands = [(np.full(points, np.nan),) * 2 if curve.band is None else curve.band for curve in curves]
        table["low"] = ChartColumn("The lower edge of the band around the line.", _joined([band[0] for band in bands]))
        table["high"] = ChartColumn("The upper edge of the band around the line.", _joined([band[1] for band in bands]))
    if any(curve.highlighted for curve in curves):
        table["highlighted"] = _highlighted(np.repeat([curve.highlighted for curve in curves], points))
    return table


def _dots(part: parts.Dots) -> dict[str, ChartColumn]:
    names: list[str] = []
    labels: list[Any] = []
    for name, values in part.series.items():
        names.extend([name] * len(values))
        labels.extend(part.labels if len(part.labels) == len(values) else range(1, len(values) + 1))
    table = {}
    if any(names):
        table["series"] = ChartColumn("The series that the dot belongs to.", names)
    table["label"] = ChartColumn("What the dot stands for, or its number within the series.", labels)
    table["y"] = ChartColumn(_axis("vertical", part.y_label), _joined(list(part.series.values())))
    if part.intervals and not part.strips:
        ends = [part.intervals.get(name, (np.full(len(values), np.nan),) * 2) for name, values in part.series.items()]
        table["low"] = ChartColumn("The lower end of the dot's interval.", _joined([low for low, _ in ends]))
        table["high"] = ChartColumn("The upper end of the dot's interval.", _joined([high for _, high in ends]))
    if len(part.highlighted):
        marks = [np.isin(np.arange(len(values)), part.highlighted) for values in part.series.values()]
        table["highlighted"] = _highlighted(_joined(marks))
    return table


def _scatter(part: parts.Scatter) -> dict[str, ChartColumn]:
    table = {}
    if len(part.labels):
        table["label"] = ChartColumn("What the point stands for.", part.labels)
    if len(part.groups):
        table["group"] = ChartColumn("The group that sets the point's colour.", part.groups)
    table["x"] = ChartColumn(_axis("horizontal", part.x_label), part.x)
    table["y"] = ChartColumn(_axis("vertical", part.y_label), part.y)
    if len(part.highlighted):
        table["highlighted"] = _highlighted(np.isin(np.arange(len(part.x)), part.highlighted))
    return table


def _histograms(part: parts.Histograms) -> dict[str, ChartColumn]:
    quantity = f": {part.x_label}" if part.x_label else ""
    table = {
        "bin_start": ChartColumn(f"The lower edge of the bin{quantity}.", part.edges[:-1]),
        "bin_end": ChartColumn(f"The upper edge of the bin{quantity}.", part.edges[1:]),
    }
    for column, name, counts in (("observed", part.observed_name, part.observed), ("null", part.null_name, part.null)):
        if counts is not None:
            table[f"{column}_count"] = ChartColumn(f"The count in this bin: {name or column}.", counts)
            table[f"{column}_share"] = ChartColumn(
                f"That count's share of all, which is what is drawn: {name or column}.", counts / (counts.sum() or 1)
            )
    return table


def _matrices(part: parts.Matrices) -> dict[str, ChartColumn]:
    stacked = np.concatenate(list(part.matrices.values()))
    rows, columns = next(iter(part.matrices.values())).shape
    row_names = list(part.labels) or [str(row) for row in range(1, rows + 1)]
    column_names = list(part.column_labels)
    if not column_names:
        column_names = row_names if rows == columns else [str(column) for column in range(1, columns + 1)]
    table = {}
    if any(part.matrices):
        table["matrix"] = ChartColumn("The heading of the matrix.", _repeated(list(part.matrices), rows))
    table["row"] = ChartColumn(f"The row's name or number{_colon(part.y_label)}.", row_names * len(part.matrices))
    if len(part.networks):
        table["network"] = ChartColumn("The row's network or group.", list(part.networks) * len(part.matrices))
    for place, (name, values) in enumerate(zip(column_names, stacked.T, strict=True), 1):
        while not name or name in table:
            name = f"{name} ({place})".strip()
        table[name] = ChartColumn(f"The value in column {place}{_colon(part.label)}.", values)
    return table


def _edges(part: parts.Connectome) -> dict[str, ChartColumn]:
    edges = strongest_edges(part)[0][::-1]
    table = {}
    for end, regions in enumerate(edges.T, 1):
        names = [part.labels[region] for region in regions] if len(part.labels) else regions + 1
        table[f"region_{end}"] = ChartColumn("The name or number of the region at this end of the edge.", names)
        if len(part.networks):
            table[f"network_{end}"] = ChartColumn(
                "That region's network.", [part.networks[region] for region in regions]
            )
        for axis, positions in zip("xyz", part.coordinates[regions].T, strict=True):
            table[f"{axis}_{end}"] = ChartColumn(f"That region's {axis} coordinate in mm.", positions)
    table["value"] = ChartColumn(f"The edge's value{_colon(part.label)}.", part.matrix[tuple(edges.T)])
    return table


def _axis(direction: str, label: str) -> str:
    return f"The value on the {direction} axis{_colon(label)}."


def _colon(label: str) -> str:
    return f": {label}" if label else ""


def _highlighted(marks: np.ndarray) -> ChartColumn:
    return ChartColumn("1 where the figure marks this as needing attention, and otherwise 0.", marks)


def _repeated(texts: Sequence[str], times: int) -> list[str]:
    return [text for text in texts for _ in range(times)]


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(arrays) if arrays else np.empty(0)
