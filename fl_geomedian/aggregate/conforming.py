"""Check a reply's arrays against the schema. Each check raises `BadReply`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fl_geomedian.aggregate.screening import BadReply, Reply
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.lora.keys import rank_of
from fl_geomedian.model.layout import Layout, Model, Slot, conformed, shapes_of
from fl_geomedian.model.schema import Schema

_SAME_LAYOUT = (
    "All clients must send the same keys, shapes and kinds of number. If they send a part of the "
    "model, name it in trained_keys."
)
_LARGEST_FACTOR = 1e60


def conform(schema: Schema, scale_at: Callable[[int], float], reply: Reply) -> Reply:
    """The reply with its arrays in the schema's order and dtypes."""
    try:
        arrays = conformed(reply.arrays, _at_ranks_of(reply.arrays, schema, scale_at))
    except ValueError as fault:
        raise BadReply(str(fault), _SAME_LAYOUT) from fault
    return replace(reply, arrays=arrays)


def check_finite(schema: Schema, reply: Reply) -> Reply:
    """Refuse NaN, and infinity where it has no honest use."""
    for key, values in reply.arrays.items():
        if key in schema.masks:
            if np.isnan(values).any():
                raise BadReply(f"the array {quoted(key)} holds NaN")
        elif not all_finite(values):
            raise BadReply(f"the array {quoted(key)} is not finite as {values.dtype}")
        if key in schema.factors and float(abs(values).max()) > _LARGEST_FACTOR:
            raise BadReply(f"the LoRA factor {quoted(key)} is so large that products overflow")
    return reply


def _at_ranks_of(sent: Model, schema: Schema, scale_at: Callable[[int], float]) -> Layout:
    """The schema's layout, with LoRA's factors at the ranks that the client has chosen."""
    layout = dict(schema.layout)
    if not schema.pairs or not schema.factors <= sent.keys():
        return layout
    shapes, expected = shapes_of(sent), shapes_of(layout)
    for pair in schema.pairs:
        rank = rank_of(pair, shapes, expected)
        try:
            scale_at(rank)
        except Exception as error:  # The client chose what the user's function is asked.
            cause = f"lora_scale fails at its rank {rank}: {quoted(repr(error))}"
            raise BadReply(cause, "Give lora_scale a value for each client's rank.") from error
    return layout | {key: Slot(shapes[key], layout[key].dtype) for key in schema.factors}
