"""Export a figure as SVG with real text and tooltips: as a file, and as an element of the page."""

from __future__ import annotations

import base64
import io
import re
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder, tostring
from xml.parsers import expat

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from PIL import Image

from bids_isc.reporting.html.canvas import TOOLTIP_SCHEME
from bids_isc.reporting.html.markup import image_uri

_DECLARATION = '<?xml version="1.0" encoding="utf-8"?>\n'
_LINK = "xlink:href"
_LARGE_PICTURE = 100_000  # letters of base64; the page holds larger pictures as WebP
_CLASS_OF_ID = {"paper": "paper-ground", "heading": "heading", "cells": "cells"}
_FORBIDDEN_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def svg_file(figure: Figure) -> str:
    """Export an SVG document. The same figure always gives the same document."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    root = _parse(_printable(buffer.getvalue()))
    for link in list(root.iter("a")):
        _turn_into_tooltip(link)
    for image in root.iter("image"):
        if image.get("id") != "cells":  # viewers may scale brains smoothly, but the cells of a matrix stay sharp
            _drop_style(image, "image-rendering")
    for text in root.iter("text"):
        # Programs that lack matplotlib's font take a narrower one, in which the text still fits.
        text.set("style", text.get("style", "").replace("'DejaVu Sans'", "'DejaVu Sans', Arial, sans-serif"))
    return _DECLARATION + tostring(root, encoding="unicode") + "\n"


def svg_element(document: str, title: str) -> Markup:
    """Turn the document of `svg_file` into an element of the page, which the page's style sheet can colour."""
    root = _parse(document)
    root.set("role", "group")
    root.set("aria-label", title)
    for definitions in root.findall("defs"):
        for style in definitions.findall("style"):  # it would style the whole page
            definitions.remove(style)
    for element in [*root.iter("g"), *root.iter("image")]:
        name = element.attrib.pop("id", "")  # the figures of a page would repeat it
        if name in _CLASS_OF_ID:
            element.set("class", _CLASS_OF_ID[name])
    for image in root.iter("image"):
        if image.get("class") != "cells":
            _compress_if_large(image)
    _drop_indentation(root)
    return Markup(tostring(root, encoding="unicode"))


def _printable(text: str) -> str:
    return _FORBIDDEN_IN_XML.sub("\ufffd", text)


def _parse(document: str) -> Element:
    """Parse XML without resolving namespaces, so that names are written back as they were, which HTML requires."""
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.Parse(document, True)
    return builder.close()


def _turn_into_tooltip(link: Element) -> None:
    title = Element("title")
    title.text = _printable(unquote(link.attrib[_LINK].removeprefix(TOOLTIP_SCHEME)))
    link.tag = "g"
    link.attrib.clear()
    link.insert(0, title)


def _drop_style(element: Element, name: str) -> None:
    rules = element.attrib.pop("style", "").split(";")
    kept = [rule for rule in rules if rule.partition(":")[0].strip() not in ("", name)]
    if kept:
        element.set("style", ";".join(kept))


def _compress_if_large(image: Element) -> None:
    encoded = image.attrib[_LINK].partition("base64,")[2]
    if len(encoded) >= _LARGE_PICTURE:
        pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))))
        image.set(_LINK, image_uri(pixels, exact=False))


def _drop_indentation(root: Element) -> None:
    for element in root.iter():
        if element.text and element.text.isspace():
            element.text = " "
        if element.tail and element.tail.isspace():
            element.tail = " "
