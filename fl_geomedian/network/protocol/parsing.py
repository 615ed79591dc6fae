"""The door: bytes become the types of `messages.py`, with every size and range checked."""

import json
import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from fl_geomedian.network.protocol import messages as m

Read = Callable[[Any], Any]  # raises ValueError, TypeError or KeyError
BATCH = 16  # statements in a message


def longest_message(n: int) -> int:
    """In bytes, for any message that parses, once it is encoded anew.

    So nothing that a peer has accepted can make its own messages too long for its neighbours.
    """
    return BATCH * (23_000 + 800 * n + 12 * n * n)


class Parser:
    """For a network of `n` peers."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._bodies = {topic: self._reader(form) for topic, form in m.BODIES.items()}
        self._contents = {kind: self._reader(form) for kind, form in m.CONTENTS.items()}

    def message(self, data: bytes) -> tuple[str, Any]:
        """A message's kind and content. Raises `BadMessage` and nothing else."""
        try:
            protocol, kind, content = json.loads(data)
            if protocol != m.PROTOCOL:
                raise m.BadMessage("it speaks another version of the protocol")
            return kind, self._contents[kind](content)
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise m.BadMessage("its message is malformed") from error

    def certificate(self, stored: Any) -> m.QuorumCertificate | None:
        """From a ledger."""
        return None if stored is None else self._contents[m.DECIDED](stored)

    def _reader(self, form: Any) -> Read:
        form, rule = get_args(form) if get_origin(form) is Annotated else (form, "")
        parts = get_args(form)
        if form is m.Statement:
            return self._statement
        if hasattr(form, "_fields"):
            hints = get_type_hints(form, include_extras=True).values()
            return _record(form._make, [self._reader(hint) for hint in hints])
        if type(None) in parts:
            present = self._reader(parts[0])
            return lambda item: None if item is None else present(item)
        if ... in parts:
            return self._sequence(self._reader(parts[0]), rule)
        if parts:
            return _record(tuple, [self._reader(part) for part in parts])
        if form is str:
            pattern = re.compile(rule)
            return lambda item: _require(item, pattern.fullmatch(item))
        end = self._n if rule == "peer" else math.inf if form is float else 2**53
        return lambda item: _require(item, type(item) is form and 0 <= item < end)

    def _sequence(self, read: Read, rule: str) -> Read:
        most = {"batch": BATCH, "pairs": self._n**2}.get(rule, self._n)

        def sequence(item: Any) -> tuple[Any, ...]:
            _require(item, type(item) is list and len(item) <= most)
            if rule == m.UPDATE:  # first, or statements could nest without end
                _require(item, all(type(one) is list and one[2:3] == [rule] for one in item))
            items = tuple(map(read, item))
            if rule in ("ascending", m.UPDATE):
                order = items if rule == "ascending" else [one.signer for one in items]
                _require(item, all(a < b for a, b in pairwise(order)))
            return items

        return sequence

    def _statement(self, item: Any) -> m.Statement:
        signer, number, topic, view, body, signature = _require(item, type(item) is list)
        counts = all(type(count) is int and 0 <= count < 2**53 for count in (signer, number, view))
        _require(item, counts and signer < self._n and _SIGNATURE.fullmatch(signature))
        return m.Statement(signer, number, topic, view, self._bodies[topic](body), signature)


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
