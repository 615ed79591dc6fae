"""Attacks built against the mild filter.

The attackers pose as honest sites that share unusual data. They stay within the clipping radius,
and just far enough from each other not to count as copies. Their common offset is at right angles
to the honest mean and to the model's recent progress, so they neither lag, oppose nor steer.
"""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.evasive import Aim
from fl_geomedian.experiments.attacks.scene import Scene, across, unit

_APART = 0.3  # spreads, for each attacker


def cancel(scene: Scene) -> Floats:
    """Against the last honest client, so that it seems to oppose the others and loses weight."""
    return np.asarray(scene.mean - scene.honest[-1])


def stealthy(aim: Aim, scene: Scene, strength: float = 2.2) -> Floats:
    """At `strength` spreads from the honest mean."""
    direction = across(aim(scene), scene.mean)
    if scene.last_step is not None:
        scene.memory["progress"] = 0.9 * scene.memory.get("progress", 0) + scene.last_step
        direction = across(direction, across(scene.memory["progress"], scene.mean))
    offsets = strength * unit(direction) + _APART * scene.disguises
    return np.asarray(scene.mean + scene.spread * offsets)
