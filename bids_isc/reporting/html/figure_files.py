"""Draw a part once with matplotlib, and export it for the page and as files."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from markupsafe import Markup, escape
from PIL import Image

from bids_isc.io.writing.files import as_json, as_tsv
from bids_isc.io.writing.output_folder import STAMP
from bids_isc.reporting import parts
from bids_isc.reporting.html import brain_maps, canvas, charts, connectome, matrix_plots
from bids_isc.reporting.html.chart_tables import chart_table
from bids_isc.reporting.html.markup import image_uri, join, note, tag

_DRAW: dict[type, Callable[[Any, float], canvas.Drawing]] = {
    parts.Connectome: connectome.draw_connectome,
    parts.Curves: charts.draw_curves,
    parts.Dots: charts.draw_dots,
    parts.Histograms: charts.draw_histograms,
    parts.Matrices: matrix_plots.draw_matrices,
    parts.Scatter: charts.draw_scatter,
    parts.SurfaceMap: brain_maps.draw_surface_map,
    parts.VolumeMap: brain_maps.draw_volume_map,
}
_LARGE_PICTURE = 100_000  # letters of base64; the page holds larger pictures as WebP


def draw_figure(part: parts.Part, *, narrow: bool, with_files: bool) -> tuple[Markup, dict[str, str | bytes]]:
    """Return the figure's HTML and, if asked, the content of its files by their extensions."""
    with canvas.styled():
        return _draw_and_export(part, narrow, with_files)


def _draw_and_export(part: parts.Part, narrow: bool, with_files: bool) -> tuple[Markup, dict[str, str | bytes]]:
    files: dict[str, str | bytes] = {}
    drawing = _DRAW[type(part)](part, canvas.ONE_COLUMN if narrow else canvas.TWO_COLUMNS)
    remarks = " ".join(drawing.remarks)
    if drawing.figure is None:
        return note(remarks), files
    canvas.fix_layout(drawing.figure)
    svg = canvas.to_svg(drawing.figure)
    if with_files:
        files.update(svg=svg, png=canvas.to_png(drawing.figure), **_numbers(part, remarks))
    html = tag("div", _inline(svg, part.title), class_="drawing")
    if drawing.on_stage:
        html = tag("div", html, class_="stage")
    return join(html, drawing.extra or "", note(remarks)), files


def _numbers(part: parts.Part, remarks: str) -> dict[str, str]:
    """Return the table behind a figure, and the sidecar that holds its caption and describes the columns."""
    table = chart_table(part)
    columns = {name: {"Description": column.description} for name, column in table.items()}
    caption = " ".join(filter(None, [part.caption, remarks]))
    files = {"json": as_json({**columns, "Description": part.title, "Caption": caption, **STAMP})}
    if table:
        files["tsv"] = as_tsv({name: column.values for name, column in table.items()})
    return files


def _inline(svg: str, title: str) -> Markup:
    """Turn an SVG document into an element of the page. matplotlib has escaped all text in it."""
    svg = svg[svg.index("<svg") :].replace("<svg", f'<svg role="group" aria-label="{escape(title)}"', 1)
    svg = re.sub(r"<style.*?</style>", "", svg, count=1, flags=re.DOTALL)  # it would style the whole page
    svg = svg.replace('<g id="paper"', '<g class="paper-ground"').replace('<g id="heading"', '<g class="heading"')
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    svg = re.sub(r"<image [^>]*>", _lighter_picture, svg)
    return Markup(re.sub(r"\n +", " ", svg))


def _lighter_picture(element: re.Match[str]) -> str:
    """Compress a large picture, but leave the cells of a matrix exact."""
    picture = element[0]
    if 'id="cells"' in picture:
        return picture.replace('id="cells"', 'class="cells"')
    if len(picture) < _LARGE_PICTURE:
        return picture
    before, encoded, after = re.split(r'data:image/png;base64,([^"]*)', picture)
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))))
    return before + image_uri(pixels, exact=False) + after
