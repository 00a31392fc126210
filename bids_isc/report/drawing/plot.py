"""Light axes in HTML, for the participants' reports alone.

They are drawn once per run, and matplotlib would take many times as long over each.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from bids_isc.report.drawing.markup import image_uri, join, number, shortened, tag

Range = tuple[float, float]
_UNITS = 1000  # of the stretched layer that holds lines and areas
_LETTER_WIDTH = 6.2  # px, of a tick label's average letter
_MAX_LABELS = 60
_MAX_LABELS_WHEN_NARROW = 24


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
