"""Attacks on update vectors. An update is a client's model less the global one."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import NormalDist

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.plugins import find
from fl_geomedian.median.span import squared_distances


@dataclass(frozen=True, eq=False)
class Scene:
    """What the attackers know in one round.

    Attributes
    ----------
    honest
        The honest updates, one a row.
    hostile
        How many attackers take part.
    rng
        The attack's source of randomness.
    defence
        Gives the update that the server would make if all attackers sent a given one.
    """

    honest: Floats
    hostile: int
    rng: np.random.Generator
    defence: Callable[[Floats], Floats] | None = None

    @cached_property
    def mean(self) -> Floats:
        """Of the honest updates."""
        return np.asarray(self.honest.mean(axis=0))

    @cached_property
    def deviation(self) -> Floats:
        """Their sample standard deviation, coordinate by coordinate."""
        return np.asarray(self.honest.std(axis=0, ddof=min(len(self.honest) - 1, 1)))


# Gives one update that all attackers send, or a row for each.
Attack = Callable[[Scene], Floats]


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


def searched(family: Callable[[Scene, float], Floats], scene: Scene) -> Floats:
    """The strength, of 12 tried, that moves the defence farthest from the honest mean."""
    if scene.defence is None:
        raise ValueError("a searched attack needs the strategy that it is up against: pass defence")
    harm: dict[float, float] = {}
    trials = [2.0**power for power in range(-2, 6)]
    for width in (2**0.5, 2**0.25, 1):
        for strength in trials:
            distance = np.linalg.norm(scene.defence(family(scene, strength)) - scene.mean)
            harm[strength] = float(np.nan_to_num(distance, nan=np.inf))
        best = max(harm, key=harm.__getitem__)
        trials = [best / width, best * width]
    return family(scene, best)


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


ATTACKS: dict[str, Attack] = {
    "sign-flip": sign_flip,
    "ipm": ipm,
    "ipm-search": partial(searched, ipm),
    "alie": alie,
    "alie-search": partial(searched, alie),
    "mimic": mimic,
    "min-max": min_max,
    "min-sum": min_sum,
    "gaussian": gaussian,
    "nan": nan,
    "huge": huge,
}


def find_attack(attack: str | Attack, strength: float | None = None) -> Attack:
    """An attack by name or "module:name". One that has no strength ignores `strength`."""
    found: Callable[..., Floats] = attack if callable(attack) else find(attack, ATTACKS, "attack")
    if strength is None or "strength" not in inspect.signature(found).parameters:
        return found
    return partial(found, strength=strength)
