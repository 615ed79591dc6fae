"""Stronger variants of an attack, which add noise or search for the most harmful strength."""

from collections.abc import Callable

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.scene import Scene

Family = Callable[[Scene, float], Floats]
_JITTER = 0.7  # The length of each attacker's noise, in spreads.


def jittered(family: Family, scene: Scene, strength: float) -> Floats:
    """Add noise that is fixed for each attacker, so that no two malicious updates are alike."""
    return np.asarray(family(scene, strength) + _JITTER * scene.spread * scene.disguises)


def camouflaged(family: Family, scene: Scene, strength: float) -> Floats:
    """Shift each attacker's honest update by the offset that the attack adds to the honest mean."""
    return np.asarray(scene.own + (family(scene, strength) - scene.mean))


def searched(
    family: Family, scene: Scene, *, signs: tuple[int, ...] = (1,), rescan: int = 1
) -> Floats:
    """Attack with the strength that moves the aggregate farthest from the honest mean.

    Every `rescan` rounds, the search tries eight powers of two with each sign, and then four
    strengths near the best. In other rounds it tries the last strength and its two neighbours.
    """
    if scene.defence is None:
        raise ValueError("a searched attack needs the strategy that it is up against: pass defence")
    trials = [sign * 2.0**power for sign in signs for power in range(-2, 6)]
    widths = [2**0.5, 2**0.25, 1]
    last = scene.memory.get("strength")
    if last and (scene.round - 1) % rescan:
        trials = [last * 2**power for power in (0, -0.33, 0.33) if abs(last) * 2**power < 64]
        widths = [1]
    harm: dict[float, float] = {}
    for width in widths:
        for strength in trials:
            distance = np.linalg.norm(scene.defence(family(scene, strength)) - scene.mean)
            harm[strength] = float(np.nan_to_num(distance, nan=np.inf))
        best = scene.memory["strength"] = max(harm, key=harm.__getitem__)
        trials = [best / width, best * width]
    return family(scene, best)
