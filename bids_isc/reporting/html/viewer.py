"""The interactive slice viewer's controls and data. ``assets/viewer.js`` brings them to life."""

from __future__ import annotations

import base64
import functools
import hashlib
import json
import zlib
from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from nibabel.affines import apply_affine

from bids_isc.reporting import parts
from bids_isc.reporting.html.brain_template import Backdrop, backdrop_for, mni_template
from bids_isc.reporting.html.colours import ColourScale
from bids_isc.reporting.html.markup import join, tag

_LEVELS = 32000  # values travel as 16-bit integers, and the lowest of all stands for NaN


def viewer(part: parts.VolumeMap, backdrop: Backdrop, scale: ColourScale) -> Markup:
    """Make the viewer: three linked slices with a cross-hair."""
    canvases = [
        tag("canvas", tabindex=0, role="img", aria_label=f"{name} slice. Arrow keys move the cross-hair.")
        for name in ("Sagittal", "Coronal", "Axial")
    ]
    fields = [tag("label", name, tag("input", type="number", step="any", name=name)) for name in "xyz"]
    switch = tag("label", tag("input", type="checkbox", checked=""), part.threshold_label or "Thresholded")
    controls = [*fields, tag("button", "Go to peak"), tag("output"), switch if part.thresholded is not None else ""]
    labelled = part.anatomy is not None
    return tag(
        "div",
        tag("p", "Explore: click or drag in a slice", class_="row-heading"),
        tag("div", canvases, class_="panes"),
        tag("div", controls, class_="controls"),
        tag("p", class_="anatomy") if labelled else "",
        class_="stage viewer",
        data_backdrop="template" if backdrop.is_template else _packed(backdrop.grey),
        data_map=json.dumps(_description(part, backdrop, scale)),
        data_label=part.label,
        data_anatomy=None if part.anatomy is None else _anatomy_id(part.anatomy),
    )


def shared_data(maps: Sequence[parts.VolumeMap]) -> Markup:
    """Return the template and the anatomical labels that the viewers of these maps share, each once."""
    scripts = {}
    if any(backdrop_for(part).is_template for part in maps):
        scripts["template"] = _packed_template()
    for anatomy in (part.anatomy for part in maps if part.anatomy is not None):
        if (name := _anatomy_id(anatomy)) not in scripts:
            scripts[name] = _packed(np.frombuffer(json.dumps(_labels(anatomy)).encode(), np.uint8))
    return join(tag("script", text, type="text/plain", id=name) for name, text in scripts.items())


@functools.cache
def _packed_template() -> str:
    return _packed(mni_template().grey)


def _anatomy_id(anatomy: parts.Anatomy) -> str:
    """Name labels by their content, so that equal ones are embedded once."""
    digest = hashlib.sha256(np.ascontiguousarray(anatomy.labels).data)
    digest.update(repr((anatomy.affine.tolist(), list(anatomy.names), anatomy.source)).encode())
    return f"anatomy-{digest.hexdigest()[:12]}"


def _labels(anatomy: parts.Anatomy) -> dict[str, object]:
    return {
        "shape": anatomy.labels.shape,
        "toVoxel": np.linalg.inv(anatomy.affine)[:3].tolist(),
        "labels": _packed(anatomy.labels.astype("<u2")),
        "names": list(anatomy.names),
        "source": anatomy.source,
    }


def _description(part: parts.VolumeMap, backdrop: Backdrop, scale: ColourScale) -> dict[str, object]:
    defined = np.isfinite(part.values)
    values = np.where(defined, part.values, 0).astype(float)
    unit = (np.abs(values).max() or 1) / _LEVELS
    strength = np.where(defined, np.abs(values) if part.signed else values, -np.inf)
    if part.thresholded is not None and np.nan_to_num(part.thresholded).any():
        strength[np.nan_to_num(part.thresholded) == 0] = -np.inf  # The headline's peak is a significant one too.
    peak = np.unravel_index(strength.argmax(), values.shape)
    return {
        "size": backdrop.grey.shape,
        "origin": backdrop.origin.tolist(),
        "step": backdrop.step,
        "shape": values.shape,
        "toVoxel": np.linalg.inv(part.affine)[:3].tolist(),
        "peak": apply_affine(part.affine, peak).tolist(),
        "unit": unit,
        "limits": [scale.low, scale.high],
        "colours": _packed(scale.table()),
        "values": _packed(np.where(defined, np.rint(values / unit), -32768).astype("<i2")),
        "survives": None if part.thresholded is None else _packed(np.nan_to_num(part.thresholded) != 0),
    }


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()
