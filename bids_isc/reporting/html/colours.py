"""Colours of series, and perceptually uniform colour scales."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

# These stay apart for readers with the common kinds of colour blindness. Vermilion is kept for trouble.
_SERIES = ("#2563a8", "#e09f1f", "#2a9d83", "#b565a7", "#56b4e9", "#7a5c3e", "#31364a", "#9bb339")
ALERT = "#d1410c"
GREY = "#9aa3b0"
INK = "#1b2130"
BLANK = "#dde6f1"  # where an image has no value
_FADE = 0.3  # on a brain, values within this share of the scale from zero let the anatomy through


def series_colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """Give a colour for each distinct name, in order of appearance; from a longer set where the usual ones would
    repeat.
    """
    distinct = list(dict.fromkeys(names))
    if len(distinct) <= len(_SERIES):
        return dict(zip(distinct, _SERIES, strict=False))
    from matplotlib import colormaps, colors

    order = np.r_[0:20:2, 1:20:2]  # the dark shades first
    return {name: colors.to_hex(colormaps["tab20"](order[place % 20])) for place, name in enumerate(distinct)}


@dataclass(frozen=True)
class ColourScale:
    """Values from ``low`` to ``high`` in one of matplotlib's colour maps. Values beyond take the end's colour."""

    low: float
    high: float
    name: str
    fading: bool = False
    below: bool = False  # some values lie beyond that end
    above: bool = False
    shortfall: bool = False  # fades towards the high end instead

    def table(self) -> np.ndarray:
        """List the scale's colours from low to high, as ``(256, 4)`` bytes."""
        table = _colour_table(self.name).copy()
        if self.shortfall:
            table[:, 3] = np.interp(np.arange(256), [0, 200, 255], [255, 255, 130])
        elif self.fading:
            size = np.abs(np.linspace(self.low, self.high, 256)) / max(abs(self.low), abs(self.high))
            table[:, 3] = 255 * np.clip(size / _FADE, 0, 1)
        return table

    def paint(self, values: np.ndarray, *, opaque: bool = False) -> np.ndarray:
        """Colour values as ``(..., 4)`` bytes. NaN is transparent."""
        position = (np.clip(np.nan_to_num(values).astype(float), self.low, self.high) - self.low) / (
            self.high - self.low
        )
        colours = _colour_table(self.name) if opaque else self.table()
        with_transparent = np.pad(colours, ((0, 1), (0, 0)))
        rows = np.where(np.isnan(values), len(colours), np.rint(position * 255).astype(np.intp))
        return with_transparent.take(rows, axis=0)


@dataclass(frozen=True)
class Categories:
    """Colours for the whole numbers from 1, which stand for these names. It paints as a `ColourScale` does."""

    names: Sequence[str]

    def paint(self, values: np.ndarray, *, opaque: bool = True) -> np.ndarray:
        """Colour values as ``(..., 4)`` bytes. NaN is transparent."""
        colours = ["#00000000", *(f"{colour}ff" for colour in colours_of(self.names).values())]
        table = np.array([list(bytes.fromhex(colour[1:])) for colour in colours], np.uint8)
        return table[np.nan_to_num(values).astype(np.intp)]


def colour_scale(
    values: np.ndarray, signed: bool, limits: tuple[float, float] | None, *, on_brain: bool = False
) -> ColourScale:
    """Give a scale that holds the values, from zero or centred on it, unless ``limits`` says otherwise."""
    finite = values[np.isfinite(values)].astype(float)
    if limits is None or not limits[0] < limits[1]:
        top = _rounded_up(float(np.max(np.abs(finite) if signed else finite, initial=0)))
        limits = (-top if signed else 0, top)
    low = float(limits[0])
    high = float(limits[1])
    name = "RdBu_r" if signed else "plasma" if on_brain else "viridis"
    fading = on_brain and low <= 0
    return ColourScale(low, high, name, fading, bool((finite < low).any()), bool((finite > high).any()))


def _rounded_up(value: float) -> float:
    if value <= 0:
        return 1.0
    step = 10 ** np.floor(np.log10(value))
    step /= 5 if value < 3 * step else 1
    return float(np.ceil(value / step - 1e-6) * step)


@functools.cache
def _colour_table(name: str) -> np.ndarray:
    from matplotlib import colormaps

    return colormaps[name](np.linspace(0, 1, 256), bytes=True)
