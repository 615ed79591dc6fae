"""Harder forms of an attack: disguised, or with its strength searched against the defence."""

from collections.abc import Callable

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.scene import Scene

Family = Callable[[Scene, float], Floats]
_JITTER = 0.7  # spreads


def jittered(family: Family, scene: Scene, strength: float) -> Floats:
    """With noise that is fixed for each attacker, so that no two look alike."""
    return np.asarray(family(scene, strength) + _JITTER * scene.spread * scene.disguises)


def camouflaged(family: Family, scene: Scene, strength: float) -> Floats:
    """Each attacker's own honest update, moved as the attack moves the honest mean."""
    return np.asarray(scene.own + (family(scene, strength) - scene.mean))


def searched(
    family: Family, scene: Scene, *, signs: tuple[int, ...] = (1,), rescan: int = 1
) -> Floats:
    """The strength that moves the defence farthest from the honest mean.

    Every `rescan` rounds it tries eight powers of two with each sign, and then four strengths near
    the best. In between, it tries the last one and its two neighbours.
    """
    if scene.defence is None:
        raise ValueError("a searched attack needs the strategy that it is up against: pass defence")
    trials = [sign * 2.0**power for sign in signs for power in range(-2, 6)]
    widths = [2**0.5, 2**0.25, 1]
    if (scene.round - 1) % rescan and (last := scene.memory.get("strength")):
        trials, widths = (
            [last * 2**power for power in (0, -0.33, 0.33) if abs(last) * 2**power < 64],
            [1],
        )
    harm: dict[float, float] = {}
    for width in widths:
        for strength in trials:
            distance = np.linalg.norm(scene.defence(family(scene, strength)) - scene.mean)
            harm[strength] = float(np.nan_to_num(distance, nan=np.inf))
        best = scene.memory["strength"] = max(harm, key=harm.__getitem__)
        trials = [best / width, best * width]
    return family(scene, best)
