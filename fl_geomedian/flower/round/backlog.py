"""The rounds whose replies may still come, under `max_staleness`."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fl_geomedian.flower.round.screening import BadReply, Model, Reply
from fl_geomedian.flower.round.translation import Translation
from fl_geomedian.updates.layout import shapes_of


@dataclass
class _Sent:
    addresses: list[Any]
    start: Model | None  # the model that went out
    answered: dict[Any, int] = field(default_factory=dict)  # by node, in which round


class Backlog:
    """It holds at most `most` earlier models, and none that all its nodes have answered."""

    def __init__(self, api: Translation, most: int) -> None:
        self._api, self._most = api, most
        self._rounds: dict[int, _Sent] = {}

    def add(self, server_round: int, addresses: list[Any], start: Model | None) -> None:
        """Note a round's instructions, and forget the rounds that are too old or complete."""
        earlier = range(server_round - self._most, server_round)
        self._rounds = {k: s for k, s in self._rounds.items() if k in earlier and self._busy(s)}
        self._rounds[server_round] = _Sent(addresses, start)

    def awaited(self) -> list[Any]:
        """The addresses of the instructions that went out and have no answer yet."""
        return [
            address
            for sent in self._rounds.values()
            for address in sent.addresses
            if self._api.was_sent(address) and self._api.node_at(address) not in sent.answered
        ]

    def answers(self, server_round: int, replies: Any) -> list[tuple[Any, Any, int]]:
        """Each reply with its node and age, the newest first. None counts in a second round."""
        addresses = {k: sent.addresses for k, sent in self._rounds.items()}
        found = []
        for number, part in sorted(self._api.by_round(replies, addresses, server_round).items())[
            ::-1
        ]:
            sent = self._rounds[number]
            for node, raw in self._api.answers(part, sent.addresses):
                again = sent.answered.setdefault(node, server_round) != server_round
                fault = BadReply("it has already answered that message")
                found.append((node, fault if again else raw, server_round - number))
        return found

    @np.errstate(all="ignore")
    def as_step(
        self, reply: Reply, number: int, start: Model | None, keys: Collection[str]
    ) -> Reply:
        """A reply to the model of round `number`, as the same step from today's `start`."""
        old = self._rounds[number].start
        if old is None or start is None or shapes_of(old) != shapes_of(start):
            raise BadReply("it is late, and the model's layout has changed since")
        arrays = dict(reply.arrays)
        for key in keys:
            step = np.subtract(
                arrays[key], old[key], dtype=np.promote_types(start[key].dtype, "f4")
            )
            arrays[key] = np.asarray(start[key] + step, start[key].dtype)
        return replace(reply, arrays=arrays)

    def _busy(self, sent: _Sent) -> bool:
        return bool(self._api.asked(sent.addresses) - sent.answered.keys())
