"""Build a span from the Gram matrix of each point minus a near neighbour.

The differences are the edges of a tree. If the path between any two points is not much longer than
their distance, rounding costs each distance only a small relative error. One Gram matrix then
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

_NOISE = 1e-6  # The square root of this bounds the relative error of an edge in the Gram matrix.
# A path may be this many times as long as the distance between its ends, in a tree from a sample
# and in one from a sketch. Lower limits would reject more trees, at two passes each. Higher limits
# would leave more work to the corrections.
_SAMPLED_DETOUR, _SKETCHED_DETOUR = 16, 128
# This many trees are tried, at two passes each, before the slower anchored path takes over.
_ATTEMPTS = 4


class Tree:
    """The points' edges to their parents, and the paths and distances that follow from them."""

    def __init__(self, order: Indices, parents: Indices, gram: Floats) -> None:
        self.root, self.gram, lengths = int(order[0]), gram, np.sqrt(np.diag(gram))
        steps = list(zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True))
        self.paths = np.zeros_like(gram)  # Row i marks the edges between point i and the root.
        self.copies = np.arange(len(gram))  # Each point maps to the first point that equals it.
        for row, parent in steps:
            self.paths[row] = self.paths[parent]
            if lengths[row]:
                self.paths[row, row] = 1
            else:
                self.copies[row] = self.copies[parent]
        # Distances are built edge by edge, since products from the root would lose the short ones
        # to cancellation.
        along, squares = gram @ self.paths.T, np.zeros_like(gram)
        self.path_lengths = np.zeros_like(gram)  # This holds the path length for each pair.
        for row, parent in steps:
            across = squares[parent] + gram[row, row] + 2 * (along[row, parent] - along[row])
            path_length = self.path_lengths[parent] + lengths[row]
            across[row] = path_length[row] = 0
            squares[row] = squares[:, row] = across
            self.path_lengths[row] = self.path_lengths[:, row] = path_length
        self.distances: Floats = np.sqrt(np.maximum(squares, 0))

    @cached_property
    def edges(self) -> Floats:
        """The coordinates of each edge."""
        return factor(self.gram)

    def is_accurate(self, weights: Floats, detour: float, resolution: float) -> bool:
        """Tell whether the root is central and no path is over `detour` times too long."""
        radii = _majority_radii(self.distances, weights)
        negligible = 0.01 * resolution * radii[:, None]
        short = self.path_lengths <= np.maximum(detour * self.distances, negligible)
        return bool(short.all() and radii[self.root] <= detour * radii.min())


@dataclass(frozen=True, kw_only=True)
class TreeSpan(GramSpan):
    """A span that moves to another anchor without a pass."""

    tree: Tree
    resolution: float  # See `Route.resolution`.

    def seen_from(self, anchor: int, weights: Floats) -> GramSpan:
        return _span(self.frame.data, weights, self.tree, anchor, self.resolution)

    def error_bounds(self) -> Floats:
        path_lengths = np.ldexp(self.tree.path_lengths[self.frame.anchor], -self.frame.unit - 1)
        return np.asarray(np.sqrt(self.noise) * path_lengths)

    def coincident(self, norms: Floats, weights: Floats) -> Mask:
        distances = norms / self.frame.closeness
        return distances <= max(self.resolution * majority_radius(distances, weights), COINCIDENT)


def tree_span(data: Passes, weights: Floats, resolution: float) -> GramSpan | None:
    """Return the span, or None if no accurate tree was found. Raises `NonFiniteRows`."""
    entropy = b""
    sketched = data.known_sketch is not None
    projection = data.sample(width=32) if data.known_sketch is None else data.known_sketch
    for attempt in range(_ATTEMPTS):
        if attempt:
            projection, sketched = data.fast.sketch(entropy), True
        require_finite(data, projection, sketched=sketched)
        order, parents = _grow(_guessed_distances(projection, weights), weights)
        gram = data.fast.difference_gram(parents)
        if np.isfinite(gram).all():
            tree = Tree(order, parents, gram)
            if tree.is_accurate(
                weights, _SKETCHED_DETOUR if sketched else _SAMPLED_DETOUR, resolution
            ):
                centre = int(np.argmin(_reaches(tree.distances, weights)))
                return _span(data, weights, tree, centre, resolution)
        entropy = gram.tobytes() + projection.tobytes()
    return None


def _guessed_distances(projection: Floats, weights: Floats) -> Floats:
    """Return the pairwise distances in a sample of columns, or in a sketch."""
    # This is a sketch. Its smallest differences matter, so they are taken directly.
    if projection.shape[1] < 16:
        return np.asarray(np.sqrt(sum((column[:, None] - column) ** 2 for column in projection.T)))
    return np.sqrt(squared_distances(projection - projection[central_row(projection, weights)]))


def _grow(distances: Floats, weights: Floats) -> tuple[Indices, Indices]:
    """Build a shallow tree that is close to a minimum spanning tree.

    Points join in the order of Prim's algorithm. Each is attached to the earliest point that is at
    most three times as far as its nearest. The result is that order, and each point's parent.
    """
    n = len(distances)
    order = [int(np.argmin(_reaches(distances, weights)))]
    gaps, joined, nearest = np.full(n, np.inf), np.zeros(n), np.zeros(n)
    for _ in range(n - 1):
        joined[order[-1]] = np.inf
        np.minimum(gaps, distances[order[-1]], out=gaps)
        row = int((gaps + joined).argmin())
        order.append(row)
        nearest[row] = gaps[row]
    rows = np.array(order)
    near_enough = distances[:, rows] <= 3 * nearest[:, None]
    return rows, rows[near_enough.argmax(axis=1)]


def _majority_radii(distances: Floats, weights: Floats) -> Floats:
    """Return for each point the smallest radius that holds more than half the weight."""
    weighted = np.flatnonzero(weights)
    if weights[weighted].min() == weights.max():
        return np.sort(distances[:, weighted], axis=1)[:, len(weighted) // 2]
    return np.asarray(distances[middle_indices(distances, weights)[1], np.arange(len(weights))])


def _reaches(distances: Floats, weights: Floats) -> Floats:
    """Return the majority radii, with infinity for the points that have no weight."""
    return np.where(weights > 0, _majority_radii(distances, weights), np.inf)


def _span(data: Passes, weights: Floats, tree: Tree, anchor: int, resolution: float) -> GramSpan:
    """Return the tree's points as a span that is measured from `anchor`."""
    # The paths' common edges cancel exactly before any coordinate is touched.
    halves = 0.5 * ((tree.paths - tree.paths[anchor]) @ tree.edges)[tree.copies]
    frame = scaled_frame(data, weights, anchor, np.log2(np.linalg.norm(halves, axis=1)))
    return TreeSpan(frame, np.ldexp(halves, -frame.unit), _NOISE, tree=tree, resolution=resolution)
