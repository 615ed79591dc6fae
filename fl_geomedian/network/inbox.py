"""The listening side of one link for one round. It holds two frames at most."""

import queue
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import grpc
import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network import wire
from fl_geomedian.network.tls import Channel
from fl_geomedian.network.wire import PASSED, BadMessage, Frame, Limits, Mismatch

_PULSES_A_SECOND = 100  # far above any honest rate


def read_payload(messages: Iterator[bytes], size: int) -> Array:
    """Collect `size` bytes, which the caller has checked, from a stream of chunks."""
    payload = np.empty(size, np.uint8)
    for start in range(0, size, wire.CHUNK):
        chunk = next(messages, b"")
        if len(chunk) != min(wire.CHUNK, size - start):
            raise BadMessage("its vector is cut short or malformed")
        payload[start : start + len(chunk)] = np.frombuffer(chunk, np.uint8)
    return payload


class Inbox:
    """Reads a neighbour's frames on a thread of its own, and checks each before it allocates."""

    def __init__(self, channel: Channel, limits: Limits, expected: Frame) -> None:
        """Frames must have the round and terms of `expected`, and its size or none."""
        self._channel, self._limits, self._expected = channel, limits, expected
        self._items: queue.Queue[tuple[Frame, Array] | BadMessage] = queue.Queue(1)
        self._closed, self._lock = threading.Event(), threading.Lock()
        self._call: Any = None
        self._heard = self._opened = time.monotonic()
        self._tick = self._pulses = 0
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def take(self, silence: float, deadline: float) -> tuple[Frame, Array]:
        """The next frame. Raises `BadMessage` after `silence` seconds unheard, or at `deadline`."""
        while True:
            wait = min(self._heard + silence, deadline) - time.monotonic()
            try:
                item = self._items.get(timeout=max(wait, 0.01))
            except queue.Empty:
                if time.monotonic() >= deadline:
                    raise BadMessage("it is too slow") from None
                if time.monotonic() >= self._heard + silence:
                    never = f"it did not come within {silence:g} s, or has another certificate"
                    silent = f"it fell silent for {silence:g} s"
                    raise BadMessage(silent if self._tick else never) from None
                continue
            if isinstance(item, BadMessage):
                raise item
            self._heard = time.monotonic()  # a full queue kept the thread from hearing
            return item

    def close(self) -> None:
        """Stop reading."""
        with self._lock:
            self._closed.set()
            if self._call is not None:
                self._call.cancel()
        with suppress(queue.Empty):
            self._items.get_nowait()  # frees the thread if it waits to put
        self._thread.join(1)

    def _read(self) -> None:
        try:
            # Until the first frame, a broken call may only mean that the neighbour is restarting.
            while not self._tick and not self._closed.is_set():
                self._listen()
                self._closed.wait(0 if self._tick else 0.1)
            raise BadMessage("it closed the connection")
        except BadMessage as fault:
            self._put(fault)

    def _listen(self) -> None:
        with self._lock:
            if self._closed.is_set():
                return
            self._call = self._channel.ask("Listen", str(self._expected.round))
        try:
            messages = self._messages()
            for message in messages:
                if message:
                    frame = self._checked(wire.decode(message, self._limits))
                    self._tick += 1
                    self._put((frame, read_payload(messages, frame.size)))
                    continue
                self._pulses += 1
                if self._pulses > _PULSES_A_SECOND * (time.monotonic() - self._opened + 1):
                    raise BadMessage("it floods the connection")
        except grpc.RpcError as error:
            too_large = "larger than max" in (error.details() or "")
            if error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED and too_large:
                raise BadMessage("its message is too large") from error

    def _messages(self) -> Iterator[bytes]:
        for message in self._call:
            self._heard = time.monotonic()
            yield message

    def _checked(self, frame: Frame) -> Frame:
        if frame.tick == PASSED and not self._tick and not frame.size:
            return frame
        if frame.round != self._expected.round:
            raise BadMessage("it sent a message of another round")
        if frame.terms != self._expected.terms:
            raise Mismatch(
                "one of these differs from this peer's: the method, tol, max_exchanges or "
                "edge_cap; the update's keys, shapes or dtypes; the peers or edges in peer.toml"
            )
        if frame.tick != self._tick:
            raise BadMessage("its messages are out of step")
        if frame.size not in (0, self._expected.size):
            raise BadMessage("its vector has the wrong size")
        return frame

    def _put(self, item: tuple[Frame, Array] | BadMessage) -> None:
        while not self._closed.is_set():
            with suppress(queue.Full):
                return self._items.put(item, timeout=0.5)
