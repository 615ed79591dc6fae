"""The rounds whose replies may still come, under `max_staleness`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.baseline import Plan
from fl_geomedian.aggregate.screening import BadReply, Model, Reply, Screened
from fl_geomedian.flower.round.translation import Translation
from fl_geomedian.model.layout import shapes_of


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
        self._examples: dict[Any, float] = {}  # By node, the `num-examples` of its last good reply.
        self._silent_since: dict[Any, int] = {}  # By node, the first round that it has missed.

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

    def note_missing(self, server_round: int, screened: Screened) -> list[Any]:
        """Tell `screened` who is missing, and who is awaited. Returns the nodes that are not.

        A node is awaited while a reply of its can still count. One that has been silent for longer
        is taken to be down, like any silent node without `max_staleness`, until it replies again.
        """
        self._examples |= {node: reply.examples for node, reply in screened.good.items()}
        heard = screened.good.keys() | {drop.node for drop in screened.dropped}
        for node in heard:
            self._silent_since.pop(node, None)
        missing = [node for node in sorted(screened.asked) if node not in screened.good]
        silent = [node for node in missing if node not in heard]
        for node in silent:
            self._silent_since.setdefault(node, server_round)
        oldest = server_round - self._most
        screened.missing = {node: self._examples.get(node) for node in missing}
        screened.awaited = {node for node in silent if self._silent_since[node] >= oldest}
        return [node for node in silent if node not in screened.awaited]

    @np.errstate(all="ignore")
    def rebased(self, reply: Reply, sent_in: int, plan: Plan, deltas: bool) -> Reply:
        """A reply to the model of an earlier round, as if its node had trained today's model.

        Parameters and counters are steps. BatchNorm's statistics, masks and booleans are values:
        as a step, the old fall of a variance could turn today's negative.
        """
        old, start = self._rounds[sent_in].start, plan.start
        if old is None or start is None or shapes_of(old) != shapes_of(start):
            raise BadReply("it is late, and the model's layout has changed since")
        arrays = dict(reply.arrays)
        for key, sent in reply.arrays.items():
            if sent.dtype.kind == "b" or key in plan.roles.unbounded:
                continue
            whole_numbers = sent.dtype.kind in "iu"
            is_step = whole_numbers or key not in plan.roles.statistics
            wide = sent.dtype if whole_numbers else np.promote_types(sent.dtype, "f4")
            then, now = old[key].astype(wide), start[key].astype(wide)
            if is_step and not deltas:
                arrays[key] = np.asarray(now + (sent - then), sent.dtype)
            elif deltas and not is_step:
                arrays[key] = np.asarray(then + sent - now, sent.dtype)
        return replace(reply, arrays=arrays)

    def _busy(self, sent: _Sent) -> bool:
        return bool(self._api.asked(sent.addresses) - sent.answered.keys())
