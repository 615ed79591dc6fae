"""The rounds whose replies may still come, under `max_staleness`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fl_geomedian.aggregate.screening import BadReply
from fl_geomedian.flower.round.translation import Translation
from fl_geomedian.model.layout import Model


@dataclass
class _SentRound:
    addresses: list[Any]
    start: Model | None  # This is the model that went out.
    answered: dict[Any, int] = field(default_factory=dict)  # Each node answered in this round.


class Answer(NamedTuple):
    """A raw reply or a `BadReply`, with the round that it answers."""

    node: Any
    raw: Any
    age: int
    trained_from: Model | None


class Backlog:
    """Holds at most `max_staleness` earlier models, and none that all its nodes have answered."""

    def __init__(self, api: Translation, max_staleness: int) -> None:
        self._api, self._max_staleness = api, max_staleness
        self._rounds: dict[int, _SentRound] = {}

    def add(self, server_round: int, addresses: list[Any], start: Model | None) -> None:
        """Note a round's instructions, and forget the rounds that are too old or complete."""
        recent = range(server_round - self._max_staleness, server_round)
        self._rounds = {
            number: sent
            for number, sent in self._rounds.items()
            if number in recent and self._api.asked(sent.addresses) - sent.answered.keys()
        }
        self._rounds[server_round] = _SentRound(addresses, start)

    def awaited(self) -> list[Any]:
        """The addresses of the instructions that went out and have no answer yet."""
        return [
            address
            for sent in self._rounds.values()
            for address in sent.addresses
            if self._api.was_sent(address) and self._api.node_at(address) not in sent.answered
        ]

    def answers(self, server_round: int, replies: Any) -> list[Answer]:
        """Trace the replies, the newest first. None of them counts in a second round."""
        addresses = {number: sent.addresses for number, sent in self._rounds.items()}
        by_round = self._api.by_round(replies, addresses, server_round)
        answers = []
        for number in sorted(by_round, reverse=True):
            sent = self._rounds[number]
            for node, raw in self._api.answers(by_round[number], sent.addresses):
                if sent.answered.setdefault(node, server_round) != server_round:
                    raw = BadReply("it has already answered that message")
                answers.append(Answer(node, raw, server_round - number, sent.start))
        return answers
