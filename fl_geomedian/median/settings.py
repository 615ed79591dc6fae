"""The solver's options, checked once."""

from dataclasses import dataclass

from fl_geomedian.updates.arguments import read_count, read_number


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `geometric_median`."""

    tol: float = 1e-6
    max_iterations: int = 300

    def __post_init__(self) -> None:
        read_number(self.tol, "tol")
        read_count(self.max_iterations, "max_iterations", 1)
