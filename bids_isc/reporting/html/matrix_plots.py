"""Matrices side by side."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes

from bids_isc.reporting import parts
from bids_isc.reporting.html.canvas import (
    DPI,
    LINE_HEIGHT,
    Drawing,
    add_colour_bar,
    name_ticks,
    names_width,
    new_figure,
    wrapped,
)
from bids_isc.reporting.html.colours import BLANK, INK, ColourScale, colour_scale

_MAX_CELLS = 600  # along one side
_LARGEST_SIDE = 3.6  # inches, of a square matrix
_GAP = 0.14  # inches, between matrices and around text
_BAR_WIDTH = 0.66  # inches, of the colour bar with its numbers and label
_MAX_ACROSS = 3
_PAGE_DPI = 130  # pixels of the page per inch of a figure


def draw_matrices(part: parts.Matrices, width: float) -> Drawing:
    """Draw every matrix on one colour scale, in rows of up to three."""
    shown = {heading: _reduced(np.asarray(matrix, dtype=float)) for heading, matrix in part.matrices.items()}
    if not any(matrix.size for matrix in shown.values()):
        return Drawing(None, ["No values."])
    scale = colour_scale(np.concatenate([matrix.ravel() for matrix in shown.values()]), part.signed, part.limits)
    rows, columns = next(iter(part.matrices.values())).shape
    across = 2 if len(shown) == 4 else min(len(shown), _MAX_ACROSS)
    down = -(-len(shown) // across)

    # Squares defeat matplotlib's automatic layouts, so the margins are reckoned here, in inches.
    def layout(names: dict[float, str]) -> tuple[float, float, float]:
        """Return the left margin, and the width and height of a matrix, with these names beside the rows."""
        margin = names_width(names.values()) + _GAP + (2 * LINE_HEIGHT if part.y_label else 0)
        room = (width - margin - _BAR_WIDTH - _GAP * (across - 1)) / across
        if rows == columns:
            return margin, min(room, _LARGEST_SIDE), min(room, _LARGEST_SIDE)
        return margin, room, float(np.clip(0.12 * rows, 0.9, _LARGEST_SIDE))

    row_names = {index + 0.5: name for index, name in enumerate(part.labels)}
    if len(part.networks) and (not row_names or rows * LINE_HEIGHT > layout(row_names)[2]):
        row_names = _network_names(part)
    column_names = {index + 0.5: name for index, name in enumerate(part.column_labels)}
    if not column_names and rows == columns:
        column_names = row_names
    left, panel_width, panel_height = layout(row_names)
    headings = [wrapped(heading, 0.9 * panel_width) for heading in shown]
    top = 0.07 + 1.2 * LINE_HEIGHT * max(len(heading.splitlines()) for heading in headings)
    x_label = wrapped(part.x_label, panel_width)
    bottom = names_width(column_names.values()) + _GAP + 1.4 * LINE_HEIGHT * len(x_label.splitlines())
    height = down * (top + panel_height) + (down - 1) * _GAP / 2 + bottom
    block = across * panel_width + (across - 1) * _GAP
    left += (width - left - block - _BAR_WIDTH) / 2
    figure = new_figure(width, height, layout=None)

    def axes_at(x: float, below_top: float, inches_wide: float, inches_high: float) -> Axes:
        y = height - below_top - inches_high
        return figure.add_axes((x / width, y / height, inches_wide / width, inches_high / height))

    for index, (heading, matrix) in enumerate(zip(headings, shown.values(), strict=True)):
        row, column = divmod(index, across)
        x = left + column * (panel_width + _GAP)
        y = top + row * (top + panel_height + _GAP / 2)
        axes = axes_at(x, y, panel_width, panel_height)
        _panel(axes, part, matrix, (rows, columns), scale)
        axes.set_title(heading, loc="center")
        is_lowest = row == down - 1
        name_ticks(axes.yaxis, row_names if column == 0 else {}, panel_height / rows)
        name_ticks(axes.xaxis, column_names if is_lowest else {}, panel_width / columns)
        axes.set_xlabel(x_label if is_lowest else "")
        axes.set_ylabel(wrapped(part.y_label, panel_height + top) if column == 0 else "")
    bar_height = min(panel_height, 1.2)
    bar = axes_at(left + block + 0.1, top + (panel_height - bar_height) / 2, 0.08, bar_height)
    add_colour_bar(bar, scale, part.label, upright=True)
    averaged = max(rows, columns) > _MAX_CELLS
    return Drawing(figure, ["Neighbouring cells are averaged to fit the page."] if averaged else [])


def _panel(axes: Axes, part: parts.Matrices, shown: np.ndarray, shape: tuple[int, int], scale: ColourScale) -> None:
    rows, columns = shape
    image = axes.imshow(scale.paint(shown), extent=(0, columns, rows, 0), aspect="auto")
    pixels = np.array([axes.bbox.height, axes.bbox.width]) / DPI * _PAGE_DPI
    if (pixels >= shown.shape).all():
        image.set_gid("cells")
    else:
        image.set_interpolation("auto")  # sharp cells that are smaller than a pixel would drop out
    axes.set_facecolor(BLANK)
    axes.grid(False)
    axes.spines["bottom"].set_visible(False)
    axes.tick_params(length=0)
    boundaries = [start for _, start, _ in _networks(part)[1:]]
    axes.hlines(boundaries, 0, columns, color=INK, alpha=0.65, linewidth=0.5)
    if rows == columns:
        axes.vlines(boundaries, 0, rows, color=INK, alpha=0.65, linewidth=0.5)
    axes.set(xlim=(0, columns), ylim=(rows, 0))


def _networks(part: parts.Matrices) -> list[tuple[str, int, int]]:
    """Return the name, start and stop of each stretch of rows in one network."""
    stretches = []
    start = 0
    for network, members in itertools.groupby(part.networks):
        stop = start + len(list(members))
        stretches.append((network, start, stop))
        start = stop
    return stretches


def _network_names(part: parts.Matrices) -> dict[float, str]:
    """Return the name of each network at its middle, with the largest first, which then get the room they need."""
    largest_first = sorted(_networks(part), key=lambda stretch: stretch[1] - stretch[2])
    return {(start + stop) / 2: network for network, start, stop in largest_first}


def _reduced(matrix: np.ndarray) -> np.ndarray:
    """Average over blocks, where there are more cells than pixels."""
    if max(matrix.shape) <= _MAX_CELLS or not matrix.size:
        return matrix
    totals = np.nan_to_num(matrix)
    counts = np.isfinite(matrix).astype(np.int32)
    for axis, size in enumerate(matrix.shape):
        starts = np.unique(np.linspace(0, size, _MAX_CELLS, endpoint=False).astype(int))
        totals = np.add.reduceat(totals, starts, axis)
        counts = np.add.reduceat(counts, starts, axis)
    return np.divide(totals, counts, out=np.full(totals.shape, np.nan), where=counts > 0)
