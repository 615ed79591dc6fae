"""The messages that wait for one neighbour to read them. One that never reads must cost little."""

import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BLOB

_OVERHEAD = 200  # bytes that Python spends on a message, about


class Outbox:
    """It keeps no blob alive. `unsent` gets the name of one that was let go before its turn."""

    def __init__(self, unsent: Callable[[Any], None]) -> None:
        self.size = 0  # in bytes, without the blobs
        self._unsent = unsent
        self._waiting: deque[tuple[bytes, Any, int, Any]] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, header: bytes, kind: str, content: Any, payload: Array | None) -> None:
        """Add a message."""
        size = _OVERHEAD + len(header)
        if kind == BLOB and payload is not None:
            self._waiting.append((header, weakref.ref(payload), size, content))
        else:
            size += 0 if payload is None else len(payload)
            self._waiting.append((header, payload, size, None))
        self.size += size

    def take(self) -> tuple[bytes, Array | None]:
        """The next header and its vector, or else a pulse."""
        while self._waiting:
            header, payload, size, name = self._waiting.popleft()
            self.size -= size
            if not isinstance(payload, weakref.ref):
                return header, payload
            if (blob := payload()) is not None:
                return header, blob
            self._unsent(name)
        return b"", None
