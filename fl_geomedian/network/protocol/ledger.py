"""The state that a peer persists, so that a restart cannot make it contradict its own votes."""

from collections.abc import Callable, Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BlobId, QuorumCertificate, Value
from fl_geomedian.network.protocol.parsing import Parser
from fl_geomedian.network.protocol.ports import Ports


def blobs_of(value: Value | None) -> list[str]:
    """Return the digests of a value's result and filter memory, where it has them."""
    return [digest for digest in (value.result, value.memory) if digest] if value else []


class Ledger:
    """A peer's persistent consensus state. Each change is stored before the peer acts on it.

    Attributes
    ----------
    round
        The first round that is not yet decided.
    decision
        The certificate of the last decided round. It is None in a new network, and in one that
        starts from the `inherited` result of another.
    attempt, view
        The last attempt and view that this peer used in this round. After a restart, it continues
        with higher ones.
    lock
        The prevotes for the value that this peer last precommitted in this round.
    offered, offered_since
        The digest of this peer's latest update in this round, and the first attempt that submitted
        it.
    """

    def __init__(self, ports: Ports, first_round: int = 0, inherited: Value | None = None) -> None:
        self._storage = ports.storage
        self._inherited = inherited
        stored = ports.storage.read()
        read = Parser(ports.validators.n).certificate
        if not stored or stored["next"] < first_round:
            stored = {"next": first_round}
        self.round: int = stored["next"]
        self.attempt: int = stored.get("attempt", -1)
        self.view: int = stored.get("view", -1)
        self.offered: str = stored.get("offered", "")
        self.offered_since: int = stored.get("offered_since", 0)
        self.decision = read(stored.get("decision"))
        self.lock = read(stored.get("lock"))
        # Other peers may lack the decision before the first round, so all build on `inherited`.
        if self.round == first_round:
            self.decision = None

    @property
    def last(self) -> Value | None:
        """The value that the next round builds on."""
        return self.decision.value if self.decision else self._inherited

    def next_attempt(self, update: str = "") -> int:
        """Store and return the number of a new submission.

        `update` is its digest, if it has one.
        """
        self.attempt += 1
        if update and update != self.offered:
            self.offered = update
            self.offered_since = self.attempt
        self._store()
        return self.attempt

    def enter(self, view: int) -> None:
        """Record that this peer has entered `view`, so that it never votes in an earlier one."""
        self.view = view
        self._store()

    def hold(self, lock: QuorumCertificate, held: Mapping[BlobId, Array]) -> None:
        """Store a lock with its blobs, which a network that stops now needs in order to resume."""
        for name, blob in held.items():
            if name.digest in blobs_of(lock.value):
                self._storage.keep(name.digest, blob)
        self.lock = lock
        self._store()

    def turn(self, round_number: int, decision: QuorumCertificate | None) -> None:
        """Move to a later round, and reset the state that belongs to one round."""
        self.round = round_number
        self.decision = decision
        self.lock = None
        self.attempt = -1
        self.view = -1
        self.offered = ""
        self.offered_since = 0
        self._store()

    def keep_last(self, blob_of: Callable[[str], Array]) -> None:
        """Store the last result, and only then remove the previous one."""
        for digest in blobs_of(self.last):
            self._storage.keep(digest, blob_of(digest))
        locked = self.lock.value if self.lock else None
        self._storage.prune(blobs_of(self.last) + blobs_of(locked))

    def _store(self) -> None:
        counts = {"next": self.round, "attempt": self.attempt, "view": self.view}
        offer = {"offered": self.offered, "offered_since": self.offered_since}
        self._storage.write(counts | offer | {"decision": self.decision, "lock": self.lock})
