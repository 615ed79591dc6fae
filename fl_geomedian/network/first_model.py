"""A first model made from the peers' own, in which no minority has a say.

Picking one peer's model will not do, since a liar who has seen the others can aim to be picked.
Nor will their median: random weights cancel in it, and a model so near zero trains badly.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.layer import Layer
from fl_geomedian.model.points import Entry, Points


def first_model(points: Points, weights: Floats) -> Iterator[Array]:
    """A flat array for each entry. If most peers hold the same one, it is that one.

    Each weight starts as the median of its place. Then the k-th smallest in its array is replaced
    by the median of the peers' k-th smallest, which gives the array the honest peers' distribution.
    """

    def medians(entry: Entry, rows: list[Array]) -> Array:
        own = replace(entry, layer=Layer(rows, entry.layer.dtype), measured=False)
        with numerics():
            found = unmeasured_medians(Points(points.n, [own], dict), np.arange(points.n), weights)
        return found[entry.key]

    for entry in points.entries:
        rows = list(entry.layer.rows)
        values = medians(entry, rows)
        shared = weights @ [np.array_equal(widen(row), values) for row in rows]
        if entry.measured and 2 * shared <= weights.sum():
            spread = medians(entry, [np.sort(widen(row)) for row in rows])
            values[np.argsort(values, kind="stable")] = spread + 0.0  # sorts may swap -0 and 0
        yield values
