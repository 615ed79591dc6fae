"""The report's pictures, made with the standard library alone."""

import base64
import struct
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from fl_geomedian.aggregate.report.timeline import Status
from fl_geomedian.checks.types import Array

# Each `Status` has a colour, in RGBA. The faint ones let a light or a dark page show through.
STATUS_COLOURS = [
    "00000000", "8c96a040", "3aa6d9ff", "7d8590ff", "7a5c3eff", "f2b134ff",
    "2f4fd0ff", "e5412dff", "a347c9ff",
]  # fmt: skip
DISTANCE_COLOURS = ["00000000", "1f9e8920", "1f9e8950", "1f9e8990", "1f9e89ff"]
DISTANCE_LIMITS = [0.7, 1.4, 2.5]  # The colour changes at these multiples of the usual distance.
# A picture has no more pixels than the page gives it, since a browser would drop some of them.
_TALLEST, _WIDEST = 300, 700


def distance_levels(distances: Array) -> Array:
    """Give each relative distance its index in `DISTANCE_COLOURS`."""
    return np.where(np.isnan(distances), 0, 1 + np.digitize(distances, DISTANCE_LIMITS))


def raster(rows: Array, columns: Array, levels: Array, shape: tuple[int, int]) -> Array:
    """The pixels of a sparse matrix of this shape. Entries that share a pixel show the worst."""
    height, width = min(shape[0], _TALLEST), min(shape[1], _WIDEST)
    pixels = np.zeros((height, width), np.uint8)
    pixel_rows = rows.astype(np.int64) * height // shape[0]
    pixel_columns = columns.astype(np.int64) * width // shape[1]
    np.maximum.at(pixels, (pixel_rows, pixel_columns), levels.astype(np.uint8))
    return pixels


def image(levels: Array, colours: Sequence[str], label: str) -> str:
    """An `img` element with a pixel for each entry of a raster. `label` must be safe as HTML."""
    palette = np.frombuffer(bytes.fromhex("".join(colours)), np.uint8).reshape(-1, 4)
    # These chunks make a PNG with an 8-bit palette. Each row starts with 0, for no PNG filter.
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", *levels.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE": palette[:, :3].tobytes(),
        b"tRNS": palette[:, 3].tobytes(),
        b"IDAT": zlib.compress(np.pad(levels, [(0, 0), (1, 0)]).tobytes()),
        b"IEND": b"",
    }
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
    return f'<img alt="{label}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def moves_chart(rounds: Sequence[int], moves: Mapping[int, float]) -> str:
    """A bar for the square root of each round's step, and a mark where there was none."""
    steps = np.array([moves.get(number, np.nan) for number in rounds])
    top = steps[np.isfinite(steps)].max(initial=0) or 1
    heights = 100 * np.sqrt(np.nan_to_num(steps, posinf=top) / top)
    bars = "".join(f"V{100 - height:.1f}h1" for height in heights)
    still = "".join(f"M{k} 80h1v20h-1z" for k in np.flatnonzero(steps == 0))
    return (
        f'<svg role="img" aria-label="the step in each round" viewBox="0 0 {len(rounds)} 100" '
        f'preserveAspectRatio="none"><path fill="#5b7fd6" d="M0 100{bars}V100z"/>'
        f'<path fill="#{STATUS_COLOURS[Status.SUSPECT]}" d="{still}"/></svg>'
    )
