"""The queue of messages for one neighbour, which must stay small if the neighbour never reads."""

import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BLOB

# Python spends about this many bytes on each queued message.
_OVERHEAD = 200


class Outbox:
    """A queue that holds only weak references to blobs.

    If a blob is dropped before its turn, `unsent` is called with its id.
    """

    def __init__(self, unsent: Callable[[Any], None]) -> None:
        # This is the number of bytes queued, not counting blobs.
        self.size = 0
        self._unsent = unsent
        self._waiting: deque[tuple[bytes, Any, int, Any]] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, header: bytes, kind: str, content: Any, payload: Array | None) -> None:
        """Append a message to the queue."""
        size = _OVERHEAD + len(header)
        if kind == BLOB and payload is not None:
            self._waiting.append((header, weakref.ref(payload), size, content))
        else:
            size += 0 if payload is None else len(payload)
            self._waiting.append((header, payload, size, None))
        self.size += size

    def take(self) -> tuple[bytes, Array | None]:
        """Remove and return the next header and vector, or a heartbeat if the queue is empty."""
        while self._waiting:
            header, payload, size, name = self._waiting.popleft()
            self.size -= size
            if not isinstance(payload, weakref.ref):
                return header, payload
            blob = payload()
            if blob is not None:
                return header, blob
            self._unsent(name)
        return b"", None
