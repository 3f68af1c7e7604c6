"""Draw curves as a PNG, for TensorBoard, without a plotting library."""

from __future__ import annotations

import struct
import zlib

import numpy as np

_HEIGHT, _WIDTH, _MARGIN = 300, 400, 10  # pixels
_GRID, _LINE = 225, (0, 114, 178)  # light grey, and the report's blue


def line_plot(x: np.ndarray, curves: np.ndarray) -> tuple[bytes, tuple[int, int]]:
    """Return the PNG of ``curves`` [curves, points] over ``x``, on a grid of quarters, and its height and width."""
    pixels = np.full((_HEIGHT, _WIDTH, 3), 255, np.uint8)

    def position(share: np.ndarray, size: int) -> np.ndarray:
        return np.rint(_MARGIN + share * (size - 2 * _MARGIN)).astype(int)

    quarters, along = np.linspace(0, 1, 5), np.linspace(0, 1, 10 * _WIDTH)
    pixels[position(quarters, _HEIGHT), _MARGIN:-_MARGIN] = pixels[_MARGIN:-_MARGIN, position(quarters, _WIDTH)] = _GRID
    curves = np.nan_to_num(curves)
    for curve in (curves - curves.min()) / (np.ptp(curves) or 1):
        rows = position(1 - np.interp(x.min() + along * np.ptp(x), x, curve), _HEIGHT)
        for down, right in np.ndindex(2, 2):
            pixels[rows + down, position(along, _WIDTH) + right] = _LINE
    scanlines = np.pad(pixels.reshape(_HEIGHT, -1), [(0, 0), (1, 0)])  # each starts with its filter, 0 for none
    chunks = {
        b"IHDR": struct.pack(">2I5B", _WIDTH, _HEIGHT, 8, 2, 0, 0, 0),
        b"IDAT": zlib.compress(scanlines.tobytes()),
        b"IEND": b"",
    }
    framed = (
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed), (_HEIGHT, _WIDTH)
