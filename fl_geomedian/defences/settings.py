"""The solver's options, checked once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fl_geomedian.checks.arguments import read_count, read_number, read_positive
from fl_geomedian.checks.names import check_name, read_patterns
from fl_geomedian.defences.pre_aggregation import RECOMMENDED, STEPS
from fl_geomedian.defences.threat import Threat


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `geometric_median`."""

    num_malicious_nodes: int = 0
    pre_aggregators: str | Sequence[str] | None = None
    spectral_filter: bool = False
    bucket_size: int = 2
    seed: int = 0
    per_layer: bool = False
    exclude: str | Iterable[Any] = ()
    lora: bool = False
    lora_scale: float | Callable[[int], float] = 1.0
    tol: float = 1e-6
    max_iterations: int = 300

    def __post_init__(self) -> None:
        read_number(self.tol, "tol")
        read_count(self.max_iterations, "max_iterations", 1)
        read_count(self.num_malicious_nodes, "num_malicious_nodes")
        read_count(self.bucket_size, "bucket_size", 1)
        read_count(self.seed, "seed")
        object.__setattr__(self, "exclude", read_patterns(self.exclude, "exclude"))
        for step in self.steps:
            check_name(step, STEPS, "pre-aggregator")
            if step != "bucketing" and not self.num_malicious_nodes:
                raise ValueError(f"{step!r} gives no protection unless num_malicious_nodes is set")
        for name in ("spectral_filter", "lora"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.lora_scale != 1 and not self.lora:
            raise ValueError("lora_scale needs lora=True")
        if not callable(self.lora_scale):
            self.scale_at(1)
        if self.spectral_filter and (self.per_layer or "bucketing" in self.steps):
            raise ValueError(
                "the spectral filter judges each whole update, so it goes with neither per_layer "
                "nor bucketing"
            )

    def scale_at(self, rank: int) -> float:
        """LoRA's s for an adapter of a rank."""
        given = self.lora_scale(rank) if callable(self.lora_scale) else self.lora_scale
        return read_positive(given, "lora_scale")

    @property
    def defended(self) -> bool:
        """Whether anything but the plain median is asked for."""
        return self.spectral_filter or bool(self.steps)

    @property
    def uses_origin(self) -> bool:
        """Whether a defence measures the points from the origin."""
        return self.spectral_filter or "arc" in self.steps

    @property
    def steps(self) -> tuple[str, ...]:
        """The pre-aggregators, in the order in which they act."""
        chosen = self.pre_aggregators
        if chosen is None:
            return RECOMMENDED if self.num_malicious_nodes and not self.spectral_filter else ()
        return tuple(filter(None, chosen.split("+")) if isinstance(chosen, str) else chosen)

    @property
    def threat(self) -> Threat:
        """What they are set for."""
        return Threat(self.num_malicious_nodes, self.bucket_size, self.seed)
