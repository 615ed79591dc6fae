"""What peers say to each other. The annotations are the schema that `parsing.py` holds them to."""

import hashlib
import json
from typing import Annotated, Any, NamedTuple

PROTOCOL = 3
# Topics of statements, which are signed and gossiped to everyone.
LINKS, UPDATE, ENTER, PLAN, PROPOSE = "links", "update", "enter", "plan", "propose"
SHARE, CHECK, PREVOTE, PRECOMMIT = "share", "check", "prevote", "precommit"
# Kinds of message between neighbours. A blob and a step are followed by raw bytes.
SAY, DECIDED, HAVE, GET, BLOB, STEP, SYNC = "say", "decided", "have", "get", "blob", "step", "sync"
# Kinds of round: the median of updates, the first model, and each model after it.
MEDIAN, FIRST, MODEL = "median", "first", "model"

# Text must match its pattern. A number is finite and not negative. A tuple of any length has at
# most an item for each peer, or as many as its annotation says.
PeerId = Annotated[int, "peer"]
PeerIds = Annotated[tuple[PeerId, ...], "ascending"]
Digest = Annotated[str, "([0-9a-f]{64})?"]
Signature = Annotated[str, "([0-9a-f]{2}){0,72}"]


class BadMessage(Exception):
    """Why a neighbour's message is refused. The message is safe to log."""


def digest_of(thing: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(thing).encode()).hexdigest()


def encode(kind: str, content: Any) -> bytes:
    """The bytes of a message."""
    return json.dumps([PROTOCOL, kind, content], separators=(",", ":")).encode()


class BlobId(NamedTuple):
    """A size is part of the name, so that no one can pass a blob off as one of another size."""

    digest: Digest
    size: int


class Statement(NamedTuple):
    """A signed claim. One of a higher `view` replaces its signer's last on that topic."""

    signer: PeerId
    round: int
    topic: str
    view: int
    body: Any  # by its topic, as in `BODIES`
    signature: Signature = ""

    @property
    def text(self) -> bytes:
        """What is signed, after the network's scope."""
        return json.dumps(self[:5]).encode()


Updates = Annotated[tuple[Statement, ...], UPDATE]  # by ascending signer


class Links(NamedTuple):
    """The neighbours that a peer hears."""

    up: PeerIds
    inherited: int  # its next round by a ledger of format 1, which holds no proof, or zero


class Submission(NamedTuple):
    """A peer's update for a round. Its statement's view counts the peer's attempts.

    With empty `terms`, the peer has none in at present, but is to be expected.
    """

    terms: Annotated[str, "([0-9a-f]{64}(-[0-9a-f]{6}){6})?"]  # see `matching.py`
    blob: Digest = ""  # of what is relayed
    whole: bool = False  # that is the whole update, and not only the arrays outside the distance
    finite: bool = False
    reach: float = 0.0  # its length, and its largest value
    peak: float = 0.0
    since: int = 0  # the first attempt that held this update


class Value(NamedTuple):
    """What a round decides. With no `voters`, that it gives no result."""

    previous: Digest  # the `name` of the last round's value
    layout: Digest
    kind: Annotated[str, f"{MEDIAN}|{FIRST}|{MODEL}"]
    result: Digest
    memory: Digest  # the filter's
    submitted: PeerIds
    voters: PeerIds
    converged: bool
    weak: bool = False  # a bare majority is enough for it
    attempts: tuple[int, ...] = ()  # of the submissions. Ledgers of format 2 lack them

    @property
    def name(self) -> str:
        """Of its content, whether weak or not."""
        return digest_of([*self[:8], *self.attempts])

    @property
    def vote(self) -> str:
        """The body of a prevote or precommit for it."""
        return digest_of([*self[:9], *self.attempts])


class QuorumCertificate(NamedTuple):
    """A quorum's votes for a value in one view: prevotes lock it, and precommits decide it."""

    round: int
    view: int
    value: Value
    votes: tuple[tuple[PeerId, Signature], ...]


class NewView(NamedTuple):
    """A peer has entered a view."""

    attempt: int  # of its submission
    lacking: PeerIds  # whose updates it has ceased to wait for
    commitment: Digest  # to its share of a seed
    step: int  # the step of PDS at which the last view left it waiting, and for whom
    silent: PeerIds
    lock: QuorumCertificate | None


class Plan(NamedTuple):
    """Who runs PDS in a view, and over which links."""

    updates: Updates
    commitments: tuple[Digest, ...]
    edges: Annotated[tuple[tuple[PeerId, PeerId], ...], "pairs"]


class Proposal(NamedTuple):
    """A leader's value, with the updates that it follows from or the prevotes that locked it."""

    value: Value
    updates: Updates = ()
    lock: QuorumCertificate | None = None


class Check(NamedTuple):
    """A peer's distance from a proposed result, and a sketch of the direction."""

    subject: Digest  # of the value and the seed
    distance: float
    sketch: Annotated[str, "[0-9A-Za-z+/=]{0,21848}"]  # 4,096 float32 in base 64


BODIES: dict[str, Any] = {
    LINKS: Links,
    UPDATE: Submission,
    ENTER: NewView,
    PLAN: Plan,
    PROPOSE: Proposal,
    SHARE: Annotated[str, "[0-9a-f]{0,32}"],
    CHECK: Check,
    PREVOTE: Digest,
    PRECOMMIT: Digest,
}
CONTENTS: dict[str, Any] = {
    SAY: Annotated[tuple[Statement, ...], "batch"],
    DECIDED: QuorumCertificate,
    STEP: tuple[int, int, int],  # round, view and step
    SYNC: int,
    **dict.fromkeys([HAVE, GET, BLOB], BlobId),
}
