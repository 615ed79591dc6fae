"""One round's updates as the filter's tests see them: from their median, in units of the spread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_geomedian.checks.types import Floats

NEGLIGIBLE = 0.05  # The direction of a vector shorter than this many spreads is mostly rounding.
Tests = dict[str, Floats]  # By the reason that a test gives, the fraction of each weight it leaves.


@dataclass(frozen=True)
class View:
    """`rows` are the updates, then the global model, then any moving average of that."""

    rows: Floats
    n: int

    @cached_property
    def distances(self) -> Floats:
        """The distance of each update from the median."""
        return np.asarray(np.linalg.norm(self.rows[: self.n], axis=1))

    @cached_property
    def steps(self) -> Floats:
        """The vector from the global model to each update."""
        return np.asarray(self.rows[: self.n] - self.rows[self.n])

    @property
    def progress(self) -> Floats:
        """The way that the global model has lately come. It is zero in the first round."""
        return np.asarray(self.rows[self.n] - self.rows[-1])

    @cached_property
    def similarities(self) -> Floats:
        """The cosine similarity of each pair of updates, as seen from the median."""
        directions = self.rows[: self.n] / np.maximum(self.distances, NEGLIGIBLE)[:, None]
        return directions @ directions.T


def ramp(values: Floats | float, ends: tuple[float, float] | Floats, top: float = 1) -> Floats:
    """Zero up to the first end, and one at the second."""
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, top))


def cosines(vectors: Floats, others: Floats) -> Floats:
    """The cosine between each vector and its partner, or one common vector. Zero gives zero."""
    lengths = np.linalg.norm(vectors, axis=1) * np.linalg.norm(others, axis=-1)
    return np.asarray(np.nan_to_num((vectors * others).sum(axis=1) / lengths).clip(-1, 1))


def product(tests: Tests) -> Floats:
    """The fraction of each weight that all tests together leave."""
    return np.asarray(np.prod(list(tests.values()), axis=0))


def reason_of(tests: Tests, index: int) -> str:
    """Why an update lost weight, with the weightiest cause first."""
    causes = sorted(tests, key=lambda cause: tests[cause][index])
    return " and ".join(cause for cause in causes if tests[cause][index] < 1)
