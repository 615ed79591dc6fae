"""The operations that the solver needs on the data. A back end implements `Passes` and `Frame`."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple, Protocol

from fl_geomedian.backends.frame import Frame
from fl_geomedian.checks.types import Floats, Indices, Mask


class Path(Enum):
    """An algorithm that finds the median. docs/solver.md describes each one."""

    TREE = "tree"
    ANCHORED = "anchored"
    DIRECT = "direct"


class Route(NamedTuple):
    """The algorithms and the precision with which to reach a residual on some data."""

    paths: tuple[Path, ...]  # Each path takes over if the one before it falls short.
    coarse: bool = False  # The anchored path may start with a Gram matrix of seven digits.
    resolution: float = 0.0  # Points within this many spreads of a position count as lying on it.
    sketch: bool = False  # The filter may use a count sketch in place of a Gram matrix.


class Passes(ABC):
    """The operations on n points of d numbers each, wherever the points are stored."""

    n: int
    d: int
    index: Indices  # This holds each point's index in the caller's original input.
    # If set, no squared difference can overflow or underflow, so rows need no scales.
    squares_fit = False

    # The solver sets the next two when it starts again without the non-finite points.
    all_checked = False  # Every value has been read and is finite.
    known_sketch: Floats | None = None

    @abstractmethod
    def route(self, tol: float, *, embedding: bool = False) -> Route:
        """Return the paths to a median, or with `embedding` to coordinates, of residual `tol`."""

    @abstractmethod
    def take(self, rows: Indices | Mask) -> "Passes":
        """Select some of the points, without a copy."""

    @abstractmethod
    def over(self, matrix: Floats) -> "Passes":
        """Return passes over the rows of a matrix that the solver made, such as coordinates."""

    @abstractmethod
    def sample(self, width: int = 128) -> Floats:
        """Copy a few runs of `width` columns, or all columns if they are no more than that."""

    @abstractmethod
    def finite(self) -> Mask:
        """Mark the points whose values are all finite."""

    @abstractmethod
    def frame(self, anchor: int, exponents: Indices | None) -> Frame:
        """Return the points minus the anchor, each divided by a power of two. No data is read."""

    @property
    def fast(self) -> "FastPasses":
        """The extra passes, which are needed only if a route names the tree or allows a sketch."""
        raise NotImplementedError(f"{type(self).__name__} has no passes for the fast paths")


class FastPasses(Protocol):
    """Passes that need no frame, for data whose squares fit."""

    def sketch(self, entropy: bytes) -> Floats:
        """Project each point onto four random directions. Only finite points stay finite."""

    def count_sketch(self, entropy: bytes) -> Floats:
        """Reduce each point to a few hundred numbers that nearly keep all distances."""

    def difference_gram(self, parents: Indices) -> Floats:
        """Return the Gram matrix of each point minus its parent, to a relative error of 5e-4.

        NaN marks a difference that is not finite.
        """
