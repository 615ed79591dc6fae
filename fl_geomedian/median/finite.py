"""Drop the points that hold NaN or infinity as the passes meet them, at no cost to finite data."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats, Indices

Found = TypeVar("Found")


class NonFiniteRows(Exception):
    """Some row holds NaN or infinity. `rest`, if given, lacks the rows that were seen to."""

    def __init__(self, rest: Passes | None = None) -> None:
        self.rest = rest


def on_finite_rows(work: Callable[[Passes], Found], data: Passes) -> tuple[Found, Indices]:
    """Do `work`, again without the non-finite rows if it meets one. Also return the rows used."""
    while True:
        try:
            return work(data), data.index
        except NonFiniteRows as found:
            if data.all_checked:  # so the caller is changing the values meanwhile
                raise
            if found.rest is None:
                data = data.take(data.finite())
                data.all_checked = True
            else:
                data = found.rest


def require_finite(data: Passes, projection: Floats, *, sketched: bool) -> None:
    """Raise `NonFiniteRows` for the rows that a sample or a sketch of them shows to be so."""
    finite = np.asarray(np.isfinite(projection).all(axis=1))
    if not finite.all():
        rest = data.take(finite)
        rest.known_sketch = projection[finite] if sketched else None
        raise NonFiniteRows(rest)
