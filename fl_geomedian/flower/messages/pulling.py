"""The Grid guard: one node's upload can neither end a deployed run nor pass for another node's.

The SuperLink checks a reply's header, and each object against its hash. Flower's Grid trusts more:
the metadata inside the upload, the tree that any node declared for an object, and the size that the
upload inflates to. It also waits for each upload, and loses a whole batch to one bad reply.
"""

import logging
import secrets
from collections.abc import Iterable
from typing import Any

import flwr
from flwr.app import Message
from flwr.serverapp import Grid

from fl_geomedian.checks.notices import Notice
from fl_geomedian.flower.messages.grids import is_simulated
from fl_geomedian.flower.messages.inbox import Inbox
from fl_geomedian.flower.messages.internals import Connection, UnsupportedGrid, deployed_class
from fl_geomedian.flower.run.derived import derived

UNGUARDED = Notice(
    "uploads-unguarded",
    "Uploads are not guarded on Flower {version}: {cause}. Replies are pulled as Flower pulls them "
    "and are still aggregated robustly, but one malicious upload can end the run, exhaust the "
    "server's memory or pass for another node's reply. Pass the ServerApp's own Grid to start(), "
    "and use a release of Flower that this version of fl-geomedian supports",
)


def guarded(grid: Grid) -> Grid:
    """A deployed `grid` as an instance of a guarded subclass, with the same state.

    A simulated Grid has no uploads, and is returned as it is. So is a Grid that cannot be guarded,
    with a warning.
    """
    if getattr(type(grid), "uploads_are_guarded", False):
        return grid
    try:
        base: Any = deployed_class(grid)
        inbox = Inbox(Connection(grid))
    except UnsupportedGrid as cause:
        if not is_simulated(grid):
            UNGUARDED.log(logging.getLogger("flwr"), version=flwr.__version__, cause=cause)
        return grid

    class Guarded(base):  # type: ignore[misc]
        uploads_are_guarded = True

        def push_messages(self, messages: Iterable[Message]) -> Any:
            messages = list(messages)
            for message in messages:
                # Any node that knows a message's id can answer it. Salt the hash that gives the id.
                message.metadata.ttl *= 1 + secrets.randbits(42) / 2**52
            message_ids = super().push_messages(messages)
            inbox.expect(messages)
            return message_ids

        def pull_messages(
            self,
            reply_to_message_ids: Iterable[str] | None = None,
            *,
            message_ids: Iterable[str] | None = None,  # This is the name before Flower 1.43.
        ) -> list[Message]:
            return inbox.pull(reply_to_message_ids if message_ids is None else message_ids)

    return derived(grid, {}, Guarded)  # type: ignore[no-any-return]
