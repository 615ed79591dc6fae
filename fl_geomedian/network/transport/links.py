"""A stream from each neighbour and one to it, kept up for the life of a peer.

A peer dials its neighbours and reads, so none can push more at it than it has taken. Each message
is one gRPC message, and any bytes that belong to it follow in chunks. An empty one means "still
here", which also keeps firewalls from forgetting the connection.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import grpc
import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.protocol.messages import BadMessage, Reader, encode
from fl_geomedian.network.transport.tls import CHUNK, Call, Channel, start_server

_UNREAD = 4  # messages from one neighbour that may wait for the protocol
_BACKLOG = 20_000  # messages for a neighbour, beyond which it is made to start again
_PULSES_A_SECOND = 200  # far above any honest rate
_SIZE = 8  # bytes in front of a message: how many follow it
Report = Callable[..., None]  # gets the name of a replica's method, and its arguments


class Links:
    """Reports "opened", "linked", "heard" and "complain". Call `taken` for each message heard."""

    def __init__(
        self, config: PeerConfig, timeout: float, report: Report, largest: Callable[[], int]
    ) -> None:
        self.bytes_sent = 0
        self._config, self._timeout, self._report, self._largest = config, timeout, report, largest
        self._pulse = min(max(timeout / 8, 0.02), 1.0)
        self._reader, self._closed = Reader(len(config.members)), threading.Event()
        self._changed = threading.Condition()
        self._queues: dict[int, deque[tuple[bytes, Array | None]]] = {}
        self._listeners: dict[int, Call] = {}
        self._room = {k: threading.Semaphore(_UNREAD) for k in config.neighbours}
        self._dialled: dict[int, tuple[Any, float | None]] = {}  # a call, and when it fell silent
        self._server = start_server(config, {"Stream": self._serve})
        tasks = [(self._dial, (k,)) for k in config.neighbours] + [(self._watch, ())]
        for target, arguments in tasks:
            threading.Thread(target=target, args=arguments, daemon=True).start()

    def send(self, neighbour: int, kind: str, content: Any, payload: Array | None) -> None:
        """Queue a message. It is lost if the neighbour is not listening, which hears all anew."""
        header = (0 if payload is None else len(payload) + 1).to_bytes(_SIZE) + encode(
            kind, content
        )
        with self._changed:
            if (queue := self._queues.get(neighbour)) is None:
                return
            self.bytes_sent += len(header) + (0 if payload is None else len(payload))
            queue.append((header, payload))
            if len(queue) > _BACKLOG:
                del self._queues[neighbour]
            self._changed.notify_all()

    def taken(self, neighbour: int) -> None:
        """Make room for another message from a neighbour."""
        self._room[neighbour].release()

    def close(self, grace: float) -> None:
        """Give what is queued up to `grace` seconds to leave, and end all streams."""
        self._closed.set()
        with self._changed:
            self._changed.notify_all()
        stopped = self._server.stop(grace)
        for call, _ in list(self._dialled.values()):
            call.cancel()
        stopped.wait(grace + 0.3)

    def _serve(self, neighbour: int, call: Call) -> Iterator[bytes]:
        queue: deque[tuple[bytes, Array | None]] = deque()
        with self._changed:
            older, self._listeners[neighbour] = self._listeners.get(neighbour), call
            self._queues[neighbour] = queue
            self._changed.notify_all()
        if older is not None:
            older.cancel()  # it may be stuck on a dead connection, and hold a thread
        self._report("opened", neighbour)
        try:
            while call.is_active():
                with self._changed:
                    self._changed.wait_for(
                        lambda: (
                            queue
                            or self._closed.is_set()
                            or self._queues.get(neighbour) is not queue
                        ),
                        self._pulse,
                    )
                    if self._queues.get(neighbour) is not queue or (
                        self._closed.is_set() and not queue
                    ):
                        return
                    header, payload = queue.popleft() if queue else (b"", None)
                yield header
                for start in range(0, 0 if payload is None else len(payload), CHUNK):
                    assert payload is not None
                    yield payload[start : start + CHUNK].tobytes()
        finally:
            with self._changed:
                if self._queues.get(neighbour) is queue:
                    del self._queues[neighbour]

    def _dial(self, neighbour: int) -> None:
        """On a new connection each time, since the last may be dead without knowing it."""
        while not self._closed.is_set():
            channel, pause = Channel(self._config, neighbour), 0.1
            try:
                self._read(neighbour, channel.ask("Stream"))
            except BadMessage as fault:
                self._report("complain", neighbour, str(fault))
                pause = self._timeout
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                    self._report("complain", neighbour, "it runs another release of fl-geomedian")
                    pause = 1.0
                elif "larger than max" in (error.details() or ""):
                    self._report("complain", neighbour, "its message is too large")
                    pause = self._timeout
            finally:
                self._dialled.pop(neighbour, None)
                channel.close()
                self._report("linked", neighbour, False)
            self._closed.wait(pause)

    def _read(self, neighbour: int, call: Any) -> None:
        def messages() -> Iterator[bytes]:
            self._dialled[neighbour] = call, time.monotonic()
            for message in call:
                self._dialled[neighbour] = call, None  # a wait for room is not its silence
                yield message
                self._dialled[neighbour] = call, time.monotonic()

        stream, opened, pulses = messages(), 0.0, 0
        for message in stream:
            if not opened:
                opened = time.monotonic()
                self._report("linked", neighbour, True)
            if not message:
                if (pulses := pulses + 1) > _PULSES_A_SECOND * (time.monotonic() - opened + 1):
                    raise BadMessage("it floods the connection")
                continue
            kind, content = self._reader.message(message[_SIZE:])
            while not self._room[neighbour].acquire(timeout=0.2):
                if self._closed.is_set():
                    return
            try:
                size = int.from_bytes(message[:_SIZE]) - 1
                payload = None if size < 0 else self._payload(stream, size)
            except BaseException:
                self.taken(neighbour)
                raise
            self._report("heard", neighbour, kind, content, payload)

    def _payload(self, stream: Iterator[bytes], size: int) -> Array | None:
        """Bytes that this peer has no use for are read past, and never stored."""
        payload = np.empty(size, np.uint8) if size <= self._largest() else None
        for start in range(0, size, CHUNK):
            if (chunk := next(stream, None)) is None:
                return None
            if len(chunk) != min(CHUNK, size - start):
                raise BadMessage("its vector has the wrong size")
            if payload is not None:
                payload[start : start + len(chunk)] = np.frombuffer(chunk, np.uint8)
        return payload

    def _watch(self) -> None:
        """End the calls that have been silent for a timeout, so that they are dialled again."""
        while not self._closed.wait(self._pulse):
            for call, since in list(self._dialled.values()):
                if since is not None and time.monotonic() > since + self._timeout:
                    with suppress(ValueError):
                        call.cancel()
        for call, _ in list(self._dialled.values()):
            call.cancel()
