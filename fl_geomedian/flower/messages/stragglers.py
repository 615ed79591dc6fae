"""Collect late replies in `start`, whose Grid would leave them on the SuperLink."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import Message, Metadata
from flwr.serverapp import Grid

from fl_geomedian.flower.run.derived import derived

_POLLS = 10  # in a round's time, while only stragglers are awaited


def with_stragglers(grid: Grid, awaited: Callable[[], list[Metadata]]) -> Any:
    """A Grid that sends nothing to a node at work, and adds its late reply to a training round's.

    A node takes its messages in turn, so more of them would only make it later and later.
    """
    pace = 0.0  # the seconds that the last round took in which a node was missed

    def send_and_receive(messages: Iterable[Message], *, timeout: float | None = None) -> Any:
        nonlocal pace
        sent, busy, begun = list(messages), awaited(), time.monotonic()
        training = any(one.metadata.message_type.startswith("train") for one in sent)
        nodes = {address.dst_node_id for address in busy}
        sent = [one for one in sent if one.metadata.dst_node_id not in nodes]
        replies = list(grid.send_and_receive(sent, timeout=timeout))
        if not training:
            return replies
        missing = {address.message_id for address in busy}
        answered = {reply.metadata.reply_to_message_id for reply in replies}
        if any(one.metadata.message_id not in answered for one in sent):
            pace = time.monotonic() - begun
        # A round lasts as long as the one that they missed, or they would age in no time.
        while missing := missing - {reply.metadata.reply_to_message_id for reply in replies}:
            replies += (late := list(grid.pull_messages(sorted(missing))))
            if (left := begun + pace - time.monotonic()) <= 0:
                break
            time.sleep(0 if late else min(left, pace / _POLLS, 3))
        return replies

    return derived(grid, {"send_and_receive": send_and_receive})
