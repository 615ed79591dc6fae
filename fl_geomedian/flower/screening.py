"""Check each reply against the server's own model, whichever of Flower's APIs it came by."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from logging import WARNING
from numbers import Real
from typing import Any, TypeVar

from flwr.common import log

from fl_geomedian.updates import npy
from fl_geomedian.updates.layer import all_finite
from fl_geomedian.updates.npy import quoted
from fl_geomedian.updates.types import Array

Model = dict[str, Array]
Raw = TypeVar("Raw")


class BadReply(Exception):
    """Why a reply is dropped. The message is safe to log."""


@dataclass(frozen=True)
class Reply:
    """What a good reply holds."""

    examples: float
    metrics: Mapping[str, Any]
    arrays: Model = field(default_factory=dict)
    raw: Any = None


@dataclass
class Screened:
    """One round's replies, by node."""

    asked: int
    good: dict[Any, Reply] = field(default_factory=dict)
    dropped: list[tuple[Any, str]] = field(default_factory=list)

    def drop(self, node: Hashable, reason: str) -> None:
        """Record a dropped reply, in one log line."""
        self.dropped.append((node, reason))
        name = node if isinstance(node, int) else quoted(node)
        log(WARNING, "Dropped the reply of node %s: %s", name, reason)

    def models(self) -> list[Model]:
        """The good replies' arrays."""
        return [reply.arrays for reply in self.good.values()]

    def counts(self) -> dict[str, int]:
        """For the round's metrics."""
        return {"geomedian-accepted": len(self.good), "geomedian-dropped": len(self.dropped)}


def screen(
    replies: Iterable[tuple[Any, Raw]], asked: set[Any] | None, read: Callable[[Raw], Reply]
) -> Screened:
    """Keep each asked node's first well-formed reply. `read` raises `BadReply` for a bad one."""
    replies = list(replies)
    screened = Screened(len({node for node, _ in replies} if asked is None else asked))
    # In the order of the nodes, so that the order of arrival cannot change a bit of the result.
    for node, raw in sorted(replies, key=lambda pair: pair[0]):
        try:
            if asked is not None and node not in asked:
                raise BadReply("it was not asked in this round")
            if node in screened.good:
                raise BadReply("it has already replied")
            screened.good[node] = read(raw)
        except BadReply as fault:
            screened.drop(node, str(fault))
    return screened


def as_finite(value: Any) -> float | None:
    """`value` as a float, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    try:
        return float(value) if math.isfinite(value) else None
    except OverflowError:
        return None


def read_examples(value: Any, name: str) -> float:
    """Check the number of examples that a client claims."""
    number = as_finite(value)
    if number is None or number <= 0:
        raise BadReply(f"{name!r} is not a positive finite number")
    return number


def read_arrays(sent: Mapping[str, bytes], model: Model) -> Model:
    """View a reply's `.npy` bytes in the model's keys, shapes and dtypes. No value is read yet."""
    if sent.keys() != model.keys():
        if missing := [key for key in model if key not in sent]:
            raise BadReply(f"it lacks the array {missing[0]!r}")
        extra = next(key for key in sent if key not in model)
        raise BadReply(f"it has an array {quoted(extra)} that the server does not expect")
    arrays = {}
    for key, like in model.items():
        try:
            arrays[key] = npy.conform(npy.view(sent[key]), like)
        except npy.BadArray as fault:
            raise BadReply(f"the array {key!r} {fault}") from fault
    return arrays


def drop_non_finite(screened: Screened, nodes: Iterable[Any]) -> None:
    """Drop those of `nodes` whose arrays hold NaN or infinity."""
    for node in list(nodes):
        for key, values in screened.good[node].arrays.items():
            if not all_finite(values):
                del screened.good[node]
                screened.drop(node, f"the array {key!r} is not finite as {values.dtype}")
                break


def read_model(arrays: Mapping[str, bytes]) -> Model:
    """View the server's own model."""
    if not arrays:
        raise ValueError("the server's model is empty: pass initial arrays to screen replies by")
    model = {}
    for key, data in arrays.items():
        try:
            model[key] = npy.view(data)
        except npy.BadArray as fault:
            raise ValueError(f"the array {key!r} of the server's model {fault}") from fault
    return model
