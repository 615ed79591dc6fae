"""Derive a first model from the peers' initial models, so that no minority can control it.

Picking one peer's model is unsafe, because a Byzantine peer that has seen the others can arrange to
be picked. Their median is unsuitable too: random weights cancel in it, and a model so close to zero
trains badly.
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
    """Yield a flat array for each entry of the model. If most peers agree on one, that is used.

    Each parameter starts as the coordinate-wise median. The k-th smallest value in each array is
    then replaced by the median of the peers' k-th smallest values, which gives the array the honest
    peers' distribution.
    """

    def medians(entry: Entry, rows: list[Array]) -> Array:
        column = replace(entry, layer=Layer(rows, entry.layer.dtype), measured=False)
        with numerics():
            by_key = unmeasured_medians(
                Points(points.n, [column], dict), np.arange(points.n), weights
            )
        return by_key[entry.key]

    for entry in points.entries:
        rows = list(entry.layer.rows)
        values = medians(entry, rows)
        agreeing_weight = weights @ [np.array_equal(widen(row), values) for row in rows]
        if entry.measured and 2 * agreeing_weight <= weights.sum():
            quantiles = medians(entry, [np.sort(widen(row)) for row in rows])
            # Adding zero turns -0 into 0, because different machines may sort the two differently.
            values[np.argsort(values, kind="stable")] = quantiles + 0.0
        yield values
