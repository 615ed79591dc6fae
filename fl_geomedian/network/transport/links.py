"""One stream to and one from each neighbour, kept open for the life of a peer.

A peer dials each neighbour and reads from it. A peer that accepts no inbound connections also sends
over the connection that it dialled. In both cases the reader sets the pace, so no neighbour can
send faster than a peer consumes. Heartbeats keep firewalls from dropping an idle stream.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import grpc

from fl_geomedian.checks.types import Array
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.protocol.messages import BadMessage
from fl_geomedian.network.protocol.parsing import Parser, longest_message
from fl_geomedian.network.transport import frames
from fl_geomedian.network.transport.greeting import OTHER_RELEASE, difference, greeting
from fl_geomedian.network.transport.outbox import Outbox
from fl_geomedian.network.transport.tls import Channel, GrpcCall, start_server

# At most this many messages from one neighbour wait for the protocol to handle them.
_UNREAD = 4
# At most this many bytes, plus this many whole vectors, are queued for a neighbour. Beyond that,
# its stream is closed and it must reconnect.
_BACKLOG, _VECTORS = 1 << 25, 3
# This limit on heartbeats is far above the rate of any honest peer.
_MAX_HEARTBEAT_RATE = 200
# An event is reported as the name of a `Replica` method, followed by its arguments.
Report = Callable[..., None]


class Connections:
    """The connections of one peer, which report their events through `report`.

    The owner must call `taken` after it has handled each "received" event.
    """

    def __init__(
        self, config: PeerConfig, timeout: float, report: Report, largest: Callable[[], int]
    ) -> None:
        frames.keep_buffers_mapped()
        self.bytes_sent = 0
        # Each neighbour maps to the reason for which its link was last rejected.
        self.faults: dict[int, str] = {}
        # These neighbours have connected to this peer.
        self.callers: set[int] = set()
        self._config = config
        self._timeout = timeout
        self._report = report
        self._largest = largest
        self._heartbeat = min(max(timeout / 8, 0.02), 1.0)
        self._parser = Parser(len(config.members))
        self._longest_text = frames.CHUNK + longest_message(len(config.members))
        self._closed = threading.Event()
        lock = threading.RLock()
        self._changed = {k: threading.Condition(lock) for k in config.neighbours}
        self._queues: dict[int, Outbox] = {}
        self._answering: dict[tuple[str, int], GrpcCall] = {}
        self._reading = {k: threading.Lock() for k in config.neighbours}
        self._room = {k: threading.Semaphore(_UNREAD) for k in config.neighbours}
        # Each stream being read is stored with the time at which it fell silent.
        self._awaited: dict[int, tuple[GrpcCall, float | None]] = {}
        # A rejected neighbour may not reconnect until this time.
        self._blocked_until: dict[int, float] = {}
        self._sending: dict[int, Any] = {}
        self._last_moved: dict[int, float] = {}
        handlers = {"Listen": self._serve_listener, "Speak": self._serve_speaker}
        self._server = start_server(config, handlers) if config.listen else None
        for neighbour in (k for k in config.neighbours if config.members[k].address):
            threading.Thread(target=self._dial, args=[neighbour], daemon=True).start()
        threading.Thread(target=self._watch, daemon=True).start()

    def send(self, neighbour: int, kind: str, content: Any, payload: Array | None) -> None:
        """Queue a message for a neighbour.

        The message is dropped if the neighbour is not connected, because everything is resent when
        it reconnects.
        """
        header = frames.header_of(kind, content, payload)
        if payload is not None and frames.travels_whole(kind, payload):
            header += payload.data
            payload = None
        with self._changed[neighbour]:
            queue = self._queues.get(neighbour)
            if queue is None:
                return
            self.bytes_sent += len(header) + (0 if payload is None else len(payload))
            queue.put(header, kind, content, payload)
            if queue.size > _BACKLOG + _VECTORS * self._largest():
                del self._queues[neighbour]
            self._changed[neighbour].notify_all()

    def taken(self, neighbour: int) -> None:
        """Make room for another message from a neighbour, now that one has been handled."""
        self._room[neighbour].release()

    def close(self, grace: float) -> None:
        """Close all streams, after giving queued messages up to `grace` seconds to leave."""
        self._closed.set()
        for changed in self._changed.values():
            with changed:
                changed.notify_all()
        stopped = self._server.stop(grace) if self._server else None
        until = time.monotonic() + grace
        while time.monotonic() < until and any(c.is_active() for c in [*self._sending.values()]):
            time.sleep(0.01)
        for call, _ in list(self._awaited.values()):
            _cancel(call)
        if stopped:
            stopped.wait(grace + 0.3)

    def _serve_listener(
        self, neighbour: int, _: Iterator[bytes], call: GrpcCall
    ) -> Iterator[bytes]:
        self._take_over("Listen", neighbour, call)
        return self._write(neighbour, call.is_active)

    def _serve_speaker(
        self, neighbour: int, stream: Iterator[bytes], call: GrpcCall
    ) -> Iterator[bytes]:
        may_send = not self._config.members[neighbour].address
        if may_send and time.monotonic() >= self._blocked_until.get(neighbour, 0):
            self._take_over("Speak", neighbour, call)
            self._receive(neighbour, stream, call, lambda: None)
        return iter(())

    def _take_over(self, method: str, neighbour: int, call: GrpcCall) -> None:
        """Cancel the neighbour's previous call, which may hold a thread on a dead connection."""
        with self._changed[neighbour]:
            older = self._answering.get((method, neighbour))
            self._answering[method, neighbour] = call
        self.callers.add(neighbour)
        if older is not None:
            _cancel(older)

    def _dial(self, neighbour: int) -> None:
        """Keep reading from a neighbour. Each try reconnects, as the old connection may be dead."""
        while not self._closed.is_set():
            channel = Channel(self._config, neighbour)
            call = channel.receive_stream("Listen")
            self._receive(
                neighbour, call, call, partial(self._start_sending, neighbour, channel, call)
            )
            channel.close()
            self._closed.wait(max(self._blocked_until.get(neighbour, 0) - time.monotonic(), 0.1))

    def _start_sending(self, neighbour: int, channel: Channel, listening: GrpcCall) -> None:
        if not self._config.listen:
            call = channel.send_stream("Speak", self._write(neighbour, listening.is_active))
            # If this stream ends, the other is cancelled too, so that both are dialled again.
            call.add_callback(partial(_cancel, listening))
            self._sending[neighbour] = call

    def _write(self, neighbour: int, is_active: Callable[[], bool]) -> Iterator[bytes]:
        queue = Outbox(partial(self._report, "unsent", neighbour))
        changed = self._changed[neighbour]

        def is_over() -> bool:
            return self._queues.get(neighbour) is not queue or (self._closed.is_set() and not queue)

        yield greeting(self._config)
        with changed:
            self._queues[neighbour] = queue
            changed.notify_all()
        self._report("opened", neighbour)
        try:
            while is_active():
                with changed:
                    changed.wait_for(lambda: queue or is_over(), self._heartbeat)
                    if is_over():
                        return
                    header, payload = queue.take()
                for count, piece in enumerate(frames.pieces(header, payload)):
                    if count:
                        self._moving(neighbour)
                    yield piece
        finally:
            with changed:
                if self._queues.get(neighbour) is queue:
                    del self._queues[neighbour]

    def _receive(
        self, neighbour: int, stream: Iterator[bytes], call: GrpcCall, greeted: Callable[[], None]
    ) -> None:
        """Read a neighbour's stream until it ends or is rejected."""
        with self._reading[neighbour]:
            try:
                messages = self._watched(neighbour, stream, call)
                first = next(messages, None)
                if first is None:
                    return
                greeted()
                differs = difference(self._config, first)
                if differs:
                    self._reject(neighbour, differs, 1.0)
                    # This pause lets this peer's own greeting leave, so both ends can log why.
                    self._closed.wait(0.3)
                    return
                self.faults.pop(neighbour, None)
                self._report("linked", neighbour, True)
                self._read(neighbour, messages)
            except BadMessage as fault:
                self._reject(neighbour, str(fault), self._timeout)
            except grpc.RpcError as error:
                if isinstance(error, grpc.Call) and error.code() == grpc.StatusCode.UNIMPLEMENTED:
                    self._reject(neighbour, OTHER_RELEASE, 1.0)
                elif isinstance(error, grpc.Call) and "larger than max" in (error.details() or ""):
                    self._reject(neighbour, "its message is too large", self._timeout)
            finally:
                self._awaited.pop(neighbour, None)
                self._report("linked", neighbour, False)

    def _reject(self, neighbour: int, reason: str, seconds: float) -> None:
        self.faults[neighbour] = reason
        self._blocked_until[neighbour] = time.monotonic() + seconds
        self._report("warn_about", neighbour, reason)

    def _watched(self, neighbour: int, stream: Iterator[bytes], call: GrpcCall) -> Iterator[bytes]:
        self._awaited[neighbour] = call, time.monotonic()
        for message in stream:
            # Time spent waiting for room in this peer's queue is not the neighbour's silence.
            self._awaited[neighbour] = call, None
            yield message
            self._awaited[neighbour] = call, time.monotonic()

    def _read(self, neighbour: int, messages: Iterator[bytes]) -> None:
        opened = time.monotonic()
        heartbeats = 0
        moving = partial(self._moving, neighbour)
        for message in messages:
            if not message:
                heartbeats += 1
                if heartbeats > _MAX_HEARTBEAT_RATE * (time.monotonic() - opened + 1):
                    raise BadMessage("it floods the connection")
                continue
            text, size, start = frames.split(message)
            if len(text) > self._longest_text:
                raise BadMessage("its message is too large")
            kind, content = self._parser.message(text)
            while not self._room[neighbour].acquire(timeout=0.2):
                if self._closed.is_set():
                    return
            try:
                payload = None
                if size is not None:
                    payload = frames.read_vector(size, start, messages, self._largest(), moving)
            except BaseException:
                self.taken(neighbour)
                raise
            self._report("received", neighbour, kind, content, payload)

    def _moving(self, neighbour: int) -> None:
        now = time.monotonic()
        if now > self._last_moved.get(neighbour, 0) + self._heartbeat / 2:
            self._last_moved[neighbour] = now
            self._report("moving", neighbour)

    def _watch(self) -> None:
        """End the streams that have been silent for a timeout, so that they are dialled again."""
        while not self._closed.wait(self._heartbeat):
            for call, since in list(self._awaited.values()):
                if since is not None and time.monotonic() > since + self._timeout:
                    _cancel(call)
        # A dial may have begun just as this peer closed. It is cancelled after any grace period.
        time.sleep(1.5)
        for call, _ in list(self._awaited.values()):
            _cancel(call)


def _cancel(call: GrpcCall) -> None:
    # gRPC raises ValueError if the call's channel is already closed.
    with suppress(ValueError):
        call.cancel()
