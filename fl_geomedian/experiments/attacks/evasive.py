"""Adaptive attacks on the spectral filter with a known number of Byzantine clients.

The attackers share one direction, and each adds its own fixed noise. They stay at a distance at
which the filter hardly lowers their weight. Their cosine similarity stays just below the threshold
at which the filter detects a cluster, and lower in the first rounds, when the filter is stricter.
The direction is orthogonal to the honest mean, so that they do not oppose the other clients. It is
also partly orthogonal to the model's recent progress, so that they show little trend.
"""

from collections.abc import Callable

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.scene import Scene, project_out, unit

Aim = Callable[[Scene], Floats]


def undo(scene: Scene) -> Floats:
    """Aim against a moving average of the honest updates."""
    scene.memory["honest_trend"] = 0.9 * scene.memory.get("honest_trend", 0) + scene.mean
    return np.asarray(-scene.memory["honest_trend"])


def decay(scene: Scene) -> Floats:
    """Aim at a model whose parameters are all zero."""
    return -scene.model


def drift(scene: Scene) -> Floats:
    """Aim to increase every parameter, which honest training does not resist at first."""
    return np.ones(scene.honest.shape[1])


def evasive(aim: Aim, reach: float, hidden: float, scene: Scene, strength: float = 0.33) -> Floats:
    """Send updates that lie `reach` spreads from the honest mean, in the direction of `aim`.

    `hidden` is the fraction of the component along the model's progress that is removed, and
    `strength` is the cosine similarity between attackers.
    """
    direction = project_out(aim(scene), scene.mean)
    if scene.last_step is not None:
        scene.memory["progress"] = 0.9 * scene.memory.get("progress", 0) + scene.last_step
        direction = project_out(
            direction, project_out(scene.memory["progress"], scene.mean), hidden
        )
    similarity = np.clip(strength * np.interp(scene.round, [6, 16], [0.6, 1]), 0, 1)
    offsets = np.sqrt(similarity) * unit(direction) + np.sqrt(1 - similarity) * scene.disguises
    return np.asarray(scene.mean + reach * scene.spread * offsets)
