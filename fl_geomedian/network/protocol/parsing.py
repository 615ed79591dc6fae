"""Parse untrusted bytes into the types of `messages.py`, and check every size and range."""

import json
import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from fl_geomedian.network.protocol import messages as m

# A reader converts one JSON value, and raises ValueError, TypeError or KeyError if it is invalid.
Read = Callable[[Any], Any]
# One message between neighbours carries at most this many signed messages.
BATCH = 16


def longest_message(n: int) -> int:
    """Return an upper bound, in bytes, on any valid message after it is encoded again.

    Forwarding an accepted message can therefore never exceed a neighbour's size limit.
    """
    return BATCH * (23_000 + 800 * n + 12 * n * n)


class Parser:
    """A parser of the messages in a network of `n` peers."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._bodies = {topic: self._reader(annotation) for topic, annotation in m.BODIES.items()}
        self._contents = {kind: self._reader(annotation) for kind, annotation in m.CONTENTS.items()}

    def message(self, data: bytes) -> tuple[str, Any]:
        """Return a message's kind and content. Invalid input raises only `BadMessage`."""
        try:
            protocol, kind, content = json.loads(data)
            if protocol != m.PROTOCOL:
                raise m.BadMessage("it uses another version of the protocol")
            return kind, self._contents[kind](content)
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise m.BadMessage("its message is malformed") from error

    def certificate(self, stored: Any) -> m.QuorumCertificate | None:
        """Parse a quorum certificate that was stored in a ledger."""
        return None if stored is None else self._contents[m.DECIDED](stored)

    def _reader(self, annotation: Any) -> Read:
        """Build the reader for a type annotation."""
        annotation, rule = (
            get_args(annotation) if get_origin(annotation) is Annotated else (annotation, "")
        )
        parts = get_args(annotation)
        if annotation is m.SignedMessage:
            return self._signed_message
        if hasattr(annotation, "_fields"):
            hints = get_type_hints(annotation, include_extras=True).values()
            return _record(annotation._make, [self._reader(hint) for hint in hints])
        if type(None) in parts:
            present = self._reader(parts[0])
            return lambda item: None if item is None else present(item)
        if ... in parts:
            return self._sequence(self._reader(parts[0]), rule)
        if parts:
            return _record(tuple, [self._reader(part) for part in parts])
        if annotation is str:
            pattern = re.compile(rule)
            return lambda item: _require(item, pattern.fullmatch(item))
        limit: float = 2**53
        if rule == "peer":
            limit = self._n
        elif annotation is float:
            limit = math.inf
        return lambda item: _require(item, type(item) is annotation and 0 <= item < limit)

    def _sequence(self, read: Read, rule: str) -> Read:
        max_items = {"batch": BATCH, "pairs": self._n**2}.get(rule, self._n)

        def sequence(item: Any) -> tuple[Any, ...]:
            _require(item, type(item) is list and len(item) <= max_items)
            # The topic is checked before parsing, or signed messages could nest without limit.
            if rule == m.UPDATE:
                _require(item, all(type(entry) is list and entry[2:3] == [rule] for entry in item))
            items = tuple(map(read, item))
            if rule in ("ascending", m.UPDATE):
                order = items if rule == "ascending" else [entry.signer for entry in items]
                _require(item, all(a < b for a, b in pairwise(order)))
            return items

        return sequence

    def _signed_message(self, item: Any) -> m.SignedMessage:
        signer, round_number, topic, view, body, signature = _require(item, type(item) is list)
        in_range = all(
            type(count) is int and 0 <= count < 2**53 for count in (signer, round_number, view)
        )
        _require(item, in_range and signer < self._n and _SIGNATURE.fullmatch(signature))
        return m.SignedMessage(
            signer, round_number, topic, view, self._bodies[topic](body), signature
        )


_SIGNATURE = re.compile(get_args(m.Signature)[1])


def _record(make: Callable[[Any], Any], readers: list[Read]) -> Read:
    def record(item: Any) -> Any:
        pairs = zip(readers, _require(item, type(item) is list), strict=True)
        return make([read(part) for read, part in pairs])

    return record


def _require(item: Any, holds: object) -> Any:
    if not holds:
        raise ValueError
    return item
