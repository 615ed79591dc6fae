"""The global model of a round, with the schema that replies to it must fit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fl_geomedian.aggregate.options import Options
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.lora.keys import find_pairs
from fl_geomedian.model.batch_norm import find_statistics
from fl_geomedian.model.layout import Model, Shapes, Slot, layout_of, shapes_of, values_in
from fl_geomedian.model.masks import added
from fl_geomedian.model.schema import Schema


@dataclass(frozen=True)
class Settled:
    """What a run has learnt of its arrays. Once a round is aggregated, later rounds inherit it."""

    schema: Schema
    replaced: Shapes | None  # These are the server's shapes, if most nodes have chosen others.

    def fits(self, model: Model) -> bool:
        """Whether a global model has the shapes from before the nodes' choice, or from after it."""
        return shapes_of(model) in (self.replaced, shapes_of(self.schema.layout))

    def state(self) -> dict[str, Any]:
        """What a saved run holds of this."""
        return {
            "layout": {key: [s.shape, s.dtype.str] for key, s in self.schema.layout.items()},
            "replaced": self.replaced,
            "statistics": self.schema.statistics,
            "unbounded": self.schema.masks,
        }

    @staticmethod
    def restored(state: dict[str, Any]) -> "Settled":
        """Undo `state`."""
        layout = {key: Slot(tuple(s), np.dtype(d)) for key, (s, d) in state["layout"].items()}
        schema = Schema(layout, frozenset(state["statistics"]), frozenset(state["unbounded"]))
        replaced = state["replaced"]
        if replaced is not None:
            replaced = {key: tuple(shape) for key, shape in replaced.items()}
        return Settled(schema, replaced)


@dataclass(frozen=True)
class Baseline:
    """What a round's replies are compared with.

    Attributes
    ----------
    model
        The whole global model, as it went out.
    schema
        The arrays that a reply must hold.
    replaced
        The server's shapes, if most nodes have chosen others.
    deltas
        Whether replies hold changes to the model.
    is_first
        Whether no round has been aggregated yet. Later, a key that an option names may be gone.
    change
        How most nodes have changed the layout in this round, for the log.
    """

    model: Model
    schema: Schema
    replaced: Shapes | None
    deltas: bool
    is_first: bool
    change: str = ""

    @staticmethod
    def of(model: Model, options: Options, settled: Settled | None) -> "Baseline":
        """Raises `ValueError` if the model or the keys that the options name are wrong."""
        if options.lora and not model:
            raise ValueError("lora=True takes the result's rank from a first model: give one")
        trained = model
        if options.trained_keys:
            keys = matching(model, options.trained_keys, "trained_keys")
            trained = {key: values for key, values in model.items() if key in keys}
        layout, replaced = layout_of(trained), None
        if settled and settled.replaced is not None and settled.fits(model):
            layout, replaced = dict(settled.schema.layout), settled.replaced
        if settled and shapes_of(layout) == shapes_of(settled.schema.layout):
            statistics, masks = settled.schema.statistics, settled.schema.masks
        else:
            statistics = frozenset(find_statistics(shapes_of(model), model.__getitem__))
            masks = frozenset()
        schema = Schema(
            layout,
            statistics=statistics,
            masks=masks | _keys_with_infinity(trained),
            frozen=frozenset(model.keys() - trained.keys()),
            pairs=tuple(find_pairs(shapes_of(trained))) if options.lora else (),
        )
        baseline = Baseline(model, schema, replaced, options.deltas, is_first=settled is None)
        baseline = baseline.excluding(options.exclude)
        for key in sorted(schema.factors.difference(baseline.schema.in_distance)):
            raise ValueError(f"the server's LoRA factor {quoted(key)} must hold finite floats")
        return baseline

    def excluding(self, patterns: Iterable[Any]) -> "Baseline":
        """The same baseline, with the keys that the option `exclude` names."""
        excluded = frozenset(self.matching(patterns, "exclude"))
        return replace(self, schema=replace(self.schema, excluded=excluded))

    def matching(self, patterns: Iterable[Any], option: str) -> set[str]:
        """The keys that an option names, among the server's and the clients'."""
        keys = dict.fromkeys([*self.schema.layout, *self.model, *(self.replaced or ())])
        return matching(keys, patterns, option, strict=self.is_first and bool(keys))

    @property
    def is_open(self) -> bool:
        """Whether a majority of the nodes can still choose the layout and the masks."""
        return self.is_first or bool(self.change)

    @cached_property
    def start(self) -> Model | None:
        """The global model in the layout of the replies, if it has all those arrays."""
        layout = self.schema.layout
        arrays = self.model if self.replaced is None else values_in(self.model, shapes_of(layout))
        if arrays is None:
            return None
        return {key: arrays[key].astype(slot.dtype, copy=False) for key, slot in layout.items()}

    @cached_property
    def origin(self) -> Model | None:
        """What a client sends if it changes nothing, if that is known."""
        if not self.deltas:
            return self.start
        # Booleans have no differences, so clients send their values.
        return {
            key: self.model[key].astype(bool) if slot.dtype.kind == "b" else np.zeros(*slot)
            for key, slot in self.schema.layout.items()
        }

    def next_model(self, aggregate: Model) -> Model:
        """The model that follows from the aggregate of the replies."""
        if self.deltas:
            return self.model | {key: added(self.model[key], aggregate[key]) for key in aggregate}
        return self.model | aggregate if self.schema.frozen else aggregate


def _keys_with_infinity(model: dict[str, Array]) -> frozenset[str]:
    keys = frozenset(key for key, values in model.items() if not all_finite(values))
    for key in sorted(keys):
        if np.isnan(model[key]).any():
            raise ValueError(
                f"the array {quoted(key)} of the server's model holds NaN: start from a model "
                "without it or, if it is a constant, leave it out of trained_keys"
            )
    return keys
