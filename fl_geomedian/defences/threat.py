"""The assumptions under which the pre-aggregators work."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Threat:
    """How many points may be Byzantine, and the options of bucketing."""

    num_malicious: int
    bucket_size: int
    seed: int

    def among(self, n: int) -> int:
        """Return how many of n points to treat as Byzantine, which is always under half."""
        return min(self.num_malicious, (n - 1) // 2)
