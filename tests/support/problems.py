"""Problems whose median is known, and the robustness bound."""

import numpy as np


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def known_median(n, d, seed=0, radii=None):
    """Points and weights whose median is the origin: the weighted directions sum to zero."""
    rng = np.random.default_rng(seed)
    directions, weights = unit(rng.normal(size=(n, d))), rng.uniform(0.5, 1.5, n)
    rest = -weights[:-1] @ directions[:-1]
    directions[-1], weights[-1] = unit(rest), np.linalg.norm(rest)
    radii = rng.uniform(0.5, 2, n) if radii is None else np.asarray(radii, float)
    return directions * radii[:, None], weights


def norm(vector):
    vector = np.asarray(vector, float)
    peak = np.abs(vector).max(initial=0)
    return float(peak) * float(np.linalg.norm(vector / peak)) if peak else 0.0


@np.errstate(over="ignore")  # a far point may lie beyond the largest float
def spread(points, centre):
    gaps = np.asarray(points, float) - centre
    peaks = np.abs(gaps).reshape(len(gaps), -1).max(axis=1, initial=0)
    scaled = gaps.reshape(len(gaps), -1) / np.where(peaks, peaks, 1)[:, None]
    return np.median(peaks * np.linalg.norm(scaled, axis=1))


def bound(honest, hostile_share, residual=1e-6):
    """A centre of the honest points, and how far from it a median may lie."""
    honest = np.asarray(honest, float)
    centre, share = honest.mean(axis=0), hostile_share
    radius = max(norm(point - centre) for point in honest)
    return centre, radius * (1 - share) / np.sqrt((1 - share) ** 2 - (share + residual) ** 2)


def within_bound(result, honest, hostile_share, residual=1e-6):
    centre, reach = bound(honest, hostile_share, residual)
    return norm(np.asarray(result, float) - centre) <= reach
