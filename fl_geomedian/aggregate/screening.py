"""Sort a round's replies into good and dropped, whichever of Flower's APIs they came by."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from logging import WARNING
from numbers import Real
from typing import Any

import numpy as np
from flwr.common import log
from flwr.serverapp.exception import AggregationError, InconsistentMessageReplies

from fl_geomedian.checks.quoting import first_few, quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files import npy

Model = dict[str, Array]
UNKNOWN = "unknown"  # stands for the node of a reply that cannot be traced
SILENT, BANNED = "it did not reply", "it is banned"
# What users' code may raise. In Flower 1.22, its own errors are no kind of Exception.
FAILURES = Exception, AggregationError, InconsistentMessageReplies
_SERIALISE = "Clients must serialise NumPy arrays of numbers with Flower's own functions."


class BadReply(Exception):
    """Why a reply is dropped. The message is safe to log.

    A structural fault, one that lies in how the app is written, comes with its `remedy`.
    """

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy


@dataclass(frozen=True)
class Reply:
    """What a good reply holds. `raw` is Flower's own object."""

    raw: Any
    examples: float
    metrics: Mapping[str, Any]
    arrays: Model = field(default_factory=dict)
    loss: float | None = None
    unused: Mapping[str, bytes] = field(default_factory=dict)  # outside `trained_keys`, unchecked


@dataclass(frozen=True)
class Drop:
    """A reply that gets no vote."""

    node: Any
    reason: str
    remedy: str


@dataclass
class Screened:
    """One round's replies, by node."""

    asked: Collection[Any]
    good: dict[Any, Reply] = field(default_factory=dict)
    dropped: list[Drop] = field(default_factory=list)
    veto: str = ""  # why nothing may be aggregated, however many replies are good
    weights: Mapping[Any, float] = field(default_factory=dict)  # the operator's, if there are any
    banned: Collection[Any] = ()  # these count as not asked
    ages: dict[Any, int] = field(default_factory=dict)  # in rounds, of the late replies
    # The next two are for `max_staleness`. By node without a good reply, its last `num-examples`:
    missing: Mapping[Any, float | None] = field(default_factory=dict)
    awaited: Collection[Any] = ()  # The missing nodes whose replies can still count.

    def drop(self, node: Any, fault: BadReply) -> None:
        """Record a dropped reply, in one log line."""
        self.dropped.append(Drop(node, str(fault), fault.remedy))
        log(WARNING, "Dropped the reply of node %s: %s", node_name(node), fault)

    def sift(self, check: Callable[[Reply], Reply], nodes: Iterable[Any]) -> None:
        """Pass the good replies of some nodes through `check`, which may raise `BadReply`."""
        for node in list(nodes):
            try:
                self.good[node] = check(self.good[node])
            except BadReply as fault:
                del self.good[node]
                self.drop(node, fault)

    def models(self) -> list[Model]:
        """The good replies' arrays."""
        return [reply.arrays for reply in self.good.values()]

    def claims(self) -> Array:
        """The good replies' numbers of examples."""
        return np.array([reply.examples for reply in self.good.values()])

    def counts(self) -> dict[str, int]:
        """For the round's metrics."""
        return {"geomedian-accepted": len(self.good), "geomedian-dropped": len(self.dropped)}

    def reasons(self) -> dict[Any, str]:
        """By node, why a reply of its was dropped, or that none came."""
        silent = {node: SILENT for node in sorted(self.asked) if node not in self.good}
        return (
            dict.fromkeys(self.banned, BANNED)
            | silent
            | {drop.node: drop.reason for drop in self.dropped}
        )

    def structural_fault(self) -> Drop | None:
        """An example of a structural fault, if most of the nodes asked share one."""
        own = {d.node: d for d in self.dropped if d.remedy and d.node not in self.good}
        for remedy, count in Counter(drop.remedy for drop in own.values()).most_common(1):
            if 2 * count > len(self.asked):
                return next(drop for drop in own.values() if drop.remedy == remedy)
        return None


def screen(
    answers: Iterable[tuple[Any, Any]], asked: Collection[Any], read: Callable[[Any], Reply]
) -> Screened:
    """Keep each asked node's first well-formed reply.

    An answer is a node with Flower's reply, or with a `BadReply` if that is known already.
    """
    screened = Screened(asked)
    # In the order of the nodes, so that the order of arrival cannot change a bit of the result.
    for node, raw in sorted(answers, key=lambda pair: (isinstance(pair[0], str), pair[0])):
        try:
            if isinstance(raw, BadReply):
                raise raw
            if node not in asked:
                raise BadReply("it was not asked in this round. If it is late, see max_staleness")
            if node in screened.good:
                raise BadReply("it has already replied")
            screened.good[node] = read(raw)
        except BadReply as fault:
            screened.drop(node, fault)
    return screened


def most(n: int, votes: Iterable[bool]) -> bool:
    """Whether more than half of n agree. It reads no more votes than it must."""
    counts = [0, 0]
    for vote in votes:
        counts[vote] += 1
        if 2 * counts[True] > n or 2 * counts[False] >= n:
            break
    return 2 * counts[True] > n


def node_name(node: Any) -> str:
    """A node's id, safe to log."""
    return str(node) if isinstance(node, int) else quoted(node)


def node_names(nodes: Iterable[Any]) -> str:
    """Some nodes' ids for a line of the log, with a count in place of a long tail."""
    return first_few([node_name(node) for node in nodes], 10)


def as_finite(value: Any) -> float | None:
    """`value` as a float, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        return None
    try:
        return float(value) if math.isfinite(value) else None
    except OverflowError:
        return None


def read_examples(value: Any, name: str) -> float:
    """Check the number of examples that a client claims."""
    number = as_finite(value)
    if number is None or number <= 0:
        remedy = f"Clients must report {name!r} as one number above zero."
        raise BadReply(f"{name!r} is not a positive finite number", remedy)
    return number


def check_serialisation(name: object) -> None:
    """Accept only what Flower calls its `.npy` bytes."""
    if name != "numpy.ndarray":
        raise BadReply(f"it holds arrays of the type {quoted(name)}", _SERIALISE)


def view_arrays(sent: Mapping[str, bytes]) -> Model:
    """View a reply's `.npy` bytes."""
    arrays = {}
    for key, data in sent.items():
        try:
            arrays[key] = npy.view(data)
        except npy.BadArray as fault:
            raise BadReply(f"the array {quoted(key)} {fault}", _SERIALISE) from fault
    return arrays


def read_model(arrays: Mapping[str, bytes]) -> Model:
    """View the server's own model."""
    try:
        return view_arrays(arrays)
    except BadReply as fault:
        raise ValueError(f"in the server's model, {fault}") from fault
