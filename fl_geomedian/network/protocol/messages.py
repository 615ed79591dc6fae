"""What peers say to each other, and a strict reader for it. A message is a JSON list."""

import hashlib
import json
import math
import re
from typing import Any, NamedTuple

# Topics of statements, which are signed and passed on to everyone.
LINKS, UPDATE, ENTER, PLAN, PROPOSE = "links", "update", "enter", "plan", "propose"
SHARE, CHECK, PREVOTE, PRECOMMIT = "share", "check", "prevote", "precommit"
# Kinds of message between neighbours. A blob and a step are followed by raw bytes.
SAY, DECIDED, HAVE, GET, BLOB, STEP, SYNC = "say", "decided", "have", "get", "blob", "step", "sync"
# Kinds of round: the median of updates, the first model, and each model after it.
MEDIAN, FIRST, MODEL = "median", "first", "model"

PROTOCOL = 2
BATCH = 16  # statements in a message
_LONGEST_TEXT = 32_768
_TEXT = re.compile(r"[\w+/=-]*", re.ASCII)


class BadMessage(Exception):
    """Why a neighbour's message is refused. The message is safe to log."""


def digest_of(thing: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(thing).encode()).hexdigest()


class Statement(NamedTuple):
    """A signed claim. One of a higher `view` replaces its signer's last on that topic."""

    signer: int
    round: int
    topic: str
    view: int
    body: Any
    signature: str = ""

    @property
    def text(self) -> bytes:
        """What is signed."""
        return json.dumps(self[:5]).encode()


class Links(NamedTuple):
    """The neighbours that a peer hears."""

    up: tuple[int, ...]
    inherited: int  # its next round by a count that no certificate backs, or zero
    settings: str  # a digest of its config


class Entry(NamedTuple):
    """A peer's update for a round. With empty `terms`, it has withdrawn."""

    terms: str  # a digest of all that must be the same at every peer, the last result included
    blob: str = ""  # a digest of what is relayed
    whole: bool = False  # that is the whole update, and not only the entries outside the distance
    finite: bool = False
    reach: float = 0.0  # its length, and its largest value
    peak: float = 0.0
    since: int = 0  # the first of its attempts that held this update


class Value(NamedTuple):
    """What a round decides. With no `voters`, that it gives no result."""

    previous: str  # the `name` of the last round's value
    layout: str
    kind: str
    result: str  # digests of blobs
    memory: str
    submitted: tuple[int, ...]
    voters: tuple[int, ...]
    converged: bool
    weak: bool = False  # a bare majority is enough for it

    @property
    def name(self) -> str:
        """Of its content, whether weak or not."""
        return digest_of(self[:-1])


class Certificate(NamedTuple):
    """Enough peers' votes for a value in one view: prevotes lock it, and precommits decide it."""

    round: int
    view: int
    value: Value
    votes: tuple[tuple[int, str], ...]


class Entering(NamedTuple):
    """A peer is ready for a view."""

    attempt: int  # the view of its entry
    commitment: str  # to its share of a seed
    step: int  # the step of PDS at which the last view left it waiting, and for whom
    silent: tuple[int, ...]
    lock: Certificate | None


class Plan(NamedTuple):
    """Who runs PDS in a view, and over which links."""

    entries: tuple[Statement, ...]
    commitments: tuple[str, ...]
    edges: tuple[tuple[int, int], ...]


class Proposal(NamedTuple):
    """A leader's value, with the entries that it follows from or the votes that have locked it."""

    value: Value
    entries: tuple[Statement, ...] = ()
    lock: Certificate | None = None


class Check(NamedTuple):
    """A peer's distance from a proposed result, and a sketch of the direction."""

    subject: str  # a digest of the value and the seed
    distance: float
    sketch: str


class Reader:
    """Checks every type and size in what a network of `n` peers may send."""

    def __init__(self, n: int) -> None:
        self._n, peers = n, ["peer"]
        entry = Entry, str, str, bool, bool, float, float, int
        entries = [(Statement, "peer", int, str, int, entry, str)]
        value = Value, str, str, str, str, str, peers, peers, bool, bool
        self._certificate = certificate = Certificate, int, int, value, [(tuple, "peer", str)]
        self._bodies: dict[str, Any] = {
            LINKS: (Links, peers, int, str),
            UPDATE: entry,
            ENTER: (Entering, int, str, int, peers, {"maybe": certificate}),
            PLAN: (Plan, entries, [str], {"many": (tuple, "peer", "peer")}),
            PROPOSE: (Proposal, value, entries, {"maybe": certificate}),
            CHECK: (Check, str, float, str),
            **dict.fromkeys([SHARE, PREVOTE, PRECOMMIT], str),
        }
        self._messages: dict[str, Any] = {
            SAY: {"many": "statement"},
            DECIDED: certificate,
            STEP: (tuple, int, int, int),
            SYNC: int,
            **dict.fromkeys([HAVE, GET, BLOB], str),
        }

    def message(self, data: bytes) -> tuple[str, Any]:
        """A message's kind and content. Raises `BadMessage` and nothing else."""
        try:
            protocol, kind, content = json.loads(data)
            if protocol != PROTOCOL:
                raise BadMessage("it speaks another version of the protocol")
            return kind, self._read(content, self._messages[kind])
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise BadMessage("its message is malformed") from error

    def certificate(self, stored: Any) -> Certificate | None:
        """From a ledger. Raises `ValueError`."""
        return self._read(stored, {"maybe": self._certificate})  # type: ignore[no-any-return]

    def _read(self, item: Any, form: Any) -> Any:
        if form == "statement" and type(item) is list and len(item) == 6:
            form = Statement, "peer", int, str, int, self._bodies[item[2]], str
        if isinstance(form, dict) and "maybe" in form:
            return None if item is None else self._read(item, form["maybe"])
        if isinstance(form, tuple) and type(item) is list:
            parts = [self._read(*pair) for pair in zip(item, form[1:], strict=True)]
            return tuple(parts) if form[0] is tuple else form[0](*parts)
        if isinstance(form, list | dict) and type(item) is list:
            inner, most = (
                (form[0], self._n) if isinstance(form, list) else (form["many"], self._n**2 + BATCH)
            )
            if len(item) <= most:
                return tuple(self._read(one, inner) for one in item)
        if form == "peer" and type(item) is int and 0 <= item < self._n:
            return item
        if type(item) is form and _is_plain(item):
            return item
        raise ValueError


def _is_plain(item: Any) -> bool:
    if isinstance(item, str):
        return len(item) <= _LONGEST_TEXT and _TEXT.fullmatch(item) is not None
    return bool(0 <= item < (math.inf if isinstance(item, float) else 2**53))


def encode(kind: str, content: Any) -> bytes:
    """The bytes of a message."""
    return json.dumps([PROTOCOL, kind, content], separators=(",", ":")).encode()


def longest_message(n: int, edges: int) -> int:
    """In bytes, that an honest peer can need."""
    return BATCH * (2 * _LONGEST_TEXT + 1000 * n + 12 * edges)
