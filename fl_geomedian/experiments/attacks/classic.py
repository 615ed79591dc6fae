"""Attacks that need only the present round."""

from statistics import NormalDist

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.scene import Scene
from fl_geomedian.median.span import squared_distances


def sign_flip(scene: Scene, strength: float = 5.0) -> Floats:
    """The honest mean, reversed and magnified."""
    return -strength * scene.mean


def ipm(scene: Scene, strength: float = 0.5) -> Floats:
    """Inner product manipulation (Xie et al. 2020): reversed, but small enough to pass."""
    return sign_flip(scene, strength)


def alie(scene: Scene, strength: float | None = None) -> Floats:
    """A little is enough (Baruch et al. 2019): `strength` deviations below the mean."""
    if strength is None:
        honest = len(scene.honest)
        supporters = (honest + scene.hostile) // 2 + 1 - scene.hostile
        strength = NormalDist().inv_cdf(min(max(1 - supporters / honest, 1e-3), 1 - 1e-3))
    return scene.mean - strength * scene.deviation


def mimic(scene: Scene) -> Floats:
    """Copy the update farthest along the top direction of variance (Karimireddy et al. 2022)."""
    centred = scene.honest - scene.mean
    scores = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    return np.asarray(scene.honest[abs(scores).argmax()])


def min_max(scene: Scene) -> Floats:
    """As far below the mean as the honest diameter allows (Shejwalkar and Houmansadr 2021)."""
    centred, squares = scene.honest - scene.mean, squared_distances(scene.honest - scene.mean)
    slack = squares.max() - np.einsum("ij,ij->i", centred, centred)
    length, along = scene.deviation @ scene.deviation or 1, centred @ scene.deviation
    # For each honest update, the larger root of |centred + strength * deviation|^2 = diameter^2.
    roots = (np.sqrt(along**2 + length * slack.clip(0)) - along) / length
    return alie(scene, float(roots.min()))


def min_sum(scene: Scene) -> Floats:
    """The same, bounded by the largest sum of squared distances from one honest update."""
    # Both sums grow only with the distance from the mean, so the farthest update sets the reach.
    reach = np.linalg.norm(scene.honest - scene.mean, axis=1).max()
    return alie(scene, float(reach / (np.linalg.norm(scene.deviation) or 1)))


def gaussian(scene: Scene, strength: float = 1.0) -> Floats:
    """Independent noise, with `strength` as its standard deviation."""
    return scene.rng.normal(0, strength, (scene.hostile, scene.honest.shape[1]))


def nan(scene: Scene) -> Floats:
    """Values that are not numbers."""
    return np.full(scene.honest.shape[1], np.nan)


def huge(scene: Scene, strength: float = 1e30) -> Floats:
    """Values whose squares overflow float32."""
    return np.full(scene.honest.shape[1], strength)


def echo(scene: Scene) -> Floats:
    """The global model, unchanged."""
    return np.zeros(scene.honest.shape[1])
