"""All that the solver may ask of the data. A back end implements `Passes` and `Frame`."""

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple, Protocol

from fl_geomedian.backends.frame import Frame
from fl_geomedian.checks.types import Floats, Indices, Mask


class Path(Enum):
    """A way to the median. See docs/solver.md."""

    TREE = "tree"
    ANCHORED = "anchored"
    DIRECT = "direct"


class Route(NamedTuple):
    """How to reach a residual on some data."""

    paths: tuple[Path, ...]  # each takes over where the one before falls short
    coarse: bool = False  # the anchored path may start with a Gram matrix of seven digits
    resolution: float = 0.0  # points within this many spreads of a position count as lying on it
    sketch: bool = False  # the filter may use a count sketch in place of a Gram matrix


class Passes(ABC):
    """n points of d numbers, wherever they are kept."""

    n: int
    d: int
    index: Indices  # each point's number among those first given
    squares_fit = False  # no difference's square can overflow or vanish, so none needs a scale

    # The solver's own notes, for when it starts again without the non-finite points.
    all_checked = False  # every value was read and is finite; a sample had hidden that some weren't
    known_sketch: Floats | None = None

    @abstractmethod
    def route(self, tol: float, *, embedding: bool = False) -> Route:
        """The paths to a residual of `tol`, or with `embedding` to coordinates that allow it."""

    @abstractmethod
    def take(self, rows: Indices | Mask) -> "Passes":
        """Some of the points, without a copy."""

    @abstractmethod
    def over(self, matrix: Floats) -> "Passes":
        """Passes over the rows of a matrix that the solver made, such as coordinates."""

    @abstractmethod
    def sample(self, width: int = 128) -> Floats:
        """Copy a few runs of `width` columns, or all columns if they are no more than that."""

    @abstractmethod
    def finite(self) -> Mask:
        """Mark the points whose values are all finite."""

    @abstractmethod
    def frame(self, anchor: int, exponents: Indices | None) -> Frame:
        """The points less the one at `anchor`, each over a power of two, at no pass."""

    @property
    def fast(self) -> "FastPasses":
        """Needed only by a back end whose routes name the tree or allow a sketch."""
        raise NotImplementedError(f"{type(self).__name__} has no passes for the fast paths")


class FastPasses(Protocol):
    """Passes that need no frame, for data whose squares fit."""

    def sketch(self, entropy: bytes) -> Floats:
        """Project each point onto four random directions: finite if and only if the point is."""

    def count_sketch(self, entropy: bytes) -> Floats:
        """The same with some hundred numbers, whose distances are nearly the points' own."""

    def difference_gram(self, parents: Indices) -> Floats:
        """The Gram matrix of each point less its parent, to 5e-4. NaN marks a non-finite one."""
