"""Curves, dots, scatter plots and histograms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from bids_isc.reporting import parts
from bids_isc.reporting.html.canvas import (
    LETTER_WIDTH,
    SHORT_LABEL,
    Drawing,
    add_legend,
    name_ticks,
    names_width,
    new_figure,
    tooltip,
    wrapped,
)
from bids_isc.reporting.html.colours import ALERT, GREY, INK, colours_of, series_colour
from bids_isc.reporting.html.markup import number, shortened

_HEIGHT = 2.0  # inches, of a chart with its axis labels
_PANEL_HEIGHT = 0.85  # of each of several panels
_Y_AXIS_WIDTH = 0.55  # inches that the y axis takes from the figure's width
_MAX_DOTS = 500  # more are drawn as a picture, without tooltips
_MAX_LINES = 200  # likewise for the grey lines of one panel, and for their points
_MAX_LINE_POINTS = 20_000
_MAX_NAMED = 6  # more highlighted lines or dots are named by their tooltips alone
_OPAQUE_LINES = 30  # more lines are drawn fainter, so that their density shows
_GOLDEN_RATIO = 0.618034
_REFERENCE: dict[str, Any] = {"color": "#8b94a3", "linewidth": 0.5, "linestyle": (0, (3, 3)), "zorder": 1}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def draw_curves(part: parts.Curves, width: float) -> Drawing:
    """Draw one panel per heading. A name keeps its colour across panels."""
    if not part.panels:
        return Drawing(None, ["No values."])
    curves = [curve for panel in part.panels.values() for curve in panel]
    colours = colours_of(curve.name for curve in curves if curve.name and not curve.highlighted)
    height = max(_HEIGHT, _PANEL_HEIGHT * len(part.panels) + 0.3)
    figure = new_figure(width, height)
    column = figure.subplots(len(part.panels), squeeze=False)[:, 0]
    for axes, (heading, panel) in zip(column, part.panels.items(), strict=True):
        _curve_panel(axes, part, panel, colours)
        axes.set_title(wrapped(heading, 0.8 * width))
        _round_ticks(axes, y_ticks=6 if len(column) == 1 else 4)
    for axes in column[:-1]:
        axes.set_xticks([])
        axes.spines["bottom"].set_visible(False)
    column[-1].set_xlabel(wrapped(part.x_label, width - _Y_AXIS_WIDTH))
    if len(column) == 1:
        column[0].set_ylabel(wrapped(part.y_label, height))
    else:
        figure.supylabel(wrapped(part.y_label, height), rotation=0 if len(part.y_label) <= SHORT_LABEL else 90)
    add_legend(figure, colours)
    return Drawing(figure)


def _curve_panel(axes: Axes, part: parts.Curves, curves: Sequence[parts.Curve], colours: Mapping[str, str]) -> None:
    gaps = np.searchsorted(part.x, part.breaks)

    def broken(values: np.ndarray) -> np.ndarray:
        return np.insert(_finite(values), gaps, np.nan)

    x = broken(part.x)
    for position in part.breaks:
        axes.axvline(position, **_REFERENCE)
    if part.x_reference is not None:
        axes.axvline(part.x_reference, **_REFERENCE)
    if part.y_reference is not None:
        axes.axhline(part.y_reference, **_REFERENCE)

    background = [curve for curve in curves if not curve.name and not curve.highlighted]
    _grey_lines(axes, [np.column_stack([x, broken(curve.y)]) for curve in background], [c.label for c in background])
    alerts = [curve for curve in curves if curve.highlighted]
    few_alerts = len(alerts) <= _MAX_NAMED
    for curve in curves:
        colour = ALERT if curve.highlighted else colours.get(curve.name, GREY)
        if curve.band is not None:
            axes.fill_between(x, broken(curve.band[0]), broken(curve.band[1]), color=colour, alpha=0.18, linewidth=0)
        if not curve.name and not curve.highlighted:
            continue
        y = broken(curve.y)
        style: dict[str, Any] = {"zorder": 3}
        if curve.highlighted:
            style = {"zorder": 4} if few_alerts else {"zorder": 2.5, "linewidth": 0.5}
        axes.plot(x, y, color=colour, url=tooltip(curve.name), **style)
        alone = _between_gaps(y)
        if alone.any():
            axes.plot(x[alone], y[alone], ".", color=colour, markersize=2)
    if np.isfinite(x).any() and np.nanmin(x) < np.nanmax(x):
        axes.set_xlim(np.nanmin(x), np.nanmax(x))
    if few_alerts:
        peaks = [(curve, np.nanargmax(curve.y)) for curve in alerts if np.isfinite(curve.y).any()]
        _name_points(axes, [(part.x[peak], curve.y[peak], curve.name) for curve, peak in peaks])


def _between_gaps(y: np.ndarray) -> np.ndarray:
    """Mark the points that have no neighbour, and that a line would therefore not show."""
    defined = np.r_[False, np.isfinite(y), False]
    return defined[1:-1] & ~defined[:-2] & ~defined[2:]


def _grey_lines(axes: Axes, lines: Sequence[np.ndarray], labels: Sequence[str] = ()) -> None:
    """Draw lines of ``(points, 2)`` thin, behind everything else."""
    if not len(lines):
        return
    alpha = float(np.clip(np.sqrt(_OPAQUE_LINES / len(lines)), 0.1, 1))
    collection = LineCollection(lines, colors=GREY, linewidths=0.45, alpha=alpha, zorder=2)
    if len(lines) > _MAX_LINES or sum(map(len, lines)) > _MAX_LINE_POINTS:
        collection.set_rasterized(True)
    elif any(labels):
        collection.set_urls([tooltip(label) for label in labels])
    axes.add_collection(collection)
    axes.autoscale_view()


def draw_dots(part: parts.Dots, width: float) -> Drawing:
    """Draw a column of dots per label, or per series."""
    colours = colours_of(part.series)
    names = list(part.series) if part.strips else list(part.labels)
    columns = len(names) if part.strips else max(map(len, part.series.values()), default=0)
    step = (width - _Y_AXIS_WIDTH) / (max(columns, 1) + 0.2)
    level_names = part.strips and columns <= 5
    upright_names = not level_names and names_width(names) + LETTER_WIDTH > step
    figure = new_figure(width, _HEIGHT - 0.2 + names_width(names) if upright_names else _HEIGHT)
    axes = figure.subplots()
    if part.y_reference is not None:
        axes.axhline(part.y_reference, **_REFERENCE)
    if part.strips:
        _strips(axes, part, colours)
    else:
        _columns(axes, part, colours)
        add_legend(figure, colours)
    _round_ticks(axes)
    if level_names:
        axes.set_xticks(range(columns), [wrapped(name, 0.9 * step) for name in names])
    else:
        name_ticks(axes.xaxis, dict(enumerate(names)), step, () if part.strips else set(part.highlighted))
    margin = max(0.6, 0.01 * columns)
    axes.set_xlim(-margin, max(columns, 1) - 1 + margin)
    axes.set_ylabel(wrapped(part.y_label, _HEIGHT - 0.1))
    return Drawing(figure)


def _columns(axes: Axes, part: parts.Dots, colours: Mapping[str, str]) -> None:
    for index, (name, values) in enumerate(part.series.items()):
        x = np.arange(len(values)) + 0.5 * ((index + 0.5) / len(part.series) - 0.5)
        if name in part.intervals:
            low, high = map(_finite, part.intervals[name])
            axes.vlines(x, low, high, color=colours[name], alpha=0.5, linewidth=1 if len(x) < 150 else 0.4)
        _points(axes, x, values, [colours[name]] * len(x), part.labels, part.highlighted)


def _strips(axes: Axes, part: parts.Dots, colours: Mapping[str, str]) -> None:
    positions = []
    for index, (name, values) in enumerate(part.series.items()):
        spread = 0.36 if len(values) < 150 else 0.6
        x = index + spread * ((np.arange(len(values)) * _GOLDEN_RATIO + 0.5) % 1 - 0.5)
        positions.append(x)
        labels = part.labels if len(part.labels) == len(values) else ()
        _points(axes, x, values, [colours[name]] * len(x), labels, part.highlighted)
        if np.isfinite(values).any():
            median = np.nanmedian(_finite(values))
            reach = spread / 2 + 0.08
            layer = 2.5 if len(values) < 150 else 5  # a crowd of dots would hide the line
            axes.plot([index - reach, index + reach], [median, median], color=INK, linewidth=1.2, zorder=layer)
    if part.paired and positions:
        heights = [_finite(values) for values in part.series.values()]
        _grey_lines(axes, list(np.transpose([positions, heights])))


def _points(
    axes: Axes, x: np.ndarray, y: np.ndarray, colours: Sequence[str], labels: Sequence[str], alerts: Sequence[int]
) -> None:
    """Draw dots that shrink as their number grows. Those that need attention stay large, and lie on top."""
    x = _finite(x)
    y = _finite(y)
    fills = np.array(colours, dtype=object)
    defined = np.isfinite(x) & np.isfinite(y)
    flagged = np.isin(np.arange(len(x)), alerts)

    def dots(chosen: np.ndarray, diameter: float, fill: Any, layer: float) -> None:
        if not chosen.any():
            return
        indices = np.flatnonzero(chosen).tolist()
        tips = [f"{labels[i]}: {number(y[i])}" if len(labels) else number(y[i]) for i in indices]
        marks = axes.scatter(x[chosen], y[chosen], diameter**2, fill, edgecolors="white", linewidths=diameter / 14)
        marks.set(urls=[tooltip(tip) for tip in tips], zorder=layer)

    usual = defined & ~flagged
    if len(x) > _MAX_DOTS:
        alpha = float(np.clip(np.sqrt(_MAX_DOTS / len(x)), 0.04, 0.8))
        size = 2.2 if len(x) < 5 * _MAX_DOTS else 1.5
        style: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "alpha": alpha, "rasterized": True}
        for colour in dict.fromkeys(colours):
            chosen = usual & (fills == colour)
            axes.plot(x[chosen], y[chosen], "o", color=colour, **style)
    else:
        dots(usual, 4.6 if len(x) < 80 else 3.2, list(fills[usual]), 3)
    dots(defined & flagged, 4.6 if len(x) < 80 else 3.6, ALERT, 4)


def draw_scatter(part: parts.Scatter, width: float) -> Drawing:
    """Draw points, coloured by group."""
    figure = new_figure(width, _HEIGHT + 0.4)
    axes = figure.subplots()
    colours = colours_of(part.groups)
    fills = [colours[group] for group in part.groups] or [series_colour(0)] * len(part.x)
    _points(axes, part.x, part.y, fills, part.labels, part.highlighted)
    finite = np.isfinite(part.x) & np.isfinite(part.y)
    if part.trend and finite.sum() > 2 and np.ptp(part.x[finite]) > 0:
        x = part.x[finite].astype(float)
        y = part.y[finite].astype(float)
        slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
        ends = np.array([x.min(), x.max()])
        crowded = len(x) > 200
        axes.plot(
            ends, y.mean() + slope * (ends - x.mean()), color=INK if crowded else GREY, zorder=5 if crowded else 2
        )
    if len(part.labels) and len(part.highlighted) <= _MAX_NAMED:
        _name_points(axes, [(part.x[i], part.y[i], part.labels[i]) for i in part.highlighted if finite[i]])
    _round_ticks(axes)
    axes.set_xlabel(wrapped(part.x_label, width - _Y_AXIS_WIDTH))
    axes.set_ylabel(wrapped(part.y_label, _HEIGHT))
    add_legend(figure, colours)
    return Drawing(figure)


def draw_histograms(part: parts.Histograms, width: float) -> Drawing:
    """Draw the null in grey behind the observed values."""
    figure = new_figure(width, _HEIGHT)
    add_legend(figure, plot_histograms(figure.subplots(), part))
    return Drawing(figure)


def plot_histograms(axes: Axes, part: parts.Histograms) -> dict[str, str]:
    """Fill these axes, over the bins that hold anything, and return the colour of each histogram."""
    named = [(part.null_name, part.null, GREY), (part.observed_name, part.observed, series_colour(0))]
    drawn = [(name, bins / bins.sum(), colour) for name, bins, colour in named if bins is not None and bins.sum() > 0]
    used = np.flatnonzero(sum((shares for _, shares, _ in drawn), np.zeros(len(part.edges) - 1)))
    first, last = (used[0], used[-1] + 1) if used.size else (0, len(part.edges) - 1)
    logarithmic = part.log and bool(drawn)
    floor = min(shares[shares > 0].min() for _, shares, _ in drawn) / 2.5 if logarithmic else 0
    x = np.repeat(part.edges[first : last + 1], 2)
    for _, shares, colour in drawn:
        outline = np.r_[floor, np.repeat(np.maximum(shares[first:last], floor), 2), floor]
        axes.fill(x, outline, color=colour, alpha=0.45 if colour == GREY else 0.2, linewidth=0)
        axes.plot(x, outline, color=colour, linewidth=0.7)
    marks = {name: value for name, value in part.marks.items() if np.isfinite(value)}
    for value in marks.values():
        axes.axvline(value, color=INK, linewidth=0.5, linestyle=(0, (5, 3)))
    axes.margins(x=0.03)
    _round_ticks(axes)
    if logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(numticks=7))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(lambda share, _: "10" + str(round(np.log10(share))).translate(_SUPERSCRIPTS))
    else:
        axes.yaxis.set_major_formatter(lambda share, _: f"{number(100 * share)}%")
    axes.set_ylim(bottom=floor)
    top = axes.get_ylim()[1]
    _name_points(axes, [(value, top, name) for name, value in marks.items()], colour=INK, rise=-7)
    axes.set_xlabel(wrapped(part.x_label, 2.9))
    axes.set_ylabel(wrapped(f"{part.y_label} (logarithmic)" if logarithmic else part.y_label, _HEIGHT - 0.1))
    return {name: colour for name, _, colour in drawn}


def _name_points(
    axes: Axes, points: Sequence[tuple[float, float, str]], colour: str = ALERT, rise: float = 2.5
) -> None:
    """Write each name beside its point, on the side that has room, and below any name that is in its way."""
    line, height = 8, 105  # points: a line of text, and roughly the axes
    (left, right) = axes.get_xlim()
    (bottom, top) = axes.get_ylim()
    taken: list[tuple[float, float]] = []
    for x, y, name in points:
        across = (x - left) / (right - left)
        up = height * (y - bottom) / (top - bottom)
        offset = rise
        while any(abs(across - other) < 0.4 and abs(up + offset - level) < line for other, level in taken):
            offset -= line
        taken.append((across, up + offset))
        leftwards = across > 0.65
        text = axes.annotate(
            shortened(name), (x, y), (-3 if leftwards else 3, offset), textcoords="offset points", annotation_clip=False
        )
        text.set(color=colour, ha="right" if leftwards else "left", zorder=6, in_layout=False)
        text.set_bbox({"facecolor": "white", "alpha": 0.75, "pad": 0.5, "linewidth": 0})


def _round_ticks(axes: Axes, y_ticks: int = 6) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(y_ticks, steps=[1, 2, 5, 10]))


def _finite(values: np.ndarray) -> np.ndarray:
    """Return floats with NaN in place of infinity."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)
