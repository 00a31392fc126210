"""Write PNG files with the fast compressor that also writes our images. Pillow takes six times as long."""

from __future__ import annotations

import struct

import numpy as np
from isal import isal_zlib

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_BITS = 8
_COLOUR_TYPES = {3: 2, 4: 6}  # by the number of channels
_MINUS_ROW_ABOVE = 2
_PER_METRE = 1
_INCH = 0.0254  # metres


def png_file(pixels: np.ndarray, dpi: int | None = None) -> bytes:
    """Encode ``(rows, columns, 3)`` bytes, or ``(rows, columns, 4)`` with opacity."""
    rows, columns, channels = pixels.shape
    lines = np.empty((rows, 1 + channels * columns), np.uint8)  # a line's first byte names its filter
    for channel in range(channels):
        lines[:, 1 + channel :: channels] = pixels[..., channel]
    lines[1:] = lines[1:] - lines[:-1]
    lines[:, 0] = _MINUS_ROW_ABOVE
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", columns, rows, _BITS, _COLOUR_TYPES[channels], 0, 0, 0)]
    if dpi:
        density = round(dpi / _INCH)
        chunks.append(b"pHYs" + struct.pack(">IIB", density, density, _PER_METRE))
    chunks += [b"IDAT" + isal_zlib.compress(lines.tobytes(), 2), b"IEND"]
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", isal_zlib.crc32(chunk)) for chunk in chunks
    )
