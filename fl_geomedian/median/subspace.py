"""The median of many long float32 vectors, by exact searches in a growing subspace.

A pass forms a position and three directions as combinations of the points: the gradient, and its
parts from distant points and from the very nearest. With each point's distance and projections, the
objective is known exactly along all directions so far, kinks included. Its minimum there is the
next position. Nothing as long as a vector is kept but the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.median.anchor import SAME, central_row, require_finite
from fl_geomedian.median.descent import descend
from fl_geomedian.median.solution import Solution
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import majority_radius, shares_by_distance

_GRADIENT = 1  # its place among the directions
_STARTS = 3
_REMEMBERED = 6  # passes whose directions are searched
_PATIENCE = 8  # passes without a better residual


class _Seen(NamedTuple):
    """One pass."""

    directions: Floats  # (3, n), as coefficients of the points
    along: Floats  # (n, 3), from that pass's position
    lengths: Floats
    distances: Floats


class _FarStart(Exception):
    """The first position proved far from the majority. Holds the distances measured last."""


def by_subspaces(
    vectors: Vectors, weights: Floats, tol: float, max_iterations: int
) -> Solution | None:
    """The median, or None if the points lie on a line or rounding stalls the search."""
    from fl_geomedian.updates.sketch import sketch

    glimpse = vectors.sketch
    entropy = vectors.take(np.arange(0, vectors.n, vectors.n // 16 + 1)).sample()
    for _ in range(_STARTS):
        if glimpse is None:
            glimpse = sketch(vectors, entropy.tobytes())
            require_finite(vectors, glimpse, sketched=True)
        anchor = central_row(glimpse, weights)
        guesses = np.linalg.norm(glimpse - glimpse[anchor], axis=1)
        spread = majority_radius(guesses, weights)
        guesses[guesses < 4 * spread] = spread  # finer differences are the sketch's noise
        try:
            return _search(vectors, weights, anchor, guesses, tol, max_iterations)
        except _FarStart as fault:
            glimpse, entropy = None, fault.args[0]
    return None


def _search(
    vectors: Vectors, weights: Floats, anchor: int, expected: Floats, tol: float, limit: int
) -> Solution | None:
    """Start on the point `anchor`, with a guess at the distances from it."""
    from fl_geomedian.updates.probe import probe

    position, visited = np.eye(1, vectors.n, anchor)[0], set()
    history: list[_Seen] = []
    best, first_spread = None, 0.0
    for iteration in range(limit + 1):
        pulls = _pulls(expected, weights)
        point, distances, along, lengths = probe(vectors, anchor, position, pulls)
        seen = _Seen(pulls - np.outer(pulls.sum(axis=1), position), along, lengths, distances)
        found = _certified(point, seen, pulls[_GRADIENT], weights, iteration)
        if found.residual <= tol:
            return None if _on_a_line(seen, weights) else found
        if best is None or found.residual < best.residual:
            best = found
        elif iteration > best.iterations + _PATIENCE:
            return None
        # Projections that were measured from afar are too coarse for the points now close by.
        history = [old for old in history if old.distances[anchor] < 1e6 * distances[anchor]]
        history = [seen, *history[: _REMEMBERED - 1]]
        basis, coordinates = _basis(history, position)
        move, expected = _minimum(coordinates, distances, weights)
        reach, spread = np.linalg.norm(move), majority_radius(expected, weights)
        first_spread = first_spread or majority_radius(distances, weights)
        if spread < 0.01 * first_spread:
            raise _FarStart(distances)
        position = position + move @ basis
        if abs(position) @ expected > 100 * spread:
            # The step left a tight group, and stretched its differences and their rounding.
            group, history = distances < 0.01 * reach, []
            position[group] = 0
            position[anchor] += 1 - position.sum()
        anchor = int(np.argmin(np.where(weights > 0, expected, np.inf)))
        if expected[anchor] <= max(SAME * spread, 1e-7 * reach) and anchor not in visited:
            visited.add(anchor)  # the median may be this very point
            position = np.eye(1, vectors.n, anchor)[0]
            expected[expected <= 2e-7 * reach] = 0
    return best and replace(best, iterations=limit)


def _pulls(distances: Floats, weights: Floats) -> Floats:
    """Weight over distance: for the distant points, for all, and for the very nearest."""
    spread = majority_radius(distances, weights)
    apart = (distances > SAME * spread) & (weights > 0)
    pulls, distant = np.where(apart, weights / distances, 0), distances >= 0.3 * spread
    nearest = ~distant & (distances < 8 * distances.min(where=apart, initial=np.inf))
    return np.array([pulls * distant, pulls, pulls * nearest])


def _certified(
    point: list[Array], seen: _Seen, pulls: Floats, weights: Floats, iteration: int
) -> Solution:
    distances = seen.distances
    here = distances <= SAME * majority_radius(distances, weights)
    # The gradient was formed from expected distances. Their errors can add this much to its norm.
    doubt = abs(pulls * distances - weights * ~here).sum()
    residual = max(float(seen.lengths[_GRADIENT] + doubt - weights[here].sum()), 0.0)
    coefficients = shares_by_distance(weights, distances * ~here)
    return Solution(point, coefficients, distances, residual, iteration)


def _on_a_line(seen: _Seen, weights: Floats) -> bool:
    aligned = abs(seen.along) >= (1 - 1e-10) * np.outer(seen.distances, seen.lengths)
    return bool((aligned[weights > 0].all(axis=0) & (seen.lengths > 0)).any())


def _basis(history: list[_Seen], position: Floats) -> tuple[Floats, Floats]:
    """Orthonormal directions as coefficients, and the points' coordinates from the position."""
    basis, coordinates = np.zeros((0, len(position))), np.zeros((len(position), 0))
    for age, seen in enumerate(history):
        measured = seen.along - position @ seen.along if age else seen.along
        for direction, along, length in zip(seen.directions, measured.T, seen.lengths, strict=True):
            for _ in range(2):
                overlap = basis @ along
                direction, along = direction - overlap @ basis, along - coordinates @ overlap
            if (square := direction @ along) > 1e-8 * length**2 > 0:
                basis = np.vstack([basis, direction / np.sqrt(square)])
                coordinates = np.column_stack([coordinates, along / np.sqrt(square)])
    return basis, coordinates


def _minimum(coordinates: Floats, distances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The best position in a subspace, and the distances from it.

    Only the length of a point's part across the subspace matters. Half its weight goes to either
    side on one more axis, which leaves a small median whose last coordinate is zero.
    """
    inside = np.linalg.norm(coordinates, axis=1)
    across = np.sqrt(np.maximum((distances - inside) * (distances + inside), 0))[:, None]
    mirrored = np.block([[coordinates, across], [coordinates, -across]])
    at, _ = descend(Vectors.of(mirrored), np.tile(0.5 * weights, 2), 1e-9, 100)
    return at.frame.point_at(at.offset)[0][:-1], at.frame.lengths(at.norms)[: len(weights)]
