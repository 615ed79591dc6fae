"""Drop the points that hold NaN or infinity as the passes meet them, at no cost to finite data."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats, Indices

Result = TypeVar("Result")


class NonFiniteRows(Exception):
    """Some row holds NaN or infinity. `rest`, if given, is the data without those detected."""

    def __init__(self, rest: Passes | None = None) -> None:
        self.rest = rest


def on_finite_rows(work: Callable[[Passes], Result], data: Passes) -> tuple[Result, Indices]:
    """Call `work`, and call it again without the non-finite rows if it meets any.

    Parameters
    ----------
    work
        A function of the data that raises `NonFiniteRows` when it meets NaN or infinity.
    data
        The points.

    Returns
    -------
    The result of `work`, and the original indices of the rows that it was given.
    """
    while True:
        try:
            return work(data), data.index
        except NonFiniteRows as error:
            # All values were finite before, so the caller is changing them during the call.
            if data.all_checked:
                raise
            if error.rest is None:
                data = data.take(data.finite())
                data.all_checked = True
            else:
                data = error.rest


def require_finite(data: Passes, projection: Floats, *, sketched: bool) -> None:
    """Raise `NonFiniteRows` if a sample or sketch of the rows holds NaN or infinity."""
    finite = np.asarray(np.isfinite(projection).all(axis=1))
    if not finite.all():
        rest = data.take(finite)
        rest.known_sketch = projection[finite] if sketched else None
        raise NonFiniteRows(rest)
