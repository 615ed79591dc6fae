"""The median of many long vectors, by exact searches in a growing subspace.

A pass forms a position and three directions as combinations of the points: the gradient, and its
parts from distant points and from the very nearest. With each point's distance and projections, the
objective is known exactly along all directions so far, kinks included. Its minimum there is the
next position. Nothing as long as a vector is kept but the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.median.anchor import central_row
from fl_geomedian.median.descent import direct_median
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.finite import require_finite
from fl_geomedian.model.weights import majority_radius, shares_by_distance

_GRADIENT = 1  # its place among the directions
_STARTS = 3  # before the next path takes over: each costs a sketch and a pass or two
_REMEMBERED = 6  # passes whose directions are searched: more save passes, but slow each search
MOST_AXES = 3 * _REMEMBERED + 1  # of the small problem in a search
_PATIENCE = 8  # passes without a better residual: fewer would give up on searches that end well


class _Measured(NamedTuple):
    """One pass."""

    directions: Floats  # (3, n), as coefficients of the points
    along: Floats  # (n, 3), from that pass's position
    lengths: Floats
    distances: Floats


class _FarStart(Exception):
    """The first position proved far from the majority. Holds the distances measured last."""


def by_subspaces(data: Passes, weights: Floats, tol: float, max_iterations: int) -> Estimate | None:
    """The median, or None if the points lie on a line or rounding stalls the search."""
    sketch = data.known_sketch
    entropy = data.take(np.arange(0, data.n, data.n // 16 + 1)).sample()
    for _ in range(_STARTS):
        if sketch is None:
            sketch = data.fast.sketch(entropy.tobytes())
            require_finite(data, sketch, sketched=True)
        anchor = central_row(sketch, weights)
        guesses = np.linalg.norm(sketch - sketch[anchor], axis=1)
        spread = majority_radius(guesses, weights)
        guesses[guesses < 4 * spread] = spread  # finer differences are the sketch's noise
        try:
            return _search(data, weights, anchor, guesses, tol, max_iterations)
        except _FarStart as fault:
            sketch, entropy = None, fault.args[0]
    return None


def _search(
    data: Passes, weights: Floats, anchor: int, expected: Floats, tol: float, limit: int
) -> Estimate | None:
    """Start on the point `anchor`, with a guess at the distances from it."""
    position, visited = np.eye(1, data.n, anchor)[0], set()
    history: list[_Measured] = []
    best, first_spread, resolution = None, 0.0, data.route(tol).resolution
    for iteration in range(limit + 1):
        pulls = _pulls(expected, weights, resolution)
        point, distances, along, lengths = data.fast.probe(anchor, position, pulls)
        measured = _Measured(
            pulls - np.outer(pulls.sum(axis=1), position), along, lengths, distances
        )
        found = _certified(point, measured, pulls[_GRADIENT], weights, resolution, iteration)
        if found.residual <= tol:
            return None if _on_a_line(measured, weights) else found
        if best is None or found.residual < best.residual:
            best = found
        elif iteration > best.iterations + _PATIENCE:
            return None
        # Projections that were measured from afar are too coarse for the points now close by.
        history = [old for old in history if old.distances[anchor] < 1e6 * distances[anchor]]
        history = [measured, *history[: _REMEMBERED - 1]]
        basis, coordinates = _basis(history, position)
        move, expected = _minimum(data, coordinates, distances, weights)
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
        if expected[anchor] <= max(resolution * spread, 1e-7 * reach) and anchor not in visited:
            visited.add(anchor)  # the median may be this very point
            position = np.eye(1, data.n, anchor)[0]
            expected[expected <= 2e-7 * reach] = 0
    return best and replace(best, iterations=limit)


def _pulls(distances: Floats, weights: Floats, resolution: float) -> Floats:
    """Weight over distance: for the distant points, for all, and for the very nearest."""
    spread = majority_radius(distances, weights)
    apart = (distances > resolution * spread) & (weights > 0)
    pulls, distant = np.where(apart, weights / distances, 0), distances >= 0.3 * spread
    nearest = ~distant & (distances < 8 * distances.min(where=apart, initial=np.inf))
    return np.array([pulls * distant, pulls, pulls * nearest])


def _certified(
    point: list[Array],
    measured: _Measured,
    pulls: Floats,
    weights: Floats,
    resolution: float,
    iteration: int,
) -> Estimate:
    distances = measured.distances
    here = distances <= resolution * majority_radius(distances, weights)
    # The gradient was formed from expected distances. Their errors can add this much to its norm.
    doubt = abs(pulls * distances - weights * ~here).sum()
    residual = max(float(measured.lengths[_GRADIENT] + doubt - weights[here].sum()), 0.0)
    coefficients = shares_by_distance(weights, distances * ~here)
    return Estimate(point, coefficients, distances, residual, iteration)


def _on_a_line(measured: _Measured, weights: Floats) -> bool:
    aligned = abs(measured.along) >= (1 - 1e-10) * np.outer(measured.distances, measured.lengths)
    return bool((aligned[weights > 0].all(axis=0) & (measured.lengths > 0)).any())


def _basis(history: list[_Measured], position: Floats) -> tuple[Floats, Floats]:
    """Orthonormal directions as coefficients, and the points' coordinates from the position."""
    basis, coordinates = np.zeros((0, len(position))), np.zeros((len(position), 0))
    for age, measured in enumerate(history):
        shifted = measured.along - position @ measured.along if age else measured.along
        for direction, along, length in zip(
            measured.directions, shifted.T, measured.lengths, strict=True
        ):
            for _ in range(2):
                overlap = basis @ along
                direction, along = direction - overlap @ basis, along - coordinates @ overlap
            if (square := direction @ along) > 1e-8 * length**2 > 0:
                basis = np.vstack([basis, direction / np.sqrt(square)])
                coordinates = np.column_stack([coordinates, along / np.sqrt(square)])
    return basis, coordinates


def _minimum(
    data: Passes, coordinates: Floats, distances: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The best position in a subspace, and the distances from it.

    Only the length of a point's part across the subspace matters. Half its weight goes to either
    side on one more axis, which leaves a small median whose last coordinate is zero.
    """
    inside = np.linalg.norm(coordinates, axis=1)
    across = np.sqrt(np.maximum((distances - inside) * (distances + inside), 0))[:, None]
    mirrored = np.block([[coordinates, across], [coordinates, -across]])
    small = direct_median(data.over(mirrored), np.tile(0.5 * weights, 2), 1e-9, 100)
    return small.point[0][:-1], small.distances[: len(weights)]
