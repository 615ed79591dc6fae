"""Adaptive attacks on the filter that does not know the number of Byzantine clients.

The attackers pose as honest clients that share unusual data. They stay within the clipping radius,
and just far enough from each other not to count as duplicates. Their common offset is orthogonal to
the honest mean and to the model's recent progress, so the filter sees no lag, opposition or trend.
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


def stealthy(aim: Aim, scene: Scene, strength: float = 2.2) -> Floats:
    """Send updates that lie `strength` spreads from the honest mean, in the direction of `aim`."""
    direction = project_out(aim(scene), scene.mean)
    if scene.last_step is not None:
        scene.memory["progress"] = 0.9 * scene.memory.get("progress", 0) + scene.last_step
        direction = project_out(direction, project_out(scene.memory["progress"], scene.mean))
    offsets = strength * unit(direction) + _APART * scene.disguises
    return np.asarray(scene.mean + scene.spread * offsets)
