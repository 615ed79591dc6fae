"""Read the IDX files in which MNIST and Fashion-MNIST come, gzipped or not."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np

from fl_geomedian.checks.types import Array

_LARGEST = 1 << 31


def read_idx(path: Path) -> Array:
    """Read an IDX file of unsigned bytes as an array."""
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
            magic = stream.read(4)
            if len(magic) < 4 or magic[:3] != b"\0\0\x08" or not magic[3]:
                raise ValueError("it does not begin like an IDX file of bytes")
            shape = np.frombuffer(stream.read(4 * magic[3]), ">u4").tolist()
            size = math.prod(shape)
            if size > _LARGEST or len(data := stream.read(size + 1)) != size:
                raise ValueError(f"its length does not match its shape, {shape}")
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    return np.frombuffer(data, np.uint8).reshape(shape)
