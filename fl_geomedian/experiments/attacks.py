"""Attacks on update vectors. An update is a client's model less the global one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_geomedian.updates.types import Floats


@dataclass(frozen=True)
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
    """

    honest: Floats
    hostile: int
    rng: np.random.Generator

    @cached_property
    def mean(self) -> Floats:
        """Of the honest updates."""
        return np.asarray(self.honest.mean(axis=0))


# Gives one update that all attackers send, or a row for each.
Attack = Callable[[Scene], Floats]


def sign_flip(scene: Scene, strength: float = 5.0) -> Floats:
    """The honest mean, reversed and magnified."""
    return -strength * scene.mean


def gaussian(scene: Scene, strength: float = 1.0) -> Floats:
    """Independent noise, with `strength` as its standard deviation."""
    return scene.rng.normal(0, strength, (scene.hostile, scene.honest.shape[1]))


def nan(scene: Scene) -> Floats:
    """Values that are not numbers."""
    return np.full(scene.honest.shape[1], np.nan)


ATTACKS: dict[str, Attack] = {"sign-flip": sign_flip, "gaussian": gaussian, "nan": nan}
