"""Sort a round's replies into good and dropped, however they arrived."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from fl_geomedian.checks.quoting import first_few, quoted
from fl_geomedian.model.layout import Model

SILENT, BANNED = "it did not reply", "it is banned"


class BadReply(Exception):
    """Why a reply is dropped. The message is safe to log.

    A structural fault, which lies in how the app is written, comes with its `remedy`.
    """

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy


@dataclass(frozen=True)
class Reply:
    """What a well-formed reply holds."""

    raw: Any  # This is the reply as it arrived, such as Flower's message.
    examples: float
    metrics: Mapping[str, Any]
    arrays: Model = field(default_factory=dict)
    loss: float | None = None
    # These arrays, or their `.npy` bytes, lie outside `trained_keys`. They have not been checked.
    unused: Mapping[str, Any] = field(default_factory=dict)
    age: int = 0  # The reply is this many rounds late.
    trained_from: Model | None = None  # A late reply's node was sent this model.


@dataclass(frozen=True)
class Drop:
    """A reply that gets no weight."""

    node: Any
    reason: str
    remedy: str


@dataclass
class Screened:
    """One round's replies, by node.

    Attributes
    ----------
    asked
        The nodes from which a reply is expected. Banned nodes are not among them.
    veto
        Why nothing may be aggregated, however many replies are good.
    weights
        The operator's `node_weights` for this round, if there are any.
    missing, awaited
        Under `max_staleness`, the nodes without a good reply, each with the size that it last
        reported; and those of them whose replies can still count.
    """

    asked: Collection[Any]
    good: dict[Any, Reply] = field(default_factory=dict)
    dropped: list[Drop] = field(default_factory=list)
    veto: str = ""
    weights: Mapping[Any, float] = field(default_factory=dict)
    banned: Collection[Any] = ()
    missing: Mapping[Any, float | None] = field(default_factory=dict)
    awaited: Collection[Any] = ()

    def drop(self, node: Any, fault: BadReply) -> None:
        """Record a dropped reply."""
        self.dropped.append(Drop(node, str(fault), fault.remedy))

    def sift(self, check: Callable[[Reply], Reply], nodes: Iterable[Any] | None = None) -> None:
        """Pass the good replies, or those of some nodes, through a check that may drop them."""
        for node in list(self.good if nodes is None else nodes):
            try:
                self.good[node] = check(self.good[node])
            except BadReply as fault:
                del self.good[node]
                self.drop(node, fault)

    def models(self) -> list[Model]:
        """The arrays of the good replies."""
        return [reply.arrays for reply in self.good.values()]

    def counts(self) -> dict[str, int]:
        """The part of a round's metrics that counts the replies."""
        return {"geomedian-accepted": len(self.good), "geomedian-dropped": len(self.dropped)}

    def has_silent_nodes(self) -> bool:
        """Whether any node that was asked has sent nothing at all."""
        return len(self.good) < len(self.asked) and SILENT in self.reasons().values()

    def reasons(self) -> dict[Any, str]:
        """By node, why a reply of its was dropped, or that none came."""
        silent = {node: SILENT for node in in_order(self.asked) if node not in self.good}
        dropped = {drop.node: drop.reason for drop in self.dropped}
        return dict.fromkeys(self.banned, BANNED) | silent | dropped

    def structural_fault(self) -> Drop | None:
        """An example of a structural fault, if most of the nodes asked share one."""
        drops = {d.node: d for d in self.dropped if d.remedy and d.node not in self.good}
        for remedy, count in Counter(drop.remedy for drop in drops.values()).most_common(1):
            if 2 * count > len(self.asked):
                return next(drop for drop in drops.values() if drop.remedy == remedy)
        return None


def screen(
    answers: Iterable[tuple[Any, Any]],
    asked: Collection[Any],
    weights: Mapping[Any, float],
    read: Callable[[Any], Reply],
) -> Screened:
    """Keep the first well-formed reply of each node that was asked and is not banned.

    An answer is a node with its raw reply, or with a `BadReply` if the fault is known already.
    """
    banned = {node for node, weight in weights.items() if not weight}
    screened = Screened(set(asked) - banned, weights=weights, banned=in_order(banned))
    # Replies are sorted, so that the order of arrival cannot change a bit of the result.
    for node, raw in sorted(answers, key=lambda answer: _sort_key(answer[0])):
        if node in banned:
            continue
        try:
            if isinstance(raw, BadReply):
                raise raw
            if node not in screened.asked:
                raise BadReply("it was not asked in this round. If it is late, see max_staleness")
            if node in screened.good:
                raise BadReply("it has already replied")
            screened.good[node] = read(raw)
        except BadReply as fault:
            screened.drop(node, fault)
    return screened


def most(n: int, votes: Iterable[bool]) -> bool:
    """Whether more than half of n agree. It reads no more votes than it must."""
    counts = {True: 0, False: 0}
    for vote in votes:
        counts[vote] += 1
        if 2 * counts[True] > n or 2 * counts[False] >= n:
            break
    return 2 * counts[True] > n


def in_order(nodes: Iterable[Any]) -> list[Any]:
    """Sort ids, of which some may be numbers and some text."""
    return sorted(nodes, key=_sort_key)


def _sort_key(node: Any) -> tuple[bool, Any]:
    return isinstance(node, str), node


def node_name(node: Any) -> str:
    """A node's id, safe to log."""
    return str(node) if isinstance(node, int) else quoted(node)


def node_names(nodes: Iterable[Any]) -> str:
    """Some nodes' ids for a line of the log, with a count in place of a long tail."""
    return first_few([node_name(node) for node in in_order(nodes)], 10)


def as_finite(value: Any) -> float | None:
    """`value` as a float, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        return None
    try:
        return float(value) if math.isfinite(value) else None
    except OverflowError:
        return None


def read_examples(value: Any, name: str) -> float:
    """Check the number of examples that a client reports."""
    number = as_finite(value)
    if number is None or number <= 0:
        remedy = f"Clients must report {name!r} as one number above zero."
        raise BadReply(f"{name!r} is not a positive finite number", remedy)
    return number
