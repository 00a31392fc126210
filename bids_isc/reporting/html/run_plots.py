"""A run on its time line, and its design matrix, on light axes in HTML.

They are drawn once per run, and matplotlib would take many times as long over each.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_isc.reporting import parts
from bids_isc.reporting.html.colours import ALERT, BLANK, ColourScale, colours_of, series_colour
from bids_isc.reporting.html.markup import image_uri, join, note, number, shortened, tag

Range = tuple[float, float]
_UNITS = 1000  # of the stretched layer that holds lines and areas
_LETTER_WIDTH = 6.2  # px, of a tick label's average letter
_MAX_LABELS = 60
_MAX_LABELS_WHEN_NARROW = 24

_CARPET = ColourScale(-2.5, 2.5, "gray")
_MAX_COLUMNS = 2000  # of a carpet's image
_MAX_REGRESSORS = 200


def round_ticks(limits: Range, most: int) -> dict[float, str]:
    """Give at most about this many round values in a range, with their labels."""
    low, high = sorted(limits)
    power = 10 ** np.floor(np.log10((high - low) / most))
    step = next(factor * power for factor in (1, 2, 5, 10) if (high - low) / (factor * power) <= most)
    decimals = max(0, -int(np.floor(np.log10(step) + 1e-9)))
    values = np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step
    return {float(value): number(value, f",.{decimals}f" if decimals < 5 else ".3g") for value in values}


def stretches(marked: np.ndarray) -> list[tuple[int, int]]:
    """Give the start and stop of each unbroken stretch of True."""
    edges = np.flatnonzero(np.diff(np.r_[False, marked, False]))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


class Plot:
    """Collects marks in data coordinates. ``y`` runs from bottom to top; ``height`` is in px."""

    def __init__(self, x: Range, y: Range, height: int) -> None:
        self.x = x
        self.y = y
        self.height = height
        self._marks: list[Markup] = []
        self._margins = {"top": 8, "right": 12, "bottom": 6, "left": 46}

    def _across(self, x: Any) -> Any:
        return (x - self.x[0]) / (self.x[1] - self.x[0])

    def _down(self, y: Any) -> Any:
        return (self.y[1] - y) / (self.y[1] - self.y[0])

    def _at(self, x: float, y: float, names: Sequence[str] = ("x", "y")) -> dict[str, str]:
        return {names[0]: f"{100 * self._across(x):.2f}%", names[1]: f"{100 * self._down(y):.2f}%"}

    def line(self, x: np.ndarray, y: np.ndarray, colour: str) -> None:
        """Draw a line, with gaps at NaN."""
        points = [f"{a:.1f} {b:.0f}" for a, b in zip(self._across(x) * _UNITS, self._down(y) * _UNITS, strict=True)]
        steps = "".join(f"M{' '.join(points[start:stop])}h0" for start, stop in stretches(np.isfinite(y)))
        path = tag("path", d=steps, fill="none", stroke=colour, stroke_width=1.3)
        self._marks.append(tag("svg", path, viewBox=f"0 0 {_UNITS} {_UNITS}", preserveAspectRatio="none"))

    def rule(self, x: Range, y: Range, kind: str) -> None:
        """Draw a straight line from ``(x[0], y[0])`` to ``(x[1], y[1])``."""
        if np.isfinite([*x, *y]).all():
            ends = self._at(x[0], y[0], ("x1", "y1")) | self._at(x[1], y[1], ("x2", "y2"))
            self._marks.append(tag("line", **ends, class_=kind))

    def box(self, x: Range, colour: str, opacity: float = 1, tip: str = "", label: str = "") -> None:
        """Draw a stretch of the x axis, at full height. Its label is cut off where it does not fit."""
        fill = tag("rect", _tooltip(tip), width="100%", height="100%", fill=colour, opacity=opacity)
        text = tag("text", label, x=6, y="50%", dy="0.35em", class_="inside") if label else ""
        width = f"{100 * (self._across(x[1]) - self._across(x[0])):.3f}%"
        self._marks.append(tag("svg", fill, text, **self._at(x[0], self.y[1]), width=width, class_="clipped"))

    def image(self, pixels: np.ndarray, *, exact: bool = True) -> None:
        """Fill the plot with ``(rows, columns, 4)`` bytes."""
        size = {"width": "100%", "height": "100%", "preserveAspectRatio": "none"}
        self._marks.append(tag("rect", width="100%", height="100%", class_="blank"))
        self._marks.append(tag("image", href=image_uri(pixels, exact=exact), **size))

    def x_axis(self) -> None:
        """Write numbers below the plot."""
        self.rule(self.x, (self.y[0], self.y[0]), "axis")
        for value, text in round_ticks(self.x, 8).items():
            self._marks.append(tag("text", text, **self._at(value, self.y[0]), dy=17, text_anchor="middle"))
        self._margins["bottom"] = 24

    def y_axis(self, most: int, *, grid: bool = True) -> None:
        """Write numbers left of the plot. Call it first, so that the grid lies behind the marks."""
        ticks = round_ticks(self.y, most)
        if len(ticks) < 2:  # a single number shows no scale
            ticks = round_ticks(self.y, 5)
        for value, text in ticks.items():
            if grid:
                self.rule(self.x, (value, value), "grid")
            self._marks.append(tag("text", text, **self._at(self.x[0], value), dx=-8, dy="0.35em", text_anchor="end"))

    def column_names(self, names: Sequence[str]) -> None:
        """Write as many upright names below the columns as can be read."""
        every = -(-len(names) // _MAX_LABELS) or 1
        style = {"dx": -7, "dy": "0.35em", "text_anchor": "end", "transform": "rotate(-90)"}
        for place, name in enumerate(names[::every]):
            crowded = len(names) > _MAX_LABELS_WHEN_NARROW and place % 2
            text = tag("text", shortened(name, 26), _tooltip(name), class_="optional" if crowded else None, **style)
            self._marks.append(tag("svg", text, **self._at(place * every + 0.5, self.y[0])))
        longest = max((len(shortened(name, 26)) for name in names[::every]), default=0)
        self._margins["bottom"] = round(14 + _LETTER_WIDTH * longest)

    def html(self, *, heading: str = "", x_label: str = "", y_label: str = "") -> Markup:
        """Give the finished plot. The y label stands above the axis, where it reads without turning the head."""
        above = join(tag("b", heading) if heading else "", tag("span", y_label) if y_label else "")
        size = f"height:{self.height}px"
        frame = tag("div", tag("svg", self._marks, width="100%", height="100%"), class_="frame", style=size)
        indent = f"margin-left:{self._margins['left']}px"
        return tag(
            "div",
            tag("div", above, class_="above") if above else "",
            tag("div", frame, style="padding:" + " ".join(f"{margin}px" for margin in self._margins.values())),
            tag("div", x_label, class_="below", style=indent) if x_label else "",
            class_="plot",
        )


def _tooltip(text: str) -> Markup:
    return tag("title", text) if text else Markup()


def draw_run(part: parts.RunOverview) -> Markup:
    """Draw the segments, the motion and the two carpets, on one time axis."""
    step = part.repetition_time
    duration = (0.0, len(part.censored) * step)
    timeline = Plot(duration, (0, 1), 24)
    timeline.box(duration, "#eef0f3")
    colours = colours_of(span.name for span in part.segments)
    for span in part.segments:
        tip = f"{span.name}: volumes {span.start} to {span.stop - 1}, counted from 0"
        timeline.box((span.start * step, span.stop * step), colours[span.name], tip=tip, label=span.name)
    before, after = (_carpet(values, part.censored, duration) for values in (part.before, part.after))
    after.x_axis()
    return join(
        timeline.html(heading="Segments", y_label="after trimming"),
        _motion(part, duration),
        before.html(heading="Before cleaning"),
        after.html(heading="After cleaning", x_label="Time since the first volume (s)"),
        _legend({"Censored": ALERT + "66", "Not used": BLANK} if part.censored.any() else {"Not used": BLANK}),
    )


def _legend(colours: dict[str, str]) -> Markup:
    keys = [tag("span", tag("i", style=f"background:{colour}"), name) for name, colour in colours.items()]
    return tag("div", keys, class_="legend")


def _motion(part: parts.RunOverview, duration: Range) -> Markup:
    step = part.repetition_time
    known = part.motion is not None
    heights = np.r_[0.5, part.motion_threshold or 0, [] if part.motion is None else part.motion]
    top = 1.1 * heights[np.isfinite(heights)].max()
    plot = Plot(duration, (0, top), 84 if known else 14)
    if known:
        plot.y_axis(3)
    for start, stop in stretches(part.censored):
        plot.box((start * step, stop * step), ALERT, 0.4, f"Censored: volumes {start} to {stop - 1}")
    if part.motion is None:
        return plot.html(heading="Censored volumes", y_label="the confounds hold no framewise displacement")
    if part.motion_threshold is not None:
        plot.rule(duration, (part.motion_threshold, part.motion_threshold), "mark")
    plot.line((np.arange(len(part.motion)) + 0.5) * step, part.motion, series_colour(0))
    return plot.html(heading="Head motion", y_label="framewise displacement (mm)")


def _carpet(values: np.ndarray, censored: np.ndarray, duration: Range) -> Plot:
    """Draw a carpet. Each location is scaled by its uncensored volumes, so that spikes do not flatten the rest."""
    plot = Plot(duration, (0, 1), 150)
    usable = values[~censored & np.isfinite(values).any(axis=1)].astype(float)
    varies = usable.std(axis=0) > 0 if len(usable) else np.zeros(values.shape[1], dtype=bool)
    if varies.any():
        scores = (values[:, varies] - usable[:, varies].mean(axis=0)) / usable[:, varies].std(axis=0)
        plot.image(_CARPET.paint(scores[:: -(-len(scores) // _MAX_COLUMNS)].T), exact=False)
    else:
        plot.box(duration, ALERT, label="No location varies.")
    return plot


def draw_design(part: parts.DesignMatrix) -> Markup:
    """Draw the design matrix, with time running down."""
    values = np.asarray(part.values, dtype=float)[:, :_MAX_REGRESSORS]
    if not values.size:
        return note("Nothing was regressed out.")
    extent = np.ptp(values, axis=0)
    scaled = np.divide(values - values.min(axis=0), extent, out=np.full(values.shape, 0.5), where=extent > 0)
    plot = Plot((0, values.shape[1]), (len(values) * part.repetition_time, 0), 200)
    plot.image(ColourScale(0, 1, "cividis").paint(scaled))
    plot.y_axis(5, grid=False)
    plot.column_names(part.names[:_MAX_REGRESSORS])
    cut = f"The first {_MAX_REGRESSORS} of {len(part.names):,} regressors." if len(part.names) > _MAX_REGRESSORS else ""
    return join(plot.html(y_label="Time (s)"), note(cut))
