"""Updates and results, fetched by their digests from whichever neighbour delivers."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BLOB, GET, HAVE, BadMessage
from fl_geomedian.network.protocol.ports import Ports

# A blob's size, and the neighbour that told of it. That one is asked at once, and answers when it
# has the blob itself, so that a blob follows its statement closely.
Wish = tuple[int, int | None]


def digest_of_blob(blob: Array) -> str:
    """Of some bytes."""
    return hashlib.sha256(blob.data).hexdigest()


class _Recent(dict[str, bool]):
    """Digests from a neighbour, of which the oldest are forgotten."""

    def add(self, digest: str, most: int) -> None:
        self[digest] = True
        if len(self) > most:
            del self[next(iter(self))]


class Blobs:
    """Nothing is taken that was not asked for. A slow neighbour is passed over, and never cut."""

    def __init__(self, ports: Ports) -> None:
        self._ports, self._most = ports, 4 * ports.council.n + 16
        self.held: dict[str, Array] = {}
        self._wishes: Mapping[str, Wish] = {}
        self._asked: defaultdict[str, dict[int, float]] = defaultdict(dict)
        self._offers: defaultdict[int, _Recent] = defaultdict(_Recent)
        self._requests: defaultdict[int, _Recent] = defaultdict(_Recent)  # not yet answered
        self._served: defaultdict[str, dict[int, float]] = defaultdict(dict)

    def add(self, blob: Array, digest: str = "") -> str:
        """Hold a blob, and serve it. Return its digest."""
        digest = digest or digest_of_blob(blob)
        if digest not in self.held:
            self.held[digest] = blob
            for neighbour in self._ports.graph[self._ports.me]:
                self._ports.send(neighbour, HAVE, digest, None)
        return digest

    def is_at(self, neighbour: int, digest: str) -> bool:
        """Whether a neighbour has said that it holds a blob."""
        return digest in self._offers[neighbour]

    def hear(self, neighbour: int, kind: str, digest: str, blob: Array | None) -> None:
        """Take an offer, a request or a blob. Raises `BadMessage` for a false blob."""
        if kind == HAVE:
            self._offers[neighbour].add(digest, self._most)
        elif kind == GET:
            self._requests[neighbour].add(digest, self._most)
        elif kind == BLOB and blob is not None and digest in self._wishes:
            if digest in self.held:
                return
            if len(blob) != self._wishes[digest][0] or digest_of_blob(blob) != digest:
                raise BadMessage("it sent an update that does not match its digest")
            self.add(blob, digest)

    def repeat(self, neighbour: int) -> None:
        """Start again with a neighbour, since messages to or from it may have been lost."""
        for asked in self._asked.values():
            asked.pop(neighbour, None)
        for digest in self.held:
            self._ports.send(neighbour, HAVE, digest, None)

    def pursue(
        self, wishes: Mapping[str, Wish], kept: Collection[str], up: Collection[int], now: float
    ) -> None:
        """Answer requests, ask for missing wishes, and let go of all but wishes and the `kept`."""
        self._wishes = wishes
        self._serve(now)
        for digest in [d for d in {*self.held, *self._asked} if d not in wishes and d not in kept]:
            self.held.pop(digest, None)
            self._asked.pop(digest, None)
            self._served.pop(digest, None)
        for digest in [d for d in wishes if d not in self.held]:
            asked, teller = self._asked[digest], wishes[digest][1]
            if any(k in up and now < at + self._ports.timeout / 4 for k, at in asked.items()):
                continue
            holders = [k for k in up if k not in asked and self.is_at(k, digest)]
            first = [teller] if teller is not None and teller in up and not asked else []
            for neighbour in (holders + first)[:1] if teller not in holders else [teller]:
                asked[neighbour] = now
                self._ports.send(neighbour, GET, digest, None)

    def _serve(self, now: float) -> None:
        """A neighbour may have let go of a blob and need it again, but must wait a little."""
        for neighbour, requests in self._requests.items():
            for digest in [digest for digest in requests if digest in self.held]:
                if now >= self._served[digest].get(neighbour, -math.inf) + self._ports.timeout / 4:
                    del requests[digest]
                    self._served[digest][neighbour] = now
                    self._ports.send(neighbour, BLOB, digest, self.held[digest])
