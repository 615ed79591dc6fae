"""The scalars that "pds" peers flood, as the bodies of notes."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.network.update import Update
from fl_geomedian.network.wire import LONGEST_BODY
from fl_geomedian.peers.control import REPORT

MOST_COUNTER_BYTES = LONGEST_BODY // 2 - 192
_UNKNOWN = [1e100] * REPORT


class Entrant(NamedTuple):
    """What a peer says of itself before the first exchange."""

    vote: float  # zero if its vector is not finite
    reach: float
    peak: float
    counters: Array  # its integer entries, packed


def introduce(vector: Floats, update: Update) -> Entrant:
    """This peer's entry."""
    counters, peak = update.pack(update.counters), float(abs(vector).max(initial=0))
    if not math.isfinite(peak):
        return Entrant(0.0, 0.0, 0.0, counters)
    reach = min(peak * float(np.linalg.norm(vector / (peak or 1))), 1e308)
    return Entrant(1.0, reach, peak, counters)


def write_numbers(numbers: Iterable[float]) -> str:
    """Exactly, as text."""
    return " ".join(repr(float(number)) for number in numbers)


def write_entrant(entrant: Entrant) -> str:
    """As a note's body."""
    return f"{write_numbers(entrant[:3])}:{entrant.counters.tobytes().hex()}"


def read_entrant(body: str, counter_bytes: int) -> Entrant | None:
    """Another peer's entry, or None if it makes no sense."""
    numbers, _, counters = body.partition(":")
    try:
        vote, reach, peak = _read_numbers(numbers, 3)
        packed = np.frombuffer(bytes.fromhex(counters), np.uint8)
    except ValueError:
        return None
    return Entrant(float(vote > 0), reach, peak, packed) if len(packed) == counter_bytes else None


def read_report(body: str | None) -> list[float]:
    """A stage's report. One that is missing or makes no sense counts as far from done."""
    try:
        return [min(number, 1e100) for number in _read_numbers(body or "", REPORT)]
    except ValueError:
        return _UNKNOWN


def _read_numbers(text: str, count: int) -> list[float]:
    numbers = [float(word) for word in text.split()]
    if len(numbers) != count or not all(0 <= number < math.inf for number in numbers):
        raise ValueError
    return numbers
