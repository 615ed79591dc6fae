"""A stream from each neighbour and one to it, kept up for the life of a peer.

A peer dials each neighbour and listens to it. One that takes no inbound connections also speaks
over the connection that it has dialled. Either way the reader sets the pace, so no one can push
more at a peer than it has taken. A pulse on each stream keeps firewalls from forgetting it.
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
from fl_geomedian.network.protocol.parsing import Parser
from fl_geomedian.network.transport import frames
from fl_geomedian.network.transport.greeting import OTHER_RELEASE, difference, greeting
from fl_geomedian.network.transport.outbox import Outbox
from fl_geomedian.network.transport.tls import Call, Channel, start_server

_UNREAD = 4  # messages from one neighbour that may wait for the protocol
# Bytes and whole vectors that may wait for a neighbour. Beyond them, it is made to start again.
_BACKLOG, _VECTORS = 1 << 25, 3
_PULSES_A_SECOND = 200  # far above any honest rate
Report = Callable[..., None]  # gets the name of a replica's method, and its arguments


class Links:
    """Reports events by the names of a replica's methods. Call `taken` for each "heard"."""

    def __init__(
        self, config: PeerConfig, timeout: float, report: Report, largest: Callable[[], int]
    ) -> None:
        self.bytes_sent = 0
        self.faults: dict[int, str] = {}  # by neighbour, why its link was last refused
        self.callers: set[int] = set()  # the neighbours that have reached this peer
        self._config, self._timeout, self._report, self._largest = config, timeout, report, largest
        self._pulse = min(max(timeout / 8, 0.02), 1.0)
        self._parser, self._closed = Parser(len(config.members)), threading.Event()
        lock = threading.RLock()
        self._changed = {k: threading.Condition(lock) for k in config.neighbours}
        self._queues: dict[int, Outbox] = {}
        self._answering: dict[tuple[str, int], Call] = {}
        self._reading = {k: threading.Lock() for k in config.neighbours}
        self._room = {k: threading.Semaphore(_UNREAD) for k in config.neighbours}
        self._awaited: dict[int, tuple[Call, float | None]] = {}  # with when it fell silent
        self._barred: dict[int, float] = {}  # until when
        self._speaking: dict[int, Any] = {}
        self._last_moved: dict[int, float] = {}
        handlers = {"Listen": self._serve_listener, "Speak": self._serve_speaker}
        self._server = start_server(config, handlers) if config.listen else None
        for neighbour in (k for k in config.neighbours if config.members[k].address):
            threading.Thread(target=self._dial, args=[neighbour], daemon=True).start()
        threading.Thread(target=self._watch, daemon=True).start()

    def send(self, neighbour: int, kind: str, content: Any, payload: Array | None) -> None:
        """Queue a message. It is lost if the neighbour is not listening, which hears all anew."""
        header = frames.header_of(kind, content, payload)
        with self._changed[neighbour]:
            if (queue := self._queues.get(neighbour)) is None:
                return
            self.bytes_sent += len(header) + (0 if payload is None else len(payload))
            queue.put(header, kind, content, payload)
            if queue.size > _BACKLOG + _VECTORS * self._largest():
                del self._queues[neighbour]
            self._changed[neighbour].notify_all()

    def taken(self, neighbour: int) -> None:
        """Make room for another message from a neighbour."""
        self._room[neighbour].release()

    def close(self, grace: float) -> None:
        """Give what is queued up to `grace` seconds to leave, and end all streams."""
        self._closed.set()
        for changed in self._changed.values():
            with changed:
                changed.notify_all()
        stopped, until = self._server and self._server.stop(grace), time.monotonic() + grace
        while time.monotonic() < until and any(c.is_active() for c in [*self._speaking.values()]):
            time.sleep(0.01)
        for call, _ in list(self._awaited.values()):
            _cancel(call)
        if stopped:
            stopped.wait(grace + 0.3)

    def _serve_listener(self, neighbour: int, _: Iterator[bytes], call: Call) -> Iterator[bytes]:
        self._take_over("Listen", neighbour, call)
        return self._write(neighbour, call.is_active)

    def _serve_speaker(
        self, neighbour: int, stream: Iterator[bytes], call: Call
    ) -> Iterator[bytes]:
        may_speak = not self._config.members[neighbour].address
        if may_speak and time.monotonic() >= self._barred.get(neighbour, 0):
            self._take_over("Speak", neighbour, call)
            self._hear(neighbour, stream, call, lambda: None)
        return iter(())

    def _take_over(self, method: str, neighbour: int, call: Call) -> None:
        """An older call may be stuck on a dead connection, and hold a thread."""
        with self._changed[neighbour]:
            older = self._answering.get((method, neighbour))
            self._answering[method, neighbour] = call
        self.callers.add(neighbour)
        if older is not None:
            _cancel(older)

    def _dial(self, neighbour: int) -> None:
        """On a new connection each time, since the last may be dead without knowing it."""
        while not self._closed.is_set():
            channel = Channel(self._config, neighbour)
            call = channel.ask("Listen")
            self._hear(neighbour, call, call, partial(self._speak, neighbour, channel, call))
            channel.close()
            self._closed.wait(max(self._barred.get(neighbour, 0) - time.monotonic(), 0.1))

    def _speak(self, neighbour: int, channel: Channel, listening: Call) -> None:
        if not self._config.listen:
            call = channel.tell("Speak", self._write(neighbour, listening.is_active))
            call.add_callback(partial(_cancel, listening))  # so that both are dialled again
            self._speaking[neighbour] = call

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
                    changed.wait_for(lambda: queue or is_over(), self._pulse)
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

    def _hear(
        self, neighbour: int, stream: Iterator[bytes], call: Call, greeted: Callable[[], None]
    ) -> None:
        """Read a neighbour's stream until it ends or is refused."""
        with self._reading[neighbour]:
            try:
                messages = self._watched(neighbour, stream, call)
                if (first := next(messages, None)) is None:
                    return
                greeted()
                if differs := difference(self._config, first):
                    self._refuse(neighbour, differs, 1.0)
                    self._closed.wait(0.3)  # for this peer's own greeting to leave
                    return
                self.faults.pop(neighbour, None)
                self._report("linked", neighbour, True)
                self._read(neighbour, messages)
            except BadMessage as fault:
                self._refuse(neighbour, str(fault), self._timeout)
            except grpc.RpcError as error:
                if isinstance(error, grpc.Call) and error.code() == grpc.StatusCode.UNIMPLEMENTED:
                    self._refuse(neighbour, OTHER_RELEASE, 1.0)
                elif isinstance(error, grpc.Call) and "larger than max" in (error.details() or ""):
                    self._refuse(neighbour, "its message is too large", self._timeout)
            finally:
                self._awaited.pop(neighbour, None)
                self._report("linked", neighbour, False)

    def _refuse(self, neighbour: int, reason: str, seconds: float) -> None:
        self.faults[neighbour], self._barred[neighbour] = reason, time.monotonic() + seconds
        self._report("complain", neighbour, reason)

    def _watched(self, neighbour: int, stream: Iterator[bytes], call: Call) -> Iterator[bytes]:
        self._awaited[neighbour] = call, time.monotonic()
        for message in stream:
            self._awaited[neighbour] = call, None  # a wait for room is not its silence
            yield message
            self._awaited[neighbour] = call, time.monotonic()

    def _read(self, neighbour: int, messages: Iterator[bytes]) -> None:
        opened, pulses, moving = time.monotonic(), 0, partial(self._moving, neighbour)
        for message in messages:
            if not message:
                if (pulses := pulses + 1) > _PULSES_A_SECOND * (time.monotonic() - opened + 1):
                    raise BadMessage("it floods the connection")
                continue
            text, size, start = frames.split(message)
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
            self._report("heard", neighbour, kind, content, payload)

    def _moving(self, neighbour: int) -> None:
        if (now := time.monotonic()) > self._last_moved.get(neighbour, 0) + self._pulse / 2:
            self._last_moved[neighbour] = now
            self._report("moving", neighbour)

    def _watch(self) -> None:
        """End the streams that have been silent for a timeout, so that they are dialled again."""
        while not self._closed.wait(self._pulse):
            for call, since in list(self._awaited.values()):
                if since is not None and time.monotonic() > since + self._timeout:
                    _cancel(call)
        time.sleep(1.5)  # beyond any grace: a dial may have begun just as this peer closed
        for call, _ in list(self._awaited.values()):
            _cancel(call)


def _cancel(call: Call) -> None:
    with suppress(ValueError):  # its channel is closed already
        call.cancel()
