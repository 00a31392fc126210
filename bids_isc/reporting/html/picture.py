"""Finished pixels in a figure, without the work that matplotlib spends on images of any kind."""

from __future__ import annotations

import base64
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from bids_isc.reporting.html.png import png_file

_ID = "picture-"


class _Picture(AxesImage):
    """An image of ``(rows, columns, 4)`` bytes that fills its axes.

    For a PNG file it picks the nearest pixels, where matplotlib would convert all to floats and back. For an SVG file
    it hands over a single pixel, which `embed_pictures` replaces, since matplotlib's way to compress them is slow.
    """

    pixels: np.ndarray

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        if unsampled:
            pixels, *placement = super().make_image(renderer, magnification, unsampled=True)
            return pixels[:1, :1], *placement
        left, bottom, right, top = np.multiply(self.get_window_extent(renderer).extents, magnification)
        first_row, rows = _nearest(bottom, top, self.pixels.shape[0])
        first_column, columns = _nearest(left, right, self.pixels.shape[1])
        upwards = self.pixels[::-1]
        scaled = upwards.take(columns, axis=1).take(rows, axis=0)
        return scaled, first_column / magnification, first_row / magnification, None


def _nearest(start: float, stop: float, count: int) -> tuple[int, np.ndarray]:
    """Stretch `count` cells from `start` to `stop`, and give the first pixel that they cover and the cell at each."""
    first = round(start)
    centres = np.arange(first, round(stop)) + 0.5
    cells = (centres - start) / (stop - start) * count
    return first, np.clip(cells.astype(np.intp), 0, count - 1)


def fill_with_picture(axes: Axes, pixels: np.ndarray) -> None:
    """Stretch ``(rows, columns, 4)`` bytes over these axes, and hide their ticks and frame."""
    rows, columns, _ = pixels.shape
    picture = _Picture(axes, interpolation="none", origin="upper")
    picture.pixels = pixels
    picture.set_data(pixels)
    picture.set_gid(f"{_ID}{axes.figure.axes.index(axes)}")
    axes.add_image(picture)
    picture.set_clip_path(axes.patch)
    picture.set_extent((-0.5, columns - 0.5, rows - 0.5, -0.5))
    axes.set_axis_off()


def embed_pictures(svg: str, figure: Figure) -> str:
    """Put a figure's pictures into the places that its SVG document holds for them."""

    def embedded(element: re.Match[str]) -> str:
        (picture,) = figure.axes[int(element[1])].images
        assert isinstance(picture, _Picture)
        rows, columns, _ = picture.pixels.shape
        sized = element[0].replace(' width="1"', f' width="{columns}"').replace(' height="1"', f' height="{rows}"')
        encoded = base64.b64encode(png_file(picture.pixels)).decode()
        return re.sub(r'base64,[^"]*', f"base64,{encoded}", sized)

    return re.sub(rf'<image [^>]*id="{_ID}(\d+)"[^>]*>', embedded, svg)
