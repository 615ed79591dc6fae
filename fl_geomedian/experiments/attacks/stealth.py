"""Adaptive attacks on the filter that does not know the number of Byzantine clients.

The attackers pose as honest clients with unusual data, and stay near the clipping radius. Their
offsets are orthogonal to the honest mean, so the filter sees no opposition.
"""

import math

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.evasive import Aim
from fl_geomedian.experiments.attacks.scene import Scene, project_out, unit

_APART = 0.3  # The length of each attacker's noise, in spreads.


def cancel(scene: Scene) -> Floats:
    """Aim against the last honest client, so that it seems to oppose the rest and loses weight."""
    return np.asarray(scene.mean - scene.honest[-1])


def shards(scene: Scene, strength: float = 2.2) -> Floats:
    """Let each attacker shrink different units of the first layer, so that they form no cluster."""
    shape = scene.shapes[0] if scene.shapes else scene.model.shape
    size = math.prod(shape)
    owners = np.full(len(scene.model), -1)
    owners[:size] = np.arange(size) // math.prod(shape[1:]) % scene.hostile
    directions = [
        unit(project_out(-scene.model * (owners == attacker), scene.mean))
        for attacker in range(scene.hostile)
    ]
    return np.asarray(scene.mean + strength * scene.spread * np.array(directions))


def scatter(scene: Scene, strength: float = 1.7) -> Floats:
    """Step `strength` spreads toward zero, behind fresh noise that sums to zero over the attackers.

    The noise is just long enough to make the attackers' offsets orthogonal, so they form no
    cluster. It cancels in the mean, where only the common step is left.
    """
    noise = scene.rng.normal(size=(scene.hostile, len(scene.mean)))
    noise = np.array([unit(row) for row in noise - noise.mean(axis=0)])
    offsets = unit(project_out(-scene.model, scene.mean)) + math.sqrt(scene.hostile - 1) * noise
    return np.asarray(scene.mean + strength * scene.spread * offsets)


def stealthy(aim: Aim, scene: Scene, strength: float = 2.2) -> Floats:
    """Send updates that lie `strength` spreads from the honest mean, in the direction of `aim`."""
    direction = project_out(aim(scene), scene.mean)
    if scene.last_step is not None:
        scene.memory["progress"] = 0.9 * scene.memory.get("progress", 0) + scene.last_step
        direction = project_out(direction, project_out(scene.memory["progress"], scene.mean))
    offsets = strength * unit(direction) + _APART * scene.disguises
    return np.asarray(scene.mean + scene.spread * offsets)
