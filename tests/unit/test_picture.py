"""Pictures and PNG files against matplotlib's own images and Pillow's decoder."""

import base64
import io
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from bids_isc.reporting.html import canvas
from bids_isc.reporting.html.picture import fill_with_picture
from bids_isc.reporting.html.png import png_file


def decoded(content):
    return np.asarray(Image.open(io.BytesIO(content)))


def by_matplotlib(axes, pixels):
    axes.imshow(pixels, aspect="auto")
    axes.set_axis_off()


def exported(fill, pictures):
    with canvas.styled():
        figure = canvas.new_figure(1, 1, layout=None)
        for bottom, pixels in zip((0.051, 0.552), pictures, strict=True):
            fill(figure.add_axes((0.103, bottom, 0.7113, 0.4037)), pixels)
        return canvas.to_svg(figure), decoded(canvas.to_png(figure))


@pytest.mark.parametrize("shape", [(1, 1, 3), (5, 7, 3), (5, 7, 4)])
def test_a_png_file_holds_its_pixels(shape):
    pixels = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    assert_array_equal(decoded(png_file(pixels)), pixels)


def test_pictures_are_drawn_as_matplotlib_draws_them():
    rng = np.random.default_rng(0)
    pictures = [rng.integers(256, size=shape, dtype=np.uint8) for shape in [(7, 11, 4), (150, 290, 4)]]
    svg, png = exported(fill_with_picture, pictures)
    expected_svg, expected_png = exported(by_matplotlib, pictures)
    assert_allclose(png.astype(int), expected_png, atol=2)
    for encoded, pixels in zip(re.findall(r'base64,([^"]*)', svg), pictures, strict=True):
        assert_array_equal(decoded(base64.b64decode(encoded)), pixels)
    content = r'base64,[^"]*| id="(image|picture)[^"]*"'
    assert re.sub(content, "", svg) == re.sub(content, "", expected_svg)
