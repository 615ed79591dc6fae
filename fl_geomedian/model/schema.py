"""The role of each array of a model. Every entry point takes its roles from here."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

from fl_geomedian.checks.names import matching
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.lora.keys import Pair, find_pairs
from fl_geomedian.model.batch_norm import find_statistics
from fl_geomedian.model.layout import Slot, shapes_of


class Role(Enum):
    """Parameters and LoRA factors are part of the distance. The rest are aggregated by coordinate.

    A frozen array is not aggregated at all.
    """

    PARAMETER = "parameter"
    LORA_FACTOR = "LoRA factor"
    COUNTER = "integer or boolean"
    STATISTIC = "BatchNorm statistic"
    MASK = "mask"
    EXCLUDED = "excluded"
    FROZEN = "frozen"


@dataclass(frozen=True)
class Schema:
    """The arrays that clients send, and the sets of keys from which their roles follow."""

    layout: Mapping[Any, Slot]
    statistics: frozenset[Any] = frozenset()
    masks: frozenset[Any] = frozenset()  # These arrays may hold infinity.
    excluded: frozenset[Any] = frozenset()
    frozen: frozenset[Any] = frozenset()  # These keys of the global model are not in the layout.
    pairs: tuple[Pair, ...] = ()

    def __post_init__(self) -> None:
        for key in sorted(self.factors & self.excluded, key=str):
            raise ValueError(f"exclude names {quoted(key, 200)}, but LoRA's factors always count")

    @staticmethod
    def infer(
        layout: Mapping[Any, Slot],
        values_of: Callable[[Any], Array],
        exclude: Iterable[str] = (),
        lora: bool = False,
    ) -> "Schema":
        """Find the roles that keys and shapes show. Masks are found later, from the values.

        `values_of` is called only for vectors and scalars, and only where keys are positions. It
        must give values that no minority of clients can choose.
        """
        shapes = shapes_of(layout)
        return Schema(
            layout,
            statistics=frozenset(find_statistics(shapes, values_of)),
            excluded=frozenset(matching(layout, exclude, "exclude")),
            pairs=tuple(find_pairs(shapes)) if lora else (),
        )

    def role(self, key: Any) -> Role:
        """The role of the array under a key."""
        if key in self.frozen:
            return Role.FROZEN
        if self.layout[key].dtype.kind in "biu":
            return Role.COUNTER
        if key in self.masks:
            return Role.MASK
        if key in self.statistics:
            return Role.STATISTIC
        if key in self.excluded:
            return Role.EXCLUDED
        return Role.LORA_FACTOR if key in self.factors else Role.PARAMETER

    def keys_of(self, *roles: Role) -> list[Any]:
        """The keys of the layout that have any of these roles, in the layout's order."""
        return [key for key in self.layout if self.role(key) in roles]

    @cached_property
    def factors(self) -> frozenset[Any]:
        """The keys of LoRA's factors."""
        return frozenset(key for pair in self.pairs for key in (pair.a, pair.b))

    @cached_property
    def in_distance(self) -> list[Any]:
        """The keys that are part of the distance between two models."""
        return self.keys_of(Role.PARAMETER, Role.LORA_FACTOR)

    @cached_property
    def coordinatewise(self) -> frozenset[Any]:
        """The keys whose arrays get the median of each value."""
        return frozenset(self.layout.keys() - set(self.in_distance))

    def with_masks(self, keys: Iterable[Any]) -> "Schema":
        """The same schema with some more masks."""
        return replace(self, masks=self.masks.union(keys))
