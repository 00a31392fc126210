"""Write PNG files with the fast compressor that also writes our images. Pillow takes six times as long."""

from __future__ import annotations

import struct

import numpy as np
from isal import isal_zlib

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_BITS = 8
_RGB = 2
_PER_METRE = 1
_INCH = 0.0254  # metres


def png_file(pixels: np.ndarray, dpi: int) -> bytes:
    """Encode ``(rows, columns, 3)`` bytes."""
    rows, columns, _ = pixels.shape
    lines = np.zeros((rows, 1 + 3 * columns), np.uint8)  # a line's first byte names its filter, and 0 is none
    for channel in range(3):
        lines[:, 1 + channel :: 3] = pixels[..., channel]
    density = round(dpi / _INCH)
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", columns, rows, _BITS, _RGB, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", density, density, _PER_METRE),
        b"IDAT" + isal_zlib.compress(lines.tobytes(), 2),
        b"IEND",
    ]
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", isal_zlib.crc32(chunk)) for chunk in chunks
    )
