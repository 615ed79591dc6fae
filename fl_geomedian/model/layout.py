"""A model's keys, shapes and dtypes, and those on which several models agree."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.quoting import first_few, quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files import npy
from fl_geomedian.lora.keys import rank_hint
from fl_geomedian.model.conversion import conform
from fl_geomedian.model.rounding import rounding_spoils

_KIND_ORDER = {"b": 0, "u": 1, "i": 1, "f": 2, "c": 3}  # Each kind can hold those before it.


class Slot(NamedTuple):
    """The shape and dtype that one array must have."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]


Model = dict[str, Array]
Layout = dict[str, Slot]
Shapes = dict[str, tuple[int, ...]]


def layout_of(model: Model) -> Layout:
    """Return a model's layout."""
    return {key: Slot(values.shape, values.dtype) for key, values in model.items()}


def shapes_of(model: Mapping[Any, Any]) -> Shapes:
    """Return the shapes of a model or a layout, by key."""
    return {key: item.shape for key, item in model.items()}


@np.errstate(all="ignore")
def same_values(original: Array, other: Array) -> bool:
    """Whether `other` is the original, or what a cast to a narrower dtype has left of it."""
    narrower: dict[str, list[Any]] = {"f": [other.real.dtype, "f4", "f2"], "c": ["c16", "c8"]}
    dtypes = narrower.get(original.dtype.kind, [original.dtype])
    return any(np.array_equal(original.astype(t, copy=False), other, True) for t in dtypes)


@np.errstate(all="ignore")
def distance_between(one: Model, other: Model) -> float:
    """Measure the distance over the float arrays that both have, or infinity if there are none."""
    keys = [k for k, v in one.items() if k in other and v.shape == other[k].shape]
    keys = [key for key in keys if one[key].dtype.kind in "fc"]
    if not keys:
        return 0.0 if one is other else np.inf
    wide = {key: np.result_type(one[key], other[key], np.float32) for key in keys}
    gaps = (np.subtract(one[key], other[key], dtype=wide[key]) for key in keys)
    # Equal infinities in a mask give NaN, which counts as no difference.
    lengths = [np.linalg.norm(np.where(np.isnan(gap), 0, gap)) for gap in gaps]
    return float(np.hypot.reduce(lengths, dtype=float))


def fits(sent: Model, layout: Layout) -> bool:
    """Whether a reply has the layout's keys and shapes, and numbers that its dtypes can hold."""
    return sent.keys() == layout.keys() and all(
        sent[key].shape == shape and not _cannot_hold(sent[key], dtype)
        for key, (shape, dtype) in layout.items()
    )


def conformed(sent: Model, layout: Layout) -> Model:
    """Convert a reply to the layout's order and dtypes. Raises `BadArray`."""
    if sent.keys() != layout.keys():
        missing = [key for key in layout if key not in sent]
        if missing:
            raise npy.BadArray(f"it lacks the array {quoted(missing[0])}")
        extra = quoted(next(key for key in sent if key not in layout))
        raise npy.BadArray(f"it has an array {extra} that the server does not expect")
    arrays = {}
    for key, slot in layout.items():
        try:
            arrays[key] = conform(sent[key], slot)
        except npy.BadArray as fault:
            hint = rank_hint(key) if sent[key].shape != slot.shape else ""
            raise npy.BadArray(f"the array {quoted(key)} {fault}{hint}") from fault
    return arrays


def values_in(model: Model, shapes: Shapes) -> Model | None:
    """Return the model's arrays under these keys, if it has them all in these shapes."""
    # Where keys are positions, another number of arrays means that the keys no longer match.
    shifted = len(shapes) != len(model) and all(key.isdecimal() for key in shapes)
    if shifted or any(key not in model or model[key].shape != shapes[key] for key in shapes):
        return None
    return {key: model[key] for key in shapes}


def largest_group(replies: Sequence[Model], own: Shapes) -> tuple[list[Model], int]:
    """Find the largest group with the same shapes other than `own`, and count those with `own`."""
    groups: dict[frozenset[Any], list[Model]] = {}
    for reply in replies:
        shapes = shapes_of(reply)
        if shapes != own:
            groups.setdefault(frozenset(shapes.items()), []).append(reply)
    others = sum(map(len, groups.values()))
    return max(groups.values(), key=len, default=[]), len(replies) - others


def common_layout(group: Sequence[Model], model: Model, asked: int, deltas: bool) -> Layout:
    """Return a group's layout. It keeps the model's dtypes wherever they can hold the replies."""
    same_keys = group[0].keys() == model.keys()
    order = model if same_keys else Counter(map(tuple, group)).most_common(1)[0][0]
    known = values_in(model, shapes_of(group[0])) or {}
    layout = {}
    for key in order:
        arrays = [reply[key] for reply in group]
        keep = key in known and 2 * sum(_cannot_hold(a, known[key].dtype) for a in arrays) <= asked
        dtype = known[key].dtype if keep else _common_dtype([a.dtype for a in arrays])
        layout[key] = Slot(arrays[0].shape, dtype)
    if known and loses_steps(group, layout, None if deltas else known, asked):
        for key, (shape, dtype) in layout.items():
            wider = np.promote_types(dtype, _common_dtype([reply[key].dtype for reply in group]))
            layout[key] = Slot(shape, wider if dtype.kind in "fc" else dtype)
    return layout


def loses_steps(replies: Sequence[Model], layout: Layout, start: Model | None, asked: int) -> bool:
    """Whether rounding to the layout's dtypes distorts most steps from `start` (or from zero)."""

    def narrowed_steps(reply: Model) -> list[Any]:
        steps = []
        for key, (shape, dtype) in layout.items():
            sent = reply.get(key)
            if sent is None or sent.itemsize <= dtype.itemsize or sent.shape != shape:
                continue
            if sent.dtype.kind == dtype.kind and dtype.kind in "fc":
                before = np.broadcast_to(0, shape) if start is None else start[key]
                steps.append((before, sent, dtype))
        return steps

    rounded = [steps for steps in map(narrowed_steps, replies) if steps]
    return 2 * len(rounded) > asked and 2 * sum(map(rounding_spoils, rounded)) > asked


def difference(model: Mapping[str, Slot], layout: Layout) -> str:
    """Describe how a layout differs from the model's, for the log."""
    if not model:
        return f"the server's model is empty, and they send {len(layout)} arrays"
    shared = [key for key in layout if key in model]
    kinds = {
        "leave out": [quoted(key) for key in model if key not in layout],
        "add": [quoted(key) for key in layout if key not in model],
        "reshape": [
            f"{quoted(key)} from {model[key].shape} to {layout[key].shape}"
            for key in shared
            if model[key].shape != layout[key].shape
        ],
        "send": [
            f"{quoted(key)} as {layout[key].dtype}, where the server has {model[key].dtype}"
            for key in shared
            if model[key].dtype != layout[key].dtype
        ],
    }
    return "; ".join(f"they {verb} {first_few(items)}" for verb, items in kinds.items() if items)


def _cannot_hold(values: Any, dtype: np.dtype[Any]) -> bool:
    """Whether `values` are of a kind, or for integers of a size, that `dtype` cannot hold."""
    if values.dtype == dtype:
        return False
    if values.dtype.kind in "fc" or dtype.kind in "fc":
        return _KIND_ORDER[values.dtype.kind] > _KIND_ORDER[dtype.kind]
    try:
        conform(values, Slot(values.shape, dtype))
    except npy.BadArray:
        return True
    return False


def _common_dtype(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    """Pick the narrowest dtype that suits a majority, so that a minority cannot choose it."""
    ranked = sorted(dtypes, key=lambda dtype: (_KIND_ORDER[dtype.kind], dtype.itemsize, dtype.kind))
    return ranked[len(ranked) // 2].newbyteorder("=")
