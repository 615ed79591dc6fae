"""Attacks that build on earlier rounds."""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.classic import ipm
from fl_geomedian.experiments.attacks.forms import searched
from fl_geomedian.experiments.attacks.scene import Scene, project_out, unit


def rop(scene: Scene, strength: float = 1.0) -> Floats:
    """Send the model's last step plus an orthogonal offset.

    This is relocated orthogonal perturbation (Özfatura et al.).
    """
    last = scene.mean if scene.last_step is None else scene.last_step
    sideways = unit(project_out(np.ones(len(last)), 0.9 * last + 0.1 * scene.mean))
    return np.asarray(last + strength * scene.spread * sideways)


def poisoned_fl(scene: Scene, strength: float = 8.0) -> Floats:
    """Send the same random signs in every round, at the scale of the model's last step.

    This is PoisonedFL (Xie et al.).
    """
    memory = scene.memory
    d = scene.honest.shape[1]
    if "signs" not in memory:
        memory.update(signs=scene.rng.choice([-1.0, 1.0], d), scale=strength, mark=scene.model)
    if scene.last_step is None:
        return scene.own
    # The attack lowers its scale unless the model has followed the signs, by a 99% binomial test.
    if scene.round % 50 == 0:
        followed = np.sum(np.sign(scene.model - memory["mark"]) == memory["signs"])
        if followed < d / 2 + 2.326 * np.sqrt(d) / 2 and 0.7 * memory["scale"] >= 0.5:
            memory["scale"] *= 0.7
        memory["mark"] = scene.model
    length = np.linalg.norm(scene.last_step)
    # The magnitudes come from the last step, without the attackers' own contribution to it.
    sizes = abs(scene.last_step - length * memory.get("sent", 0))
    memory["sent"] = unit(sizes * memory["signs"])
    return np.asarray(memory["scale"] * length * memory["sent"])


def sleeper(scene: Scene, strength: float = 40) -> Floats:
    """Stay honest for `strength` rounds, and then run a searched inner product manipulation."""
    return scene.own if scene.round <= strength else searched(ipm, scene, rescan=10)
