"""What a rule remembers from round to round: numbers by client, and the model's moving average."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.model.complex_pairs import from_pairs

# This many clients are remembered, or twice a round's if that is more. A number for each pair of
# them takes 4 MB.
_REMEMBERED = 1024
_AVERAGE_DECAY = 0.9  # The moving average lags about ten rounds behind the global model.
Model = dict[Any, Array]
Records = dict[str, Array]


class Memory:
    """Named arrays with one number for each client, or for each pair of clients.

    A new client's numbers are zero. An absent client's stay as they are, until room is needed.
    Arrays are replaced and never changed in place, so a shallow copy is a snapshot.
    """

    def __init__(self, fields: Mapping[str, int]) -> None:
        self.fields = dict(fields)  # By name, 1 for a number by client and 2 for one by pair.
        self.clients: list[Hashable] = []  # The most recently seen come first.
        self.average: Model | None = None  # The moving average of earlier global models.
        self._records = self.blank(0)

    def blank(self, n: int) -> Records:
        """The records of n new clients."""
        return {
            name: np.zeros((n,) * axes, np.float32 if axes == 2 else np.float64)
            for name, axes in self.fields.items()
        }

    def recall(self, clients: Sequence[Hashable]) -> Records:
        """The records of these clients, in this order."""
        if list(clients) == self.clients:
            return dict(self._records)
        places = {client: place for place, client in enumerate(self.clients)}
        known = [index for index, client in enumerate(clients) if client in places]
        stored_at = [places[clients[index]] for index in known]
        records = self.blank(len(clients))
        for name, axes in self.fields.items():
            records[name][np.ix_(*[known] * axes)] = self._records[name][
                np.ix_(*[stored_at] * axes)
            ]
        return records

    def store(self, clients: Sequence[Hashable], records: Records) -> None:
        """Take new records of these clients, and forget those that have been absent longest."""
        present, n = set(clients), len(clients)
        absent = [client for client in self.clients if client not in present]
        order = [*clients, *absent[: max(_REMEMBERED - n, n)]]
        merged = self.recall(order)
        for name, values in records.items():
            if len(order) == n:
                merged[name] = values
            else:
                merged[name] = merged[name].copy()
                merged[name][(slice(n),) * values.ndim] = values
        self.clients, self._records = order, merged

    def average_for(self, model: Model) -> Model | None:
        """The moving average of these arrays, unless it belongs to a model of another layout."""
        average = {}
        for key, values in model.items():
            stored = (self.average or {}).get(key)
            if stored is not None and values.dtype.kind == "c" and stored.dtype.kind != "c":
                stored = from_pairs(stored)  # Saved runs before format 3 hold pairs of reals.
            if stored is None or stored.shape != values.shape:
                return None
            average[key] = stored
        return average or None

    def state(self) -> dict[str, Any]:
        """The memory as a saved run holds it."""
        return {"nodes": self.clients, "history": self._records, "trail": self.average}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Undo `state`. A field that was not saved starts at zero."""
        records = self.blank(len(state["nodes"]))
        for name in records.keys() & state["history"].keys():
            if state["history"][name].shape != records[name].shape:
                raise ValueError("the memory of the defence does not fit its list of nodes")
            records[name] = state["history"][name]
        self.clients, self._records, self.average = list(state["nodes"]), records, state["trail"]


def moving_average(model: Model, average: Model) -> Model:
    """The moving average after one more round that started from `model`."""
    updated = {}
    for key, values in model.items():
        wide = np.promote_types(values.dtype, np.float32)
        newest = np.multiply(values, 1 - _AVERAGE_DECAY, dtype=wide)
        updated[key] = np.asarray(newest + _AVERAGE_DECAY * average[key], wide)
    return updated
