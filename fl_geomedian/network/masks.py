"""Let peers agree on which arrays are masks when they share neither a model nor their updates.

A peer cannot tell from its own update whether an infinity is a mask or a fault. So the peers
aggregate a ballot, which holds a fingerprint of where each array is infinite. If a majority submits
the same fingerprint, that is the coordinate-wise median. Otherwise the median is a mixture of
several fingerprints, which fails its checksum.
"""

from hashlib import blake2b

import numpy as np

from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.types import Array
from fl_geomedian.network.update import Update

_DIGEST_SIZE = 16


def mask_ballot(update: Update) -> dict[str, Array]:
    """Return this peer's ballot, with a row for each array. A finite array's row is zero."""
    rows = np.zeros((len(update.entries), 2 * _DIGEST_SIZE), np.uint8)
    for row, entry in zip(rows, update.entries, strict=True):
        infinite = np.isinf(widen(entry.layer.rows[0]))
        if infinite.any():
            fingerprint = _digest(np.packbits(infinite.ravel()).tobytes())
            row[:] = list(fingerprint + _digest(fingerprint))
    return {"fingerprints": rows}


def agreed_masks(update: Update, median: dict[str, Array]) -> list[str]:
    """Return the keys of the masks, given the median of the peers' ballots."""
    return [
        str(entry.key)
        for row, entry in zip(median["fingerprints"], update.entries, strict=True)
        if _digest(row[:_DIGEST_SIZE].tobytes()) == row[_DIGEST_SIZE:].tobytes()
    ]


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=_DIGEST_SIZE).digest()
