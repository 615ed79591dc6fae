"""How many peers it takes."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class ValidatorSet:
    """n peers, of which `tolerate` may do anything. Weights count in medians, and not in votes.

    If `lenient`, a bare majority may decide a round of `aggregate` that is then not certified.
    """

    weights: tuple[float, ...]
    tolerate: int
    lenient: bool = False

    @property
    def n(self) -> int:
        """How many peers there are."""
        return len(self.weights)

    def quorum(self, weak: bool = False) -> int:
        """Votes that a value needs. Any two full quorums share an honest peer."""
        return (self.n + (0 if weak else self.tolerate)) // 2 + 1

    def outvote(self, voters: Collection[int], weak: bool = False, margin: float = 1.0) -> bool:
        """Whether these updates are a majority and, unless `weak`, outweigh their liars."""
        weights = sorted((self.weights[k] for k in voters), reverse=True)
        heaviest, rest = sum(weights[: self.tolerate]), sum(weights[self.tolerate :])
        return 2 * len(voters) > self.n and (weak or rest > margin * heaviest)

    def fatal_absence(self, most: int, margin: float = 1.0) -> list[int] | None:
        """The fewest peers, up to `most`, without whose weight no round gives a result."""
        order = sorted(range(self.n), key=lambda k: -self.weights[k])
        for count in range(most + 1):
            # Taking away one of the heaviest would weaken the liars as well.
            away = order[self.tolerate :][:count]
            if not self.outvote(set(order) - set(away), margin=margin):
                return sorted(away)
        return None
