"""The options of a training run, which `Aggregator` and the Flower strategies share."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, get_args

from fl_geomedian.aggregate.node_options import (
    NodeWeights,
    checked_nodes,
    checked_weights,
    sizes_of,
)
from fl_geomedian.checks import combinations
from fl_geomedian.checks.arguments import read_count, read_number
from fl_geomedian.checks.names import read_patterns
from fl_geomedian.defences.settings import Settings, read_switch

Weighting = Literal["equal", "capped", "reported"]
Average = Literal["median", "mean"]


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The docstrings of `Aggregator` and `GeoMedian` explain each field."""

    weighting: Weighting | None = None
    weight_cap: float = 2.0
    min_good_replies: int | None = None
    max_failed_rounds: int | None = None
    metrics: Average = "median"
    max_reports: int = 10_000
    deltas: bool = False
    trained_keys: str | Iterable[Any] | None = None
    validation_loss: Callable[[Any], float] | None = None
    node_weights: NodeWeights | None = None
    node_sizes: Mapping[Any, float] | None = None
    trusted_nodes: Iterable[Any] = ()
    max_staleness: int = 0

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of a constructor's arguments, as `locals()` gives them."""
        return cls(**{name: arguments[name] for name in NAMES if name in arguments})

    def _normalise(self) -> None:
        chosen_by_name = self.defence in ("filter", "monitor") and not self.spectral_filter
        super()._normalise()
        if self.weighting is None:
            by_size = chosen_by_name and not self.num_malicious_nodes
            self._set("weighting", "capped" if by_size else "equal")
        for name, choices in ("weighting", Weighting), ("metrics", Average):
            if getattr(self, name) not in get_args(choices):
                raise ValueError(
                    f"{name} must be one of {get_args(choices)}, not {getattr(self, name)!r}"
                )
        if read_number(self.weight_cap, "weight_cap") < 1:
            raise ValueError(f"weight_cap must be at least 1, not {self.weight_cap}")
        for name in ("min_good_replies", "max_failed_rounds"):
            if getattr(self, name) is not None:
                read_count(getattr(self, name), name, 1)
        read_count(self.max_reports, "max_reports", 1)
        read_count(self.max_staleness, "max_staleness")
        self._set("deltas", read_switch(self.deltas, "deltas"))
        if self.trained_keys is not None:
            self._set("trained_keys", read_patterns(self.trained_keys, "trained_keys"))
            if not self.trained_keys:
                raise ValueError("trained_keys is empty: leave it out to train the whole model")
        if self.validation_loss is not None and not callable(self.validation_loss):
            raise TypeError("validation_loss must be a function from the model to its loss")
        checked_weights(self.node_weights)
        sizes_of(self.node_sizes, [])
        self._set("trusted_nodes", checked_nodes(self.trusted_nodes))

    def features(self) -> dict[str, object]:
        return super().features() | {
            "validation_loss": self.validation_loss is not None,
            "trusted_nodes": self.trusted_nodes,
            "node_weights": self.node_weights is not None,
            "node_sizes": self.node_sizes is not None,
            "deltas": self.deltas,
            "max_staleness": self.max_staleness,
            combinations.UNEQUAL_WEIGHTS: self.weighting != "equal",
        }

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults, and the pre-aggregators that follow."""
        defaults = Options()
        names = [name for name in NAMES if name != "spectral_filter"]
        changed = {k: getattr(self, k) for k in names if getattr(self, k) != getattr(defaults, k)}
        if self.steps:
            changed["pre_aggregators"] = "+".join(self.steps)
        return changed

    @property
    def separates_sizes(self) -> bool:
        """Whether sizes count only in the final mean, while every node has one vote."""
        by_count = self.num_malicious_nodes and self.validation_loss is None
        return self.defence in ("filter", "monitor") and not by_count

    def quorum(self, asked: int) -> int:
        """How many good replies a round needs.

        Three outvote one bad value, but a minority must not be able to stall a run. Two nodes
        cannot outvote anyone, so nothing is gained by waiting for both.
        """
        if self.min_good_replies:
            return self.min_good_replies
        return 1 if asked <= 2 else min(3, asked // 2 + 1)


NAMES = tuple(field.name for field in fields(Options))
