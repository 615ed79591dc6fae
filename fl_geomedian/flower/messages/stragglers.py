"""Collect late replies in `start`, whose Grid would leave them on the SuperLink."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import Message, Metadata
from flwr.serverapp import Grid

from fl_geomedian.flower.run.derived import derived

_POLLS_PER_ROUND = 10  # This applies while only stragglers are awaited.
_LONGEST_PAUSE = 3  # Flower's deployed Grid also sleeps for this many seconds between polls.


def with_stragglers(grid: Grid, awaited: Callable[[], list[Metadata]]) -> Any:
    """A Grid that sends nothing to a busy node, and adds its late reply to a training round's.

    A node takes its messages in turn, so more of them would only make it later and later.
    `awaited` gives the headers of the training messages that have no reply yet.
    """
    return derived(grid, {"send_and_receive": _Collector(grid, awaited).send_and_receive})


class _Collector:
    """Asks for the late replies in every poll, and holds them until a training round ends.

    The SuperLink deletes a reply whose node has gone offline, so it must be pulled at once.
    """

    def __init__(self, grid: Grid, awaited: Callable[[], list[Metadata]]) -> None:
        self._grid, self._awaited = grid, awaited
        self._polling_grid = derived(grid, {"pull_messages": self._pull_with_late_replies})
        self._missing: set[str] = set()  # These messages of earlier rounds have no reply yet.
        self._held: dict[str, Message] = {}  # The key is the id of the message answered.
        self._round_seconds = 0.0  # The last round in which a node was missed took this long.

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        messages, awaited, begun = list(messages), self._awaited(), time.monotonic()
        training = any(one.metadata.message_type.startswith("train") for one in messages)
        awaited_ids = {header.message_id for header in awaited}
        self._held = {key: reply for key, reply in self._held.items() if key in awaited_ids}
        self._missing = awaited_ids - self._held.keys()

        busy_nodes = {header.dst_node_id for header in awaited}
        sent = [one for one in messages if one.metadata.dst_node_id not in busy_nodes]
        replies = list(self._polling_grid.send_and_receive(sent, timeout=timeout))
        if not training:
            return replies

        answered = {reply.metadata.reply_to_message_id for reply in replies}
        if any(one.metadata.message_id not in answered for one in sent):
            self._round_seconds = time.monotonic() - begun
        self._missing -= answered
        # A round lasts as long as the one that the stragglers missed, or they would age in no time.
        self._wait_for_stragglers(until=begun + self._round_seconds)
        late, self._held = self._held, {}
        return [*replies, *late.values()]

    def _wait_for_stragglers(self, until: float) -> None:
        while self._missing:
            self._pull_with_late_replies([])
            seconds_left = until - time.monotonic()
            if seconds_left <= 0 or not self._missing:
                return
            time.sleep(min(seconds_left, self._round_seconds / _POLLS_PER_ROUND, _LONGEST_PAUSE))

    def _pull_with_late_replies(
        self, message_ids: Iterable[str] = (), *, reply_to_message_ids: Iterable[str] = ()
    ) -> list[Message]:
        """Return the replies that were asked for, under either of Flower's names for the ids."""
        asked = [*message_ids, *reply_to_message_ids, *sorted(self._missing)]
        replies = []
        for reply in self._grid.pull_messages(asked):
            answered = reply.metadata.reply_to_message_id
            if answered in self._missing:
                self._missing.remove(answered)
                self._held[answered] = reply
            else:
                replies.append(reply)
        return replies
