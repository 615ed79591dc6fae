"""One round's lock step with the neighbours. A link that misbehaves is cut for the round."""

import hashlib
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import grpc

from fl_geomedian.checks.types import Array
from fl_geomedian.network import wire
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.inbox import Inbox, read_payload
from fl_geomedian.network.outbox import Outbox
from fl_geomedian.network.tls import Channel, limits_of
from fl_geomedian.network.wire import PASSED, BadMessage, Frame, Mismatch, Note

log = logging.getLogger("fl_geomedian")


class Links:
    """In each tick a peer sends every neighbour one frame, and waits for one from each.

    A neighbour that is itself waiting sends pulses, so that one dead peer does not make its
    neighbours look dead too. Pulses cannot stall a round for ever: tick k must be over by the end
    of slot k + 1, where a slot outlasts anything that an honest peer can be made to wait for.
    """

    def __init__(
        self,
        config: PeerConfig,
        outbox: Outbox,
        channels: Mapping[int, Channel],
        template: Frame,
        timeout: float,
    ) -> None:
        self.config, self.outbox = config, outbox
        self.tick = 0
        self.cuts: dict[int, str] = {}  # with the reason
        self.passed: list[Frame] = []  # neighbours' claims that the round is over, unchecked
        self._channels, self._template, self._timeout = channels, template, timeout
        self._slot = timeout * (2 + max(degree for _, degree in config.graph.degree()))
        self._begun = time.monotonic()
        outbox.open(template.round, channels)
        self._inboxes = {k: Inbox(c, limits_of(config), template) for k, c in channels.items()}

    def exchange(
        self, notes: Sequence[Note], payload: memoryview
    ) -> dict[int, tuple[Frame, Array]]:
        """Run one tick."""
        frame = replace(self._template, tick=self.tick, notes=tuple(notes), size=len(payload))
        header, heard = wire.encode(frame), {}
        for neighbour in list(self._inboxes):
            if not self.outbox.post(neighbour, header, payload):
                self.cut(neighbour, "it does not read")
        self.tick += 1
        for neighbour, inbox in list(self._inboxes.items()):
            try:
                heard[neighbour] = inbox.take(self._timeout, self._begun + self.tick * self._slot)
                if heard[neighbour][0].tick == PASSED:
                    self.passed.append(heard.pop(neighbour)[0])
                    self.cut(neighbour, "it has gone on without this peer", logging.INFO)
            except BadMessage as fault:
                # On a mismatch, leave our frame for it to read, so that it learns the cause too.
                self.cut(neighbour, str(fault), drop=not isinstance(fault, Mismatch))
        return heard

    def fetch(self, neighbour: int, digest: str, size: int) -> Array | None:
        """Get an update that a neighbour has announced, or cut the link."""
        deadline = time.monotonic() + self._timeout
        while neighbour in self._inboxes:
            call = self._channels[neighbour].ask("Fetch", digest, deadline - time.monotonic())
            try:
                payload = read_payload(call, size)
                if hashlib.sha256(payload.data).hexdigest() == digest and next(call, None) is None:
                    return payload
                self.cut(neighbour, "it sent an update that does not match its signature")
            except BadMessage:
                self.cut(neighbour, "it withheld an update that it had announced")
            except grpc.RpcError as error:
                busy = error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
                if not busy or time.monotonic() >= deadline:
                    self.cut(neighbour, "it did not deliver an update in time")
                time.sleep(0.02)
            finally:
                call.cancel()
        return None

    def cut(
        self, neighbour: int, reason: str, level: int = logging.WARNING, *, drop: bool = True
    ) -> None:
        """Stop talking to a neighbour for this round."""
        if neighbour in self._inboxes:
            self.cuts[neighbour] = reason
            if drop:
                self.outbox.drop(neighbour)
            self._inboxes.pop(neighbour).close()
            log.log(level, "Going on without %s: %s", self.config.members[neighbour].name, reason)

    def close(self) -> None:
        """End the round."""
        for inbox in self._inboxes.values():
            inbox.close()
        self.outbox.close(self._timeout)
