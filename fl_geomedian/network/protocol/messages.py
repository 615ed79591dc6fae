"""The protocol's messages. Their annotations are the schema that `parsing.py` enforces."""

import hashlib
import json
from typing import Annotated, Any, NamedTuple

PROTOCOL = 4

# These are the topics of signed messages, which are gossiped to every peer.
LINKS = "links"
UPDATE = "update"
ENTER = "enter"
PLAN = "plan"
SKETCH = "sketch"
PROPOSE = "propose"
SHARE = "share"
CHECK = "check"
PREVOTE = "prevote"
PRECOMMIT = "precommit"
# A round's report is made from the messages on these topics.
EVIDENCE = UPDATE, SHARE, CHECK

# These are the kinds of message between neighbours. Raw bytes follow a blob and a step.
GOSSIP = "say"
DECIDED = "decided"
HAVE = "have"
GET = "get"
BLOB = "blob"
STEP = "step"
SYNC = "sync"

# A round decides a median of updates, the first model, or a later model.
MEDIAN, FIRST, MODEL = "median", "first", "model"

# A string must match its annotated pattern. A number must be finite and not negative. A tuple of
# variable length has at most one item per peer, unless its annotation sets another limit.
PeerId = Annotated[int, "peer"]
PeerIds = Annotated[tuple[PeerId, ...], "ascending"]
Digest = Annotated[str, "([0-9a-f]{64})?"]
Signature = Annotated[str, "([0-9a-f]{2}){0,72}"]


class BadMessage(Exception):
    """A neighbour's message is invalid. The text gives the reason, and is safe to log."""


def digest_of(thing: Any) -> str:
    """Return the SHA-256 digest of a value's JSON encoding, in hexadecimal."""
    return hashlib.sha256(json.dumps(thing).encode()).hexdigest()


def encode(kind: str, content: Any) -> bytes:
    """Serialise a message to bytes."""
    return json.dumps([PROTOCOL, kind, content], separators=(",", ":")).encode()


class BlobId(NamedTuple):
    """A blob's identifier. It includes the size, so that no peer can misstate a blob's size."""

    digest: Digest
    size: int


class SignedMessage(NamedTuple):
    """A signed message. It replaces its signer's messages of a lower `view` on the same topic."""

    signer: PeerId
    round: int
    topic: str
    view: int
    # `BODIES` gives the type of the body for each topic.
    body: Any
    signature: Signature = ""

    @property
    def text(self) -> bytes:
        """The bytes that are signed, after the network's scope is prepended."""
        return json.dumps(self[:5]).encode()


# Updates are ordered by ascending signer.
Updates = Annotated[tuple[SignedMessage, ...], UPDATE]


class LinkState(NamedTuple):
    """The neighbours from which a peer currently receives."""

    up: PeerIds
    # This is the peer's next round according to a ledger of format 1, which holds no proof. It is
    # zero for all other peers.
    inherited: int


class Submission(NamedTuple):
    """A peer's update for a round. The view of its signed message counts the peer's attempts.

    Attributes
    ----------
    terms
        The digests from `matching.py`. If empty, the peer has no update at present, but the others
        should wait for one.
    blob
        The digest of the bytes that are relayed.
    whole
        Whether the blob is the whole update, or only the arrays that are aggregated
        coordinate-wise.
    finite, reach, peak
        Whether the update is finite, its norm, and its largest absolute value.
    since
        The first attempt that submitted this update.
    """

    terms: Annotated[str, "([0-9a-f]{64}(-[0-9a-f]{6}){6})?"]
    blob: Digest = ""
    whole: bool = False
    finite: bool = False
    reach: float = 0.0
    peak: float = 0.0
    since: int = 0


class Value(NamedTuple):
    """The outcome that a round decides. A value with no `voters` means that there is no result."""

    # This is the `name` of the previous round's value.
    previous: Digest
    layout: Digest
    kind: Annotated[str, f"{MEDIAN}|{FIRST}|{MODEL}"]
    result: Digest
    # This is the digest of the spectral filter's state.
    memory: Digest
    submitted: PeerIds
    voters: PeerIds
    converged: bool
    # A weak value needs only a bare majority, and is not certified.
    weak: bool = False
    # This is the attempt of each submission. Ledgers of format 2 do not record it.
    attempts: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """The digest of the value's content, which ignores `weak`."""
        return digest_of([*self[:8], *self.attempts])

    @property
    def vote(self) -> str:
        """The body of a prevote or precommit for this value."""
        return digest_of([*self[:9], *self.attempts])


class QuorumCertificate(NamedTuple):
    """A quorum's votes for a value in one view: prevotes lock it, and precommits decide it."""

    round: int
    view: int
    value: Value
    votes: tuple[tuple[PeerId, Signature], ...]


class NewView(NamedTuple):
    """A peer's announcement that it has entered a view.

    Attributes
    ----------
    attempt
        The attempt of the peer's submission.
    lacking
        The peers whose updates it no longer waits for.
    commitment
        The digest of its share of the random seed.
    step, silent
        The step of PDS at which it was waiting when the last view ended, and for which peers.
    lock
        The lock that it holds, if any.
    """

    attempt: int
    lacking: PeerIds
    commitment: Digest
    step: int
    silent: PeerIds
    lock: QuorumCertificate | None


class PdsPlan(NamedTuple):
    """The leader's choice of the peers that run PDS in a view, and of the links that they use."""

    updates: Updates
    commitments: tuple[Digest, ...]
    edges: Annotated[tuple[tuple[PeerId, PeerId], ...], "pairs"]


class Proposal(NamedTuple):
    """A leader's value, with the updates it was computed from or the lock that justifies it."""

    value: Value
    updates: Updates = ()
    lock: QuorumCertificate | None = None


class Check(NamedTuple):
    """A peer's distance from a proposed result, and a sketch of the direction.

    On the topic `SKETCH`, the distance and direction are those of its step from the global model.
    """

    # The subject is the digest of the value's name and the seed, or for a step the seed itself.
    subject: Digest
    distance: float
    # The sketch holds up to 4,096 float32 values in base 64.
    sketch: Annotated[str, "[0-9A-Za-z+/=]{0,21848}"]


BODIES: dict[str, Any] = {
    LINKS: LinkState,
    UPDATE: Submission,
    ENTER: NewView,
    PLAN: PdsPlan,
    SKETCH: Check,
    PROPOSE: Proposal,
    SHARE: Annotated[str, "[0-9a-f]{0,32}"],
    CHECK: Check,
    PREVOTE: Digest,
    PRECOMMIT: Digest,
}
CONTENTS: dict[str, Any] = {
    GOSSIP: Annotated[tuple[SignedMessage, ...], "batch"],
    DECIDED: QuorumCertificate,
    # A step is identified by its round, its view and its number.
    STEP: tuple[int, int, int],
    SYNC: int,
    **dict.fromkeys([HAVE, GET, BLOB], BlobId),
}
