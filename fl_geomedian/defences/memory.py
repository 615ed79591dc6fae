"""What the spectral filter remembers of nodes from round to round."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array, Floats

# Nodes, or twice a round's if that is more. Each pair takes 8 bytes: 8 MB at this size.
_REMEMBERED = 1024
_LAG = 0.9  # of the trail: recent progress is that of about ten rounds
Model = dict[str, Array]


class History(NamedTuple):
    """Running means, each with the rounds behind it. A newcomer's entries are all zero."""

    likeness: Array  # by pair
    rounds_together: Array
    alignment: Floats  # by node: with the others' mean
    trend: Floats  # with the model's recent progress
    rounds: Floats
    opposition: Floats  # the share of its weight that a node lost for those, when last seen
    steering: Floats  # fading suspicions, as shares of the weight: of too high a trend
    alarm: Floats  # of a sudden collusion
    merit: Floats  # the share by which its appeals have lowered the server's loss

    @staticmethod
    def blank(n: int) -> "History":
        """Of n newcomers."""
        return History(*np.zeros((2, n, n), np.float32), *np.zeros((7, n)))


class Memory:
    """Histories by node id. A node's stands still while it is absent, until room is needed.

    Its arrays are replaced and never changed, so a shallow copy is a snapshot.
    """

    def __init__(self) -> None:
        self.nodes: list[Hashable] = []  # the most recently seen first
        self._history = History.blank(0)
        self.trail: Model | None = None  # a running mean of earlier origins

    def recall(self, nodes: Sequence[Hashable]) -> History:
        """The history of these nodes, in this order."""
        if list(nodes) == self.nodes:
            return self._history
        places = {node: place for place, node in enumerate(self.nodes)}
        known = [k for k, node in enumerate(nodes) if node in places]
        theirs, history = [places[nodes[k]] for k in known], History.blank(len(nodes))
        for new, old in zip(history, self._history, strict=True):
            new[np.ix_(*[known] * new.ndim)] = old[np.ix_(*[theirs] * old.ndim)]
        return history

    def store(self, nodes: Sequence[Hashable], history: History) -> None:
        """Take a new history of these nodes, and forget those that have been absent longest."""
        present, n = set(nodes), len(nodes)
        absent = [node for node in self.nodes if node not in present]
        order = [*nodes, *absent[: max(_REMEMBERED - n, n)]]
        if len(order) > n:
            whole = History(*(part.copy() for part in self.recall(order)))
            for part, new in zip(whole, history, strict=True):
                part[(slice(n),) * new.ndim] = new
            history = whole
        self.nodes, self._history = order, history

    def follow(self, origin: Model) -> None:
        """Move the trail toward the origin of a round that is over."""
        self.trail = self.blended(origin, self.trail_for(origin) or origin)

    @staticmethod
    def blended(origin: Model, trail: Model) -> Model:
        """The trail after one more round."""
        wide = {key: np.promote_types(values.dtype, "f4") for key, values in origin.items()}
        return {
            key: np.asarray(
                np.multiply(values, 1 - _LAG, dtype=wide[key]) + _LAG * trail[key], wide[key]
            )
            for key, values in origin.items()
        }

    def trail_for(self, origin: Model) -> Model | None:
        """The trail, if it belongs to a model of these keys and shapes."""
        shapes = [{k: v.shape for k, v in model.items()} for model in (origin, self.trail or {})]
        return self.trail if shapes[0] == shapes[1] else None

    def state(self) -> dict[str, Any]:
        """For a saved run."""
        return {"nodes": self.nodes, "history": self._history._asdict(), "trail": self.trail}

    @staticmethod
    def restored(state: dict[str, Any]) -> "Memory":
        """Undo `state`."""
        memory = Memory()
        memory.nodes = list(state["nodes"])
        lacking = {"merit": np.zeros(len(memory.nodes))}  # in saved runs of format 1
        memory._history = History(**lacking | state["history"])
        memory.trail = state["trail"]
        shapes = [part.shape for part in History.blank(len(memory.nodes))]
        if [part.shape for part in memory._history] != shapes:
            raise ValueError("the filter's memory does not fit its list of nodes")
        return memory
