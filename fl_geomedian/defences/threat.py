"""What the defences are set for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Threat:
    """How many points may be hostile, and the options of bucketing."""

    hostile: int
    bucket_size: int
    seed: int

    def among(self, n: int) -> int:
        """The hostile count to use for n points: no defence can assume half or more."""
        return min(self.hostile, (n - 1) // 2)
