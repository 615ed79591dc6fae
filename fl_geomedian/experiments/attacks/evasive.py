"""Attacks built against the spectral filter and its memory.

The attackers share one direction, and each adds its own disguise. They keep to a distance at which
the filter hardly cuts them, and to a likeness just under that at which it sees a group, lower while
it still judges them strictly. The direction is at right angles to the honest mean, so they do not
oppose the others, and partly so to the model's recent progress, so they show little trend.
"""

from collections.abc import Callable

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.scene import Scene, across, unit

Aim = Callable[[Scene], Floats]


def undo(scene: Scene) -> Floats:
    """Against what the honest clients have lately asked for."""
    scene.memory["asked"] = 0.9 * scene.memory.get("asked", 0) + scene.mean
    return np.asarray(-scene.memory["asked"])


def decay(scene: Scene) -> Floats:
    """Toward a model of zeros."""
    return -scene.model


def drift(scene: Scene) -> Floats:
    """Every weight upward, which nothing in honest training resists at first."""
    return np.ones(scene.honest.shape[1])


def evasive(aim: Aim, reach: float, hidden: float, scene: Scene, strength: float = 0.33) -> Floats:
    """At `reach` spreads, with the share `hidden` of the trend removed, and likeness `strength`."""
    direction = across(aim(scene), scene.mean)
    if scene.last_step is not None:
        scene.memory["progress"] = 0.9 * scene.memory.get("progress", 0) + scene.last_step
        direction = across(direction, across(scene.memory["progress"], scene.mean), hidden)
    likeness = np.clip(strength * np.interp(scene.round, [6, 16], [0.6, 1]), 0, 1)
    offsets = np.sqrt(likeness) * unit(direction) + np.sqrt(1 - likeness) * scene.disguises
    return np.asarray(scene.mean + reach * scene.spread * offsets)
