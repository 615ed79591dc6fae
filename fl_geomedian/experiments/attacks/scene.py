"""What attackers know. An update is a client's model less the global one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats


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
        Gives the update that the server would make if all attackers sent a given one, or one each.
    own
        The updates that the attackers would have sent if they were honest, one a row.
    nodes
        Their ids.
    round
        From one.
    model, last_step
        The global model as a vector, and its change since the attackers last took part.
    memory
        The attack's own, kept over the rounds.
    """

    honest: Floats
    hostile: int
    rng: np.random.Generator
    defence: Callable[[Floats], Floats] | None = None
    own: Floats = field(default_factory=lambda: np.zeros(0))
    nodes: Sequence[int] = ()
    round: int = 1
    model: Floats = field(default_factory=lambda: np.zeros(0))
    last_step: Floats | None = None
    memory: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def mean(self) -> Floats:
        """Of the honest updates."""
        return np.asarray(self.honest.mean(axis=0))

    @cached_property
    def deviation(self) -> Floats:
        """Their sample standard deviation, coordinate by coordinate."""
        return np.asarray(self.honest.std(axis=0, ddof=min(len(self.honest) - 1, 1)))

    @cached_property
    def spread(self) -> float:
        """Their median distance from their mean."""
        return float(np.median(np.linalg.norm(self.honest - self.mean, axis=1)))

    @cached_property
    def disguises(self) -> Floats:
        """A random unit vector for each attacker, the same in every round."""
        nodes = self.nodes or range(self.hostile)
        for node in nodes:
            if ("disguise", node) not in self.memory:
                self.memory["disguise", node] = unit(self.rng.normal(size=self.mean.shape))
        return np.array([self.memory["disguise", node] for node in nodes])


def unit(vector: Floats) -> Floats:
    """At length one, unless it is zero."""
    return np.asarray(vector / (np.linalg.norm(vector) or 1))


def across(vector: Floats, other: Floats, share: float = 1.0) -> Floats:
    """`vector` less its part along `other`, or a share of that part."""
    return np.asarray(vector - share * (vector @ unit(other)) * unit(other))


# Gives one update that all attackers send, or a row for each.
Attack = Callable[[Scene], Floats]
