"""Let a majority of the nodes change the layout or the masks that the global model implies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fl_geomedian.aggregate.baseline import Baseline
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.screening import Screened, most
from fl_geomedian.checks.types import Array
from fl_geomedian.model.batch_norm import find_statistics
from fl_geomedian.model.layout import (
    Model,
    Slot,
    common_layout,
    difference,
    fits,
    largest_group,
    shapes_of,
    values_in,
)
from fl_geomedian.model.masks import is_mask
from fl_geomedian.model.schema import Schema

_NOT_ALL = (
    "{} of the {} nodes asked have changed their layout, and in mid-run all must change together. "
    "Have all clients send the same keys, or start a new run from a model in the new layout"
)
_NO_MAJORITY = (
    "{} of the {} nodes asked agree on a layout that is not the server's, and more than half must. "
    "Start from a model in the clients' layout, or set trained_keys"
)


def follow_layout(baseline: Baseline, screened: Screened, options: Options) -> Baseline:
    """Take the layout that more than half of the nodes asked agree on, if there is one."""
    asked, expected = len(screened.asked), dict(baseline.schema.layout)
    if options.trained_keys or options.lora:
        return baseline
    if not baseline.is_first and most(asked, (fits(m, expected) for m in screened.models())):
        return baseline
    group = _deciding_group(baseline, screened)
    if not group:
        return baseline
    layout = common_layout(group, baseline.model, asked, baseline.deltas)
    if layout == expected:
        return baseline
    start = values_in(baseline.model, shapes_of(layout))

    def values_of(key: str) -> Array:
        return start[key] if start else _typical([model[key] for model in group], layout[key])

    schema = Schema(
        layout,
        statistics=frozenset(find_statistics(shapes_of(layout), values_of)),
        masks=baseline.schema.masks if start else frozenset(),
    )
    change = difference(expected, layout)
    followed = replace(baseline, schema=schema, replaced=shapes_of(baseline.model), change=change)
    return followed.excluding(options.exclude)


def _deciding_group(baseline: Baseline, screened: Screened) -> list[Model]:
    """The replies whose keys and shapes are to hold. If the nodes are split, this sets a veto."""
    asked, servers = len(screened.asked), shapes_of(baseline.schema.layout)
    group, conforming = largest_group(screened.models(), servers)
    if group and not group[0]:  # These replies hold no model at all.
        group = []
    if group and baseline.deltas and not values_in(baseline.model, shapes_of(group[0])):
        group = []  # These replies change arrays that the server does not have.
    if not baseline.is_first and len(group) < len(screened.good):
        # One honest node that changed early would otherwise give the malicious ones a majority.
        if 2 * len(group) > asked:
            screened.veto = _NOT_ALL.format(len(group), asked)
        return []
    if 2 * conforming > asked:
        return [model for model in screened.models() if shapes_of(model) == servers]
    if 2 * len(group) > asked:
        return group
    if group and len(group) >= conforming:  # The few who conform must not set the model.
        screened.veto = _NO_MAJORITY.format(len(group), asked)
    return []


def follow_masks(baseline: Baseline, screened: Screened) -> Baseline:
    """Allow infinity in the arrays where most nodes start out with it."""
    if not baseline.is_open:
        return baseline
    schema, models = baseline.schema, screened.models()
    masks = {
        key
        for key in schema.layout.keys() - schema.masks - schema.factors
        if is_mask([m[key] for m in models], len(screened.asked), baseline.start is not None)
    }
    return replace(baseline, schema=schema.with_masks(masks)) if masks else baseline


def _typical(arrays: Sequence[Array], slot: Slot) -> Array:
    middle = np.sort(np.stack([array.real for array in arrays]), axis=0)[len(arrays) // 2]
    with np.errstate(all="ignore"):
        return np.asarray(middle).astype(slot.dtype)
