"""The serving side of a peer. Neighbours pull from it, so none can push anything at it."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from fl_geomedian.network import wire
from fl_geomedian.network.tls import Call
from fl_geomedian.network.wire import PASSED, Frame

_BACKLOG = 4  # in lock step, a neighbour that reads is never this many frames behind


class Outbox:
    """Frames that wait for each neighbour, and updates that they may fetch."""

    def __init__(self, pulse: float, proof: Frame | None) -> None:
        self.bytes_sent = 0
        self._pulse = pulse
        self._changed = threading.Condition()
        self._round: int | None = None
        self._proof = proof  # that a majority began the round that it names
        self._queues: dict[int, deque[tuple[bytes, memoryview]]] = {}
        self._updates: dict[str, memoryview] = {}
        self._calls: dict[tuple[int, str], Call] = {}
        self._stopped = False

    def open(self, number: int, neighbours: Iterable[int]) -> None:
        """Begin a round."""
        with self._change():
            self._round, self._queues = number, {neighbour: deque() for neighbour in neighbours}
            self.bytes_sent = 0

    def post(self, neighbour: int, header: bytes, payload: memoryview) -> bool:
        """Queue a frame. False means that the neighbour has stopped reading."""
        with self._change():
            self._queues[neighbour].append((header, payload))
            self.bytes_sent += len(header) + len(payload)
            return len(self._queues[neighbour]) < _BACKLOG

    def offer(self, digest: str, payload: memoryview) -> None:
        """Let neighbours fetch an update until the round ends."""
        with self._change():
            self._updates[digest] = payload

    def prove(self, proof: Frame) -> None:
        """Set what latecomers are told."""
        with self._change():
            self._proof = proof

    def drop(self, neighbour: int) -> None:
        """Send this neighbour nothing more in this round."""
        with self._change():
            self._queues.pop(neighbour, None)

    def close(self, patience: float) -> None:
        """End the round, once the neighbours have taken their last frames."""
        with self._change():
            self._changed.wait_for(lambda: not any(self._queues.values()), patience)
            self._round, self._queues, self._updates = None, {}, {}

    def stop(self) -> None:
        """End every call."""
        with self._change():
            self._stopped = True

    def listen(self, neighbour: int, question: str, call: Call) -> Iterator[bytes]:
        """Stream a round's frames, waiting for the round if it is still to come."""
        if not question.isdecimal() or len(question) > 15:
            return
        number, begun = int(question), False
        with self._turn(neighbour, "listen", call) as granted:
            while granted and call.is_active():
                with self._changed:
                    self._changed.wait_for(
                        partial(self._has_news, neighbour, number, begun),
                        self._pulse,
                    )
                    queue = self._queues.get(neighbour) if self._round == number else None
                    item, proof = queue.popleft() if queue else None, self._proof
                    working = self._round is not None
                    self._changed.notify_all()
                if item:
                    begun = True
                    yield item[0]
                    yield from wire.chunks(item[1])
                elif queue is None and (begun or self._stopped):
                    return
                elif queue is None and proof and proof.round >= number:
                    yield wire.encode(Frame(proof.round, PASSED, "", proof.notes))
                    return
                elif working:
                    yield b""

    def fetch(self, neighbour: int, digest: str, call: Call) -> Iterator[bytes]:
        """Stream an update by its digest."""
        with self._turn(neighbour, "fetch", call) as granted:
            with self._changed:
                payload = self._updates.get(digest) if neighbour in self._queues else None
            if granted and payload is not None:
                self.bytes_sent += len(payload)
                yield from wire.chunks(payload)

    def _has_news(self, neighbour: int, number: int, begun: bool) -> bool:
        if self._round == number and neighbour in self._queues:
            return bool(self._queues[neighbour])
        return begun or self._stopped or bool(self._proof and self._proof.round >= number)

    @contextmanager
    def _turn(self, neighbour: int, kind: str, call: Call) -> Iterator[bool]:
        """One call of each kind at a time for each neighbour, so that none can take all threads."""
        with self._changed:
            holder = self._calls.setdefault((neighbour, kind), call)
        if holder is not call:
            holder.cancel()  # it may be stuck on a dead connection: let the next try through
        try:
            yield holder is call
        finally:
            if holder is call:
                with self._changed:
                    del self._calls[neighbour, kind]

    @contextmanager
    def _change(self) -> Iterator[None]:
        with self._changed:
            yield
            self._changed.notify_all()
