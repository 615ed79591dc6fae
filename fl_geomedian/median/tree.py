"""A span from the Gram matrix of each point less a near neighbour.

The differences are the edges of a tree. If the path between any two points is not much longer than
their distance, rounding costs each distance only a small share of itself. One Gram matrix then
serves every anchor, however the points cluster and however far some lie.

The first tree comes from a sample of columns. An attacker can mislead that, but the Gram matrix
shows it, and the next tree comes from a sketch of all columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_geomedian.backends.frame import COINCIDENT
from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats, Indices, Mask
from fl_geomedian.median.anchor import central_row, scaled_frame
from fl_geomedian.median.finite import require_finite
from fl_geomedian.median.span import GramSpan, factor, squared_distances
from fl_geomedian.model.weights import majority_radius, middle_indices

_NOISE = 1e-6  # its root bounds the share by which the Gram matrix misplaces an edge
# How much longer than the distance a path may be: in a sample's tree, and in those of sketches.
# Lower would reject more trees, at two passes each; higher would leave more to the corrections.
_SAMPLED_DETOUR, _SKETCHED_DETOUR = 16, 128
_ATTEMPTS = 4  # trees before the anchored path takes over: each costs two passes, and that more


class Tree:
    """The points' edges to their parents, and the paths and distances that follow from them."""

    def __init__(self, order: Indices, parents: Indices, gram: Floats) -> None:
        self.root, self.gram, lengths = int(order[0]), gram, np.sqrt(np.diag(gram))
        steps = list(zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True))
        self.paths = np.zeros_like(gram)  # row i marks the edges between point i and the root
        self.copies = np.arange(len(gram))  # for each point, the first that equals it
        for row, parent in steps:
            self.paths[row] = self.paths[parent]
            if lengths[row]:
                self.paths[row, row] = 1
            else:
                self.copies[row] = self.copies[parent]
        # Edge by edge, since products from the root would cancel the short distances away.
        along, squares = gram @ self.paths.T, np.zeros_like(gram)
        self.path_lengths = np.zeros_like(gram)  # the length of the path between each two points
        for row, parent in steps:
            across = squares[parent] + gram[row, row] + 2 * (along[row, parent] - along[row])
            way = self.path_lengths[parent] + lengths[row]
            across[row] = way[row] = 0
            squares[row] = squares[:, row] = across
            self.path_lengths[row] = self.path_lengths[:, row] = way
        self.distances: Floats = np.sqrt(np.maximum(squares, 0))

    @cached_property
    def edges(self) -> Floats:
        """Each edge's coordinates."""
        return factor(self.gram)

    def sound(self, weights: Floats, detour: float, resolution: float) -> bool:
        """Whether the root is central, and no path that matters is over `detour` times too long."""
        radii = _majority_radii(self.distances, weights)
        negligible = 0.01 * resolution * radii[:, None]
        short = self.path_lengths <= np.maximum(detour * self.distances, negligible)
        return bool(short.all() and radii[self.root] <= detour * radii.min())


@dataclass(frozen=True, kw_only=True)
class TreeSpan(GramSpan):
    """A span that moves to another anchor without a pass."""

    tree: Tree
    resolution: float  # see `Route`

    def seen_from(self, anchor: int, weights: Floats) -> GramSpan:
        return _span(self.frame.data, weights, self.tree, anchor, self.resolution)

    def error_bounds(self) -> Floats:
        ways = np.ldexp(self.tree.path_lengths[self.frame.anchor], -self.frame.unit - 1)
        return np.asarray(np.sqrt(self.noise) * ways)

    def coincident(self, norms: Floats, weights: Floats) -> Mask:
        distances = norms / self.frame.closeness
        return distances <= max(self.resolution * majority_radius(distances, weights), COINCIDENT)


def tree_span(data: Passes, weights: Floats, resolution: float) -> GramSpan | None:
    """The span, or None if no sound tree was found. Raises `NonFiniteRows`."""
    known, entropy = data.known_sketch, b""
    projection, sketched = (data.sample(width=32), False) if known is None else (known, True)
    for attempt in range(_ATTEMPTS):
        if attempt:
            projection, sketched = data.fast.sketch(entropy), True
        require_finite(data, projection, sketched=sketched)
        order, parents = _grow(_guessed_distances(projection, weights), weights)
        gram = data.fast.difference_gram(parents)
        if np.isfinite(gram).all():
            tree = Tree(order, parents, gram)
            if tree.sound(weights, _SKETCHED_DETOUR if sketched else _SAMPLED_DETOUR, resolution):
                centre = int(np.argmin(_reaches(tree.distances, weights)))
                return _span(data, weights, tree, centre, resolution)
        entropy = gram.tobytes() + projection.tobytes()
    return None


def _guessed_distances(projection: Floats, weights: Floats) -> Floats:
    if projection.shape[1] < 16:  # a sketch, whose smallest differences count
        return np.asarray(np.sqrt(sum((column[:, None] - column) ** 2 for column in projection.T)))
    return np.sqrt(squared_distances(projection - projection[central_row(projection, weights)]))


def _grow(distances: Floats, weights: Floats) -> tuple[Indices, Indices]:
    """A shallow tree that is nearly a minimum spanning one: its points in order, and their parents.

    Points join in the order of Prim's method, each to the earliest that is nearly its nearest.
    """
    n = len(distances)
    order = [int(np.argmin(_reaches(distances, weights)))]
    gaps, joined, nearest = np.full(n, np.inf), np.zeros(n), np.zeros(n)
    for _ in range(n - 1):
        joined[order[-1]] = np.inf
        np.minimum(gaps, distances[order[-1]], out=gaps)
        order.append(row := int((gaps + joined).argmin()))
        nearest[row] = gaps[row]
    rows = np.array(order)
    return rows, rows[(distances[:, rows] <= 3 * nearest[:, None]).argmax(axis=1)]


def _majority_radii(distances: Floats, weights: Floats) -> Floats:
    voters = np.flatnonzero(weights)
    if weights[voters].min() == weights.max():
        return np.sort(distances[:, voters], axis=1)[:, len(voters) // 2]
    return np.asarray(distances[middle_indices(distances, weights)[1], np.arange(len(weights))])


def _reaches(distances: Floats, weights: Floats) -> Floats:
    """How far each point with a weight is from the majority."""
    return np.where(weights > 0, _majority_radii(distances, weights), np.inf)


def _span(data: Passes, weights: Floats, tree: Tree, anchor: int, resolution: float) -> GramSpan:
    # The paths' common edges cancel exactly before any coordinate is touched.
    halves = 0.5 * ((tree.paths - tree.paths[anchor]) @ tree.edges)[tree.copies]
    frame = scaled_frame(data, weights, anchor, np.log2(np.linalg.norm(halves, axis=1)))
    return TreeSpan(frame, np.ldexp(halves, -frame.unit), _NOISE, tree=tree, resolution=resolution)
