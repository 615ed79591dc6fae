"""The attackers' view of a round. An update is a client's model minus the global model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats


@dataclass(frozen=True, eq=False)
class Scene:
    """Everything that the attackers know in one round. An attack is a function of a `Scene`.

    Attributes
    ----------
    honest
        The honest updates, one in each row.
    hostile
        The number of Byzantine clients in this round.
    rng
        The attack's random number generator.
    defence
        A function that simulates the server. It takes one malicious update for all attackers, or
        one for each, and returns the aggregated update.
    own
        The updates that the attackers would have sent if they were honest, one in each row.
    nodes
        The attackers' node ids.
    round
        The round number, starting at 1.
    model, last_step
        The global model as a vector, and its change since the attackers last took part.
    memory
        A dict in which the attack can keep state between rounds.
    honest_nodes
        The node id of each row of `honest`.
    shapes
        The shapes of the arrays that make up a vector, in order.
    sizes
        By node id, the `num-examples` that each client reports, or 1 if it reports none.

    Examples
    --------
    ::

        def reversed_mean(scene):
            return -scene.mean

        grid = AttackGrid(grid, reversed_mean, byzantine=4)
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
    honest_nodes: Sequence[int] = ()
    shapes: Sequence[tuple[int, ...]] = ()
    sizes: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def mean(self) -> Floats:
        """The mean of the honest updates."""
        return np.asarray(self.honest.mean(axis=0))

    @cached_property
    def deviation(self) -> Floats:
        """The coordinate-wise sample standard deviation of the honest updates."""
        return np.asarray(self.honest.std(axis=0, ddof=min(len(self.honest) - 1, 1)))

    @cached_property
    def spread(self) -> float:
        """The median distance of the honest updates from their mean."""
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
    """Scale a vector to length one. A zero vector stays zero."""
    return np.asarray(vector / (np.linalg.norm(vector) or 1))


def project_out(vector: Floats, other: Floats, fraction: float = 1.0) -> Floats:
    """Remove from `vector` its component along `other`, or a fraction of that component."""
    return np.asarray(vector - fraction * (vector @ unit(other)) * unit(other))


# An attack returns one update that all attackers send, or one row for each attacker.
Attack = Callable[[Scene], Floats]
