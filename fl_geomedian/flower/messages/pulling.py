"""Keep one node's upload from ending a run inside Flower's Grid, before any strategy sees it.

A deployed Grid decodes replies in batches, and one that cannot be decoded raises and loses the
batch. It also takes a reply's metadata from the upload. Pulling by single ids mends both.
"""

import traceback
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from flwr.app import Error, Message

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.run.patching import patched

_DEPLOYED_GRIDS = {"GrpcGrid", "HttpGrid"}
_UNKNOWN_ERROR = 0  # Flower's error code
Pull = Callable[[Iterable[str]], Iterable[Message]]


def pulling_singly(grid: Any, sent: Callable[[], Iterable[Message]]) -> AbstractContextManager[Any]:
    """While in force, a deployed `grid` pulls each reply to the messages `sent` on its own."""
    if not _DEPLOYED_GRIDS & {kind.__name__ for kind in type(grid).__mro__}:
        return nullcontext()
    return patched(grid, pull_messages=partial(_pull, grid.pull_messages, sent))


def _pull(
    pull: Pull, sent: Callable[[], Iterable[Message]], message_ids: Iterable[str]
) -> list[Message]:
    asked = {message.metadata.message_id: message for message in sent()}
    replies: list[Message] = []
    for name in list(message_ids):
        replies += _pull_one(pull, asked[name]) if name in asked else pull([name])
    return replies


def _pull_one(pull: Pull, message: Message) -> list[Message]:
    try:
        replies = list(pull([message.metadata.message_id]))
    except Exception as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        decoding = any(frame.f_code.co_name.startswith("inflate") for frame in frames)
        # The Grid's first use of what it decoded fails if that is no message at all.
        if not decoding and not (isinstance(error, AttributeError) and error.name == "metadata"):
            raise  # the connection's fault, or the run was stopped
        reason = f"its reply cannot be decoded: {type(error).__name__} {quoted(error, 200)}"
        return [Message(Error(_UNKNOWN_ERROR, reason), reply_to=message)]
    for reply in replies:  # Flower has no setters for these
        vars(reply.metadata)["_reply_to_message_id"] = message.metadata.message_id
        vars(reply.metadata)["_src_node_id"] = message.metadata.dst_node_id
    return replies
