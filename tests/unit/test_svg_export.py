"""What a figure's SVG file holds, and what the page makes of it."""

import base64
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from bids_isc.reporting.html import canvas
from bids_isc.reporting.html.svg_export import svg_element, svg_file

SVG = "{http://www.w3.org/2000/svg}"
LINK = "{http://www.w3.org/1999/xlink}href"
TEXT = '</svg><script>&"'
PIXELS = np.random.default_rng(0).integers(256, size=(150, 290, 4), dtype=np.uint8)


@pytest.fixture(scope="module")
def document():
    with canvas.styled():
        figure = canvas.new_figure(2, 1, layout=None)
        brain, matrix, chart = figure.subplots(1, 3)
        brain.imshow(PIXELS)
        matrix.imshow(PIXELS, gid="cells")
        chart.plot([0, 1], url=canvas.tooltip(TEXT + "\x07"))
        return svg_file(figure)


def pixels_of(image):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(image.get(LINK).partition(",")[2]))))


def test_the_file_holds_every_pixel_and_keeps_only_cells_sharp(document):
    brain, matrix = ElementTree.fromstring(document).iter(f"{SVG}image")
    assert_array_equal(pixels_of(brain), PIXELS)
    assert_array_equal(pixels_of(matrix), PIXELS)
    assert "image-rendering" not in brain.get("style", "")
    assert "image-rendering" in matrix.get("style")


def test_the_file_has_tooltips_in_place_of_links_and_a_spare_font(document):
    root = ElementTree.fromstring(document)
    assert [title.text for title in root.iter(f"{SVG}title")] == [TEXT + "\ufffd"]
    assert not list(root.iter(f"{SVG}a"))
    assert {"Arial, sans-serif" in text.get("style") for text in root.iter(f"{SVG}text")} == {True}


def test_the_page_gets_lighter_pictures_exact_cells_and_no_style_sheet(document):
    element = svg_element(document, TEXT)
    root = ElementTree.fromstring(str(element))
    brain, matrix = root.iter(f"{SVG}image")
    assert brain.get(LINK).startswith("data:image/webp")
    assert_array_equal(pixels_of(matrix), PIXELS)
    assert matrix.get("class") == "cells"
    assert root.get("aria-label") == TEXT
    assert "<script" not in element
    assert "<style" not in element
