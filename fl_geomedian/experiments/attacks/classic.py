"""Attacks that are built from the current round's updates. Each returns the malicious update."""

from statistics import NormalDist

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.scene import Scene
from fl_geomedian.median.span import squared_distances


def sign_flip(scene: Scene, strength: float = 5.0) -> Floats:
    """Send the mean of the honest updates, reversed and scaled by `strength`."""
    return -strength * scene.mean


def ipm(scene: Scene, strength: float = 0.5) -> Floats:
    """Send a reversed mean that is small enough to pass for an honest update.

    This is inner product manipulation (Xie et al. 2020).
    """
    return sign_flip(scene, strength)


def alie(scene: Scene, strength: float | None = None) -> Floats:
    """Send an update that lies `strength` standard deviations below the honest mean.

    This is "A little is enough" (Baruch et al. 2019).
    """
    if strength is None:
        honest = len(scene.honest)
        supporters = (honest + scene.hostile) // 2 + 1 - scene.hostile
        strength = NormalDist().inv_cdf(min(max(1 - supporters / honest, 1e-3), 1 - 1e-3))
    return scene.mean - strength * scene.deviation


def mimic(scene: Scene) -> Floats:
    """Copy one honest client in every round (Karimireddy et al. 2022).

    The victim lies farthest along the top direction of variance in the attack's first round. In a
    round without the victim, the client that lies farthest in that round stands in.
    """
    nodes = list(scene.honest_nodes or range(len(scene.honest)))
    victim = scene.memory.get("victim")
    if victim is None or victim not in nodes:
        centred = scene.honest - scene.mean
        scores = np.linalg.eigh(centred @ centred.T)[1][:, -1]
        victim = nodes[abs(scores).argmax()]
        scene.memory.setdefault("victim", victim)
    return np.asarray(scene.honest[nodes.index(victim)])


def min_max(scene: Scene) -> Floats:
    """Go as far below the honest mean as the diameter of the honest updates allows.

    This is Min-Max (Shejwalkar and Houmansadr 2021).
    """
    centred = scene.honest - scene.mean
    squared_diameter = squared_distances(centred).max()
    slack = squared_diameter - np.einsum("ij,ij->i", centred, centred)
    length = scene.deviation @ scene.deviation or 1
    along = centred @ scene.deviation
    # Each honest update limits the strength to the larger root of
    # |centred + strength * deviation|^2 = diameter^2.
    roots = (np.sqrt(along**2 + length * slack.clip(0)) - along) / length
    return alie(scene, float(roots.min()))


def min_sum(scene: Scene) -> Floats:
    """Like `min_max`, but stay within the largest sum of squared distances of an honest update."""
    # The sum of squared distances depends only on the distance from the mean, so the farthest
    # honest update sets the limit.
    reach = np.linalg.norm(scene.honest - scene.mean, axis=1).max()
    return alie(scene, float(reach / (np.linalg.norm(scene.deviation) or 1)))


def gaussian(scene: Scene, strength: float = 1.0) -> Floats:
    """Send independent Gaussian noise whose standard deviation is `strength`."""
    return scene.rng.normal(0, strength, (scene.hostile, scene.honest.shape[1]))


def nan(scene: Scene) -> Floats:
    """Send NaN in every coordinate."""
    return np.full(scene.honest.shape[1], np.nan)


def huge(scene: Scene, strength: float = 1e30) -> Floats:
    """Send values whose squares overflow float32."""
    return np.full(scene.honest.shape[1], strength)


def echo(scene: Scene) -> Floats:
    """Send the global model back unchanged."""
    return np.zeros(scene.honest.shape[1])
