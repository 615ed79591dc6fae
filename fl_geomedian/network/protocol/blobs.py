"""Transfer of blobs: updates and results, which any neighbour can supply by digest and size."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BLOB, GET, HAVE, BadMessage, BlobId
from fl_geomedian.network.protocol.ports import Ports

# Each wanted blob maps to the neighbour that first sent a message naming it. That neighbour is
# asked at once and answers as soon as it has the blob, so a blob closely follows its message.
WantList = dict[BlobId, int | None]


def digest_of_blob(blob: Array) -> str:
    """Return the SHA-256 digest of a byte array, in hexadecimal."""
    return hashlib.sha256(blob.data).hexdigest()


class _RecentIds(dict[BlobId, None]):
    """A bounded set of the blob ids sent over one link, which evicts the oldest.

    The sender keeps the same set, so it knows what the receiver may have evicted and sends that
    again. Otherwise many updates from a Byzantine peer could displace an offer or a request for an
    honest update.
    """

    def add(self, name: BlobId, capacity: int) -> None:
        self.pop(name, None)
        self[name] = None
        if len(self) > capacity:
            del self[next(iter(self))]


class Blobs:
    """The blobs that a peer holds, and its exchange of offers and requests with its neighbours.

    Only wanted blobs are accepted. If a neighbour is slow, another is asked, but the slow one stays
    connected.
    """

    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        self._capacity = 4 * ports.validators.n + 16
        # This is the duration, in seconds, that the current call is allowed.
        self.span = 0.0
        self.held: dict[BlobId, Array] = {}
        # A view is waiting for these blobs.
        self.urgent: Collection[BlobId | None] = ()
        self._wanted: Mapping[BlobId, int | None] = {}
        self._asked: defaultdict[BlobId, set[int]] = defaultdict(set)
        self._other_holder_since: dict[BlobId, float] = {}
        self._offers: defaultdict[int, _RecentIds] = defaultdict(_RecentIds)
        # These are each neighbour's unanswered requests.
        self._requests: defaultdict[int, _RecentIds] = defaultdict(_RecentIds)
        # These are the offers and requests sent so far, by neighbour and kind of message.
        self._sent: defaultdict[tuple[int, str], _RecentIds] = defaultdict(_RecentIds)
        self._served: defaultdict[BlobId, dict[int, float]] = defaultdict(dict)

    def add(self, blob: Array, digest: str = "") -> BlobId:
        """Store a blob, offer it to the neighbours, and return its id."""
        name = BlobId(digest or digest_of_blob(blob), len(blob))
        self.held.setdefault(name, blob)
        self._offer()
        return name

    def find(self, digest: str) -> BlobId | None:
        """Look up a blob by digest alone. That is safe only once a quorum has checked its size."""
        return next((name for name in self.held if name.digest == digest), None)

    def is_at(self, neighbour: int, name: BlobId) -> bool:
        """Return whether a neighbour has offered a blob."""
        return name in self._offers[neighbour]

    def receive(self, neighbour: int, kind: str, name: BlobId, blob: Array | None) -> None:
        """Handle an offer, a request or a blob. Raise `BadMessage` if a blob's digest is wrong."""
        if kind == HAVE:
            self._offers[neighbour].add(name, self._capacity)
            # The neighbour has obtained the blob elsewhere, so its request is void.
            self._requests[neighbour].pop(name, None)
        elif kind == GET:
            self._requests[neighbour].add(name, self._capacity)
        elif blob is not None and name in self._wanted and name not in self.held:
            if name != (digest_of_blob(blob), len(blob)):
                raise BadMessage("it sent an update that does not match its digest")
            self.add(blob, name.digest)

    def repeat(self, neighbour: int) -> None:
        """Resend offers and requests to a neighbour, because earlier ones may have been lost."""
        for kind in (HAVE, GET):
            self._sent[neighbour, kind].clear()
        self._offer()

    def synchronise(
        self,
        wanted: WantList,
        kept: Collection[str],
        last_transfer: Mapping[int, float],
        now: float,
    ) -> None:
        """Answer requests, request the wanted blobs, and drop all others that are not in `kept`.

        `last_transfer` maps each connected neighbour to the last time that its link carried bytes
        of a blob.
        """
        self._wanted = wanted
        self._offer()
        self._serve(now)
        for name in {*self.held, *self._asked} - wanted.keys():
            if name.digest not in kept:
                for table in (self.held, self._asked, self._served, self._other_holder_since):
                    table.pop(name, None)
        for name in (name for name in wanted if name not in self.held):
            self._asked[name] = {k for k in self._asked[name] if name in self._sent[k, GET]}
            while (source := self._source(name, last_transfer, now)) is not None:
                self._asked[name].add(source)
                self._other_holder_since.pop(name, None)
                self._send(source, GET, name)

    def _offer(self) -> None:
        for neighbour in self._ports.graph[self._ports.me]:
            for name in self.held:
                if name not in self._sent[neighbour, HAVE]:
                    self._send(neighbour, HAVE, name)

    def _send(self, neighbour: int, kind: str, name: BlobId) -> None:
        self._sent[neighbour, kind].add(name, self._capacity)
        self._ports.send(neighbour, kind, name, None)

    def _source(self, name: BlobId, last_transfer: Mapping[int, float], now: float) -> int | None:
        """Choose the neighbour to ask for a blob now, or return None to keep waiting.

        A neighbour that is sending gets more time, but not without limit, so that a trickle of
        bytes cannot block the transfer. An urgent blob is asked of f + 1 holders without waiting,
        because one of them is honest.
        """
        asked = self._asked[name]
        sender = self._wanted[name]
        timeout = self._ports.timeout
        holders = [k for k in last_transfer if k not in asked and self.is_at(k, name)]
        pending = asked & last_transfer.keys()
        if not pending:
            # The sender of the message is preferred, even before it has offered the blob.
            if sender in holders or (sender in last_transfer and not asked and not holders):
                return sender
            return next(iter(holders), None)
        if not holders:
            return None
        tolerate = self._ports.validators.tolerate
        if name in self.urgent and len(pending) <= tolerate:
            return holders[0]
        waited = now - self._other_holder_since.setdefault(name, now)
        sending = any(now < last_transfer[k] + timeout / 4 for k in pending)
        longest = self.span / 8 / (tolerate + 1)
        return holders[0] if waited >= max(timeout / 4, longest if sending else 0) else None

    def _serve(self, now: float) -> None:
        """Send the requested blobs. A repeated request is answered too, but only after a delay."""
        for neighbour, requests in self._requests.items():
            for name in [name for name in requests if name in self.held]:
                if now >= self._served[name].get(neighbour, -math.inf) + self._ports.timeout / 4:
                    del requests[name]
                    self._served[name][neighbour] = now
                    self._ports.send(neighbour, BLOB, name, self.held[name])
