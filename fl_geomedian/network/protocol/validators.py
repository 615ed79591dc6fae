"""Quorum sizes, and the weight that honest peers need in order to outvote Byzantine ones."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class ValidatorSet:
    """A set of n peers, of which up to `tolerate` may be Byzantine.

    Weights apply to the median, and not to consensus votes. If `lenient` is true, a bare majority
    may decide a round of `aggregate`, whose result is then not certified. `sizes` are empty
    if the config states none. They count only in the filter's mean, and never in a vote.
    """

    weights: tuple[float, ...]
    tolerate: int
    lenient: bool = False
    sizes: tuple[float, ...] = ()

    @property
    def n(self) -> int:
        """The number of peers."""
        return len(self.weights)

    def quorum(self, weak: bool = False) -> int:
        """Return the number of votes that a value needs.

        Any two full quorums share an honest peer.
        """
        return (self.n + (0 if weak else self.tolerate)) // 2 + 1

    def outvote(self, voters: Collection[int], weak: bool = False, margin: float = 1.0) -> bool:
        """Return whether `voters` are a majority that outweighs any `tolerate` of its members.

        The others must hold over `margin` times the weight of those members. With `weak`, a
        majority is enough.
        """
        weights = sorted((self.weights[k] for k in voters), reverse=True)
        heaviest = sum(weights[: self.tolerate])
        rest = sum(weights[self.tolerate :])
        return 2 * len(voters) > self.n and (weak or rest > margin * heaviest)

    def fatal_absence(self, most: int, margin: float = 1.0) -> list[int] | None:
        """Return the fewest peers, up to `most`, whose absence prevents any result, or None."""
        order = sorted(range(self.n), key=lambda k: -self.weights[k])
        for count in range(most + 1):
            # The heaviest peers stay, because the worst case is that they are the Byzantine ones.
            away = order[self.tolerate :][:count]
            if not self.outvote(set(order) - set(away), margin=margin):
                return sorted(away)
        return None
