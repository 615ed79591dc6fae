"""Read the results that earlier releases stored in other layouts.

Format 2 kept float16 as it was. `peer train` and `peer init --first-model` stored the first model's
masks as integers of the same order, among the other integers.
"""

from collections.abc import Collection

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.update import Update


def older_layouts(update: Update, first_masks: Collection[str]) -> list[Update]:
    """Return this peer's model in each older layout. `first_masks` are the first model's masks."""
    layouts = [update.in_format_2()]
    if first_masks:
        model = {}
        for entry in update.entries:
            values = entry.layer.rows[0]
            if str(entry.key) in first_masks:
                values = _flip_negatives(values.view(f"i{values.itemsize}"))
            model[entry.key] = values
        with_integers = Update(model)
        layouts += [with_integers, with_integers.in_format_2()]
    return layouts


def converted(blob: Array, stored: Update, update: Update) -> Array:
    """Convert a blob from the layout `stored` to that of `update`."""
    by_key = stored.by_key(blob)
    arrays = []
    for entry in update.entries:
        values = by_key[str(entry.key)]
        if values.dtype.kind == "i" and entry.layer.dtype.kind == "f":
            values = _flip_negatives(values).view(entry.layer.rows[0].dtype.newbyteorder("="))
        arrays.append(values)
    return update.join(arrays)


def _flip_negatives(bits: Array) -> Array:
    """Turn the bits of floats into integers of the same order, or those integers back."""
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
