"""The options that every entry point shares, checked once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fl_geomedian.checks import combinations
from fl_geomedian.checks.arguments import read_count, read_flag, read_number, read_positive
from fl_geomedian.checks.names import check_name, read_patterns
from fl_geomedian.defences.pre_aggregation import RECOMMENDED, STEPS


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The docstring of `geometric_median` explains each field.

    `defence` and `spectral_filter` are two ways to make one choice. Afterwards both are set.
    """

    defence: str | None = None
    spectral_filter: bool | None = None
    num_malicious_nodes: int = 0
    pre_aggregators: str | Sequence[str] | None = None
    bucket_size: int = 2
    seed: int = 0
    per_layer: bool = False
    exclude: str | Iterable[Any] = ()
    lora: bool = False
    lora_scale: float | Callable[[int], float] = 1.0
    tol: float = 1e-6
    max_iterations: int = 300

    def __post_init__(self) -> None:
        self._normalise()
        combinations.check_combination(self.features())

    def _normalise(self) -> None:
        """Check each option by itself, and bring it into one form."""
        self._choose_defence()
        read_number(self.tol, "tol")
        read_count(self.max_iterations, "max_iterations", 1)
        read_count(self.num_malicious_nodes, "num_malicious_nodes")
        read_count(self.bucket_size, "bucket_size", 1)
        read_count(self.seed, "seed")
        self._set("exclude", read_patterns(self.exclude, "exclude"))
        self._set("per_layer", read_switch(self.per_layer, "per_layer"))
        self._set("lora", read_flag(self.lora, "lora"))
        for step in self.steps:
            check_name(step, STEPS, "pre-aggregator")
        if not callable(self.lora_scale):
            self.scale_at(1)

    def _choose_defence(self) -> None:
        if self.spectral_filter is not None:
            wants_filter = read_flag(self.spectral_filter, "spectral_filter")
            if self.defence is not None and wants_filter != (self.defence == "filter"):
                raise ValueError(
                    f"defence={self.defence!r} contradicts spectral_filter={wants_filter}. "
                    "Leave spectral_filter out"
                )
        if self.defence is None:
            self._set("defence", "filter" if self.spectral_filter else "median")
        self._set("spectral_filter", self.defence == "filter")

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def features(self) -> dict[str, object]:
        """What these settings ask for, in the terms of `check_combination`."""
        return {
            combinations.MEDIAN: self.defence == "median",
            combinations.MONITOR: self.defence == "monitor",
            combinations.FILTER: self.defence == "filter",
            combinations.THIRD_DEFENCE: self.defence not in ("median", "filter"),
            combinations.OTHER_DEFENCE: self.defence != "median",
            combinations.CLIPPING_OR_MIXING: set(self.steps) - {"bucketing"},
            "bucketing": "bucketing" in self.steps,
            "num_malicious_nodes": self.num_malicious_nodes,
            "per_layer": self.per_layer,
            "lora": self.lora,
            "lora_scale": self.lora_scale != 1,
        }

    def scale_at(self, rank: int) -> float:
        """LoRA's scale s for an adapter of this rank."""
        scale = self.lora_scale(rank) if callable(self.lora_scale) else self.lora_scale
        return read_positive(scale, "lora_scale")

    @property
    def steps(self) -> tuple[str, ...]:
        """The pre-aggregators, in the order in which they act."""
        if self.pre_aggregators is None:
            return RECOMMENDED if self.num_malicious_nodes and self.defence == "median" else ()
        if isinstance(self.pre_aggregators, str):
            return tuple(name for name in self.pre_aggregators.split("+") if name)
        return tuple(self.pre_aggregators)


def read_switch(value: Any, name: str) -> bool:
    """Check a flag for which 0, 1 and None do too, as a Flower run config may give them."""
    if value is None or (isinstance(value, int) and value in (0, 1)):
        return bool(value)
    return read_flag(value, name)


def unless_false(spectral_filter: bool) -> bool | None:
    """Read `spectral_filter` where False is its default, and so does not contradict `defence`."""
    return None if spectral_filter is False else spectral_filter
