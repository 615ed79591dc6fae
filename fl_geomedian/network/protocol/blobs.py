"""Updates and results, fetched by digest and size from whichever neighbour delivers."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BLOB, GET, HAVE, BadMessage, BlobId
from fl_geomedian.network.protocol.ports import Ports

# With the neighbour that told of each. That one is asked at once, and answers when it has the blob
# itself, so that a blob follows its statement closely.
WantList = dict[BlobId, int | None]


def digest_of_blob(blob: Array) -> str:
    """Of some bytes."""
    return hashlib.sha256(blob.data).hexdigest()


class _Recent(dict[BlobId, None]):
    """Names sent over a link, of which the oldest are forgotten.

    The sender keeps such a list too. So it knows what the other end may have forgotten, and says it
    again. Otherwise a liar's many updates could push out an offer or a request for an honest one.
    """

    def add(self, name: BlobId, most: int) -> None:
        self.pop(name, None)
        self[name] = None
        if len(self) > most:
            del self[next(iter(self))]


class Blobs:
    """Nothing is taken that is not wanted. A slow neighbour is passed over, and never cut."""

    def __init__(self, ports: Ports) -> None:
        self._ports, self._most = ports, 4 * ports.validators.n + 16
        self.span = 0.0  # of the present call
        self.held: dict[BlobId, Array] = {}
        self._wanted: Mapping[BlobId, int | None] = {}
        self._asked: defaultdict[BlobId, set[int]] = defaultdict(set)
        self._other_holder_since: dict[BlobId, float] = {}
        self._offers: defaultdict[int, _Recent] = defaultdict(_Recent)
        self._requests: defaultdict[int, _Recent] = defaultdict(_Recent)  # not yet answered
        self._told: defaultdict[tuple[int, str], _Recent] = defaultdict(_Recent)  # and by kind
        self._served: defaultdict[BlobId, dict[int, float]] = defaultdict(dict)

    def add(self, blob: Array, digest: str = "") -> BlobId:
        """Hold a blob, and serve it."""
        name = BlobId(digest or digest_of_blob(blob), len(blob))
        self.held.setdefault(name, blob)
        self._offer()
        return name

    def find(self, digest: str) -> BlobId | None:
        """Only for the blobs of a value that a quorum has checked, sizes included."""
        return next((name for name in self.held if name.digest == digest), None)

    def is_at(self, neighbour: int, name: BlobId) -> bool:
        """Whether a neighbour has said that it holds a blob."""
        return name in self._offers[neighbour]

    def hear(self, neighbour: int, kind: str, name: BlobId, blob: Array | None) -> None:
        """Take an offer, a request or a blob. Raises `BadMessage` for a false blob."""
        if kind == HAVE:
            self._offers[neighbour].add(name, self._most)
            self._requests[neighbour].pop(name, None)  # another has answered it
        elif kind == GET:
            self._requests[neighbour].add(name, self._most)
        elif blob is not None and name in self._wanted and name not in self.held:
            if name != (digest_of_blob(blob), len(blob)):
                raise BadMessage("it sent an update that does not match its digest")
            self.add(blob, name.digest)

    def repeat(self, neighbour: int) -> None:
        """Start again with a neighbour, since messages to or from it may have been lost."""
        for kind in (HAVE, GET):
            self._told[neighbour, kind].clear()
        self._offer()

    def pursue(
        self, wanted: WantList, kept: Collection[str], heard: Mapping[int, float], now: float
    ) -> None:
        """Answer requests, ask for what is wanted, and let go of all else but the digests `kept`.

        `heard` gives the neighbours that are up, and when bytes of a blob last moved on each link.
        """
        self._wanted = wanted
        self._offer()
        self._serve(now)
        for name in {*self.held, *self._asked} - wanted.keys():
            if name.digest not in kept:
                for book in (self.held, self._asked, self._served, self._other_holder_since):
                    book.pop(name, None)
        for name in (name for name in wanted if name not in self.held):
            self._asked[name] = {k for k in self._asked[name] if name in self._told[k, GET]}
            if (source := self._source(name, heard, now)) is not None:
                self._asked[name].add(source)
                self._other_holder_since.pop(name, None)
                self._tell(source, GET, name)

    def _offer(self) -> None:
        for neighbour in self._ports.graph[self._ports.me]:
            for name in self.held:
                if name not in self._told[neighbour, HAVE]:
                    self._tell(neighbour, HAVE, name)

    def _tell(self, neighbour: int, kind: str, name: BlobId) -> None:
        self._told[neighbour, kind].add(name, self._most)
        self._ports.send(neighbour, kind, name, None)

    def _source(self, name: BlobId, heard: Mapping[int, float], now: float) -> int | None:
        """Whom to ask now. A neighbour that sends is given longer, but a trickle must not block."""
        asked, teller, timeout = self._asked[name], self._wanted[name], self._ports.timeout
        holders = [k for k in heard if k not in asked and self.is_at(k, name)]
        if not (pending := asked & heard.keys()):
            ready = teller in holders or (teller in heard and not asked and not holders)
            return teller if ready else next(iter(holders), None)
        if not holders:
            return None
        waited = now - self._other_holder_since.setdefault(name, now)
        sending = any(now < heard[k] + timeout / 4 for k in pending)
        longest = self.span / 4 / (self._ports.validators.tolerate + 1)
        return holders[0] if waited >= max(timeout / 4, longest if sending else 0) else None

    def _serve(self, now: float) -> None:
        """A neighbour may have let go of a blob and need it again, but must wait a little."""
        for neighbour, requests in self._requests.items():
            for name in [name for name in requests if name in self.held]:
                if now >= self._served[name].get(neighbour, -math.inf) + self._ports.timeout / 4:
                    del requests[name]
                    self._served[name][neighbour] = now
                    self._ports.send(neighbour, BLOB, name, self.held[name])
