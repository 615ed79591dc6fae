"""What a peer must remember across a restart, so that it never votes against its own word."""

from collections.abc import Callable, Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BlobId, QuorumCertificate, Value
from fl_geomedian.network.protocol.parsing import Parser
from fl_geomedian.network.protocol.ports import Ports


def blobs_of(value: Value | None) -> list[str]:
    """The digests that a value names."""
    return [digest for digest in (value.result, value.memory) if digest] if value else []


class Ledger:
    """Each change is stored before the peer acts on it.

    Attributes
    ----------
    round
        The first that is not decided.
    decision
        The last one's certificate. There is none in a new network, or in one that starts from
        another's `inherited` result.
    attempt, view
        The last that this peer has used in this round. A restart goes on after them.
    lock
        Prevotes for the value that this peer last precommitted in this round.
    offered, offered_since
        The digest of this peer's latest update in this round, and the first attempt that held it.
    """

    def __init__(self, ports: Ports, first_round: int = 0, inherited: Value | None = None) -> None:
        self._storage, self._inherited = ports.storage, inherited
        stored, read = ports.storage.read(), Parser(ports.validators.n).certificate
        stored = stored if stored and stored["next"] >= first_round else {"next": first_round}
        self.round: int = stored["next"]
        self.attempt: int = stored.get("attempt", -1)
        self.view: int = stored.get("view", -1)
        self.offered: str = stored.get("offered", "")
        self.offered_since: int = stored.get("offered_since", 0)
        self.decision, self.lock = read(stored.get("decision")), read(stored.get("lock"))
        if self.round == first_round:  # peers that lack that decision build on `inherited`
            self.decision = None

    @property
    def last(self) -> Value | None:
        """What the next round builds on."""
        return self.decision.value if self.decision else self._inherited

    def next_attempt(self, update: str = "") -> int:
        """The number for another submission in this round, given its update's digest if any."""
        self.attempt += 1
        if update and update != self.offered:
            self.offered, self.offered_since = update, self.attempt
        self._store()
        return self.attempt

    def enter(self, view: int) -> None:
        """Never vote in an earlier view."""
        self.view = view
        self._store()

    def hold(self, lock: QuorumCertificate, held: Mapping[BlobId, Array]) -> None:
        """Lock a value. Its blobs are kept too, or a network that stopped now could not go on."""
        for name, blob in held.items():
            if name.digest in blobs_of(lock.value):
                self._storage.keep(name.digest, blob)
        self.lock = lock
        self._store()

    def turn(self, number: int, decision: QuorumCertificate | None) -> None:
        """Go on to a later round."""
        self.round, self.decision, self.lock = number, decision, None
        self.attempt, self.view, self.offered, self.offered_since = -1, -1, "", 0
        self._store()

    def keep_last(self, blob_of: Callable[[str], Array]) -> None:
        """Keep the last result. Only now is the one before it removed."""
        for digest in blobs_of(self.last):
            self._storage.keep(digest, blob_of(digest))
        self._storage.prune(blobs_of(self.last) + blobs_of(self.lock and self.lock.value))

    def _store(self) -> None:
        counts = {"next": self.round, "attempt": self.attempt, "view": self.view}
        offer = {"offered": self.offered, "offered_since": self.offered_since}
        self._storage.write(counts | offer | {"decision": self.decision, "lock": self.lock})
