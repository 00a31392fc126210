"""Build HTML in which every plain string is escaped."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from markupsafe import Markup, escape
from PIL import Image, WebPImagePlugin  # noqa: F401 (with this plugin at hand, Pillow does not load all others)

_VOID = {"img", "input", "br"}


def tag(name: str, /, *children: str | Iterable[str], **attributes: Any) -> Markup:
    """Make an element. ``class_`` gives ``class``, ``aria_label`` gives ``aria-label``, and None leaves one out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    closing = "" if name in _VOID else f"</{name}>"
    return Markup(f"<{name}{written}>{_escaped(children)}{closing}")


def join(*children: str | Iterable[str]) -> Markup:
    """Join pieces of HTML and plain text."""
    return Markup(_escaped(children))


def _escaped(children: Iterable[str | Iterable[str]]) -> str:
    return "".join([escape(child) if isinstance(child, str) else _escaped(child) for child in children])


def note(text: str) -> Markup:
    """Give a remark on how a figure was drawn."""
    return tag("p", text, class_="note") if text else Markup()


def image_uri(pixels: np.ndarray, *, exact: bool = True) -> str:
    """Embed ``(rows, columns, 4)`` bytes as an image. Without ``exact`` it is smaller, and slightly lossy."""
    buffer = io.BytesIO()
    if exact:
        Image.fromarray(pixels).save(buffer, "png", compress_level=3)
    else:
        Image.fromarray(pixels).save(buffer, "webp", quality=92, method=1)
    return f"data:image/{'png' if exact else 'webp'};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def number(value: float, spec: str = ".3g") -> str:
    """Spell a number with a true minus sign, and none before a rounded zero; ``n/a`` for NaN."""
    if np.isnan(value):
        return "n/a"
    text = format(value, spec)
    if text.startswith("-") and not text.strip("-0.%"):
        text = text[1:]
    return text.replace("-", "−")


def shortened(text: str, length: int = 30) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
