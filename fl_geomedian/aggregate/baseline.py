"""What becomes of each array in a round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.screening import FAILURES, BadReply, Model, Reply, Screened, most
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files import npy
from fl_geomedian.lora import keys as adapters
from fl_geomedian.model.batch_norm import find_statistics
from fl_geomedian.model.infinity import added, mostly_masked
from fl_geomedian.model.layout import (
    Layout,
    Shapes,
    Slot,
    common_layout,
    conformed,
    difference,
    fits,
    largest_group,
    layout_of,
    loses_steps,
    same_values,
    shapes_of,
    values_in,
)
from fl_geomedian.model.lora_codec import check_measured
from fl_geomedian.model.rounding import rounding_spoils

_SAME_LAYOUT = (
    "All clients must send the same keys, shapes and kinds of number. If they send a part of the "
    "model, name it in trained_keys."
)
_LARGEST_FACTOR = 1e60
_SPLIT = (
    "{} of the {} nodes asked have changed their layout, and in mid-run all must change together. "
    "Have all clients send the same keys, or start a new run from a model in the new layout"
)


@dataclass(frozen=True)
class Roles:
    """What is known of a run's arrays. Once a round is aggregated, later rounds inherit it."""

    layout: Layout  # of replies
    replaced: Shapes | None  # the server's own, if most nodes have set another layout
    statistics: frozenset[str]  # BatchNorm's
    unbounded: frozenset[str]  # may hold infinity

    def state(self) -> dict[str, Any]:
        """For a saved run."""
        layout = {key: [slot.shape, slot.dtype.str] for key, slot in self.layout.items()}
        return vars(self) | {"layout": layout}

    @staticmethod
    def restored(state: dict[str, Any]) -> "Roles":
        """Undo `state`."""
        layout = {key: Slot(tuple(s), np.dtype(d)) for key, (s, d) in state["layout"].items()}
        replaced = state["replaced"] and {key: tuple(s) for key, s in state["replaced"].items()}
        return Roles(
            layout, replaced, frozenset(state["statistics"]), frozenset(state["unbounded"])
        )


class Plan:
    """Sorts the arrays into trained and frozen, and the trained into measured and unmeasured."""

    def __init__(self, model: Model, options: Options, earlier: Roles | None) -> None:
        self.model, self._options, self._settled = model, options, earlier is not None
        self.frozen: set[str] = set()
        self._strict = earlier is None  # later, a key that an option names may have come and gone
        self.change = ""  # how most nodes have changed the layout in this round
        if options.trained_keys:
            self.frozen = model.keys() - matching(model, options.trained_keys, "trained_keys")
        trained = {key: values for key, values in model.items() if key not in self.frozen}
        layout, replaced = layout_of(trained), None
        followed = earlier is not None and earlier.replaced is not None
        if (
            earlier
            and followed
            and shapes_of(model) in (earlier.replaced, shapes_of(earlier.layout))
        ):
            layout, replaced = earlier.layout, earlier.replaced
        if earlier and shapes_of(layout) == shapes_of(earlier.layout):
            statistics, unbounded = earlier.statistics, earlier.unbounded
        else:
            statistics = frozenset(find_statistics(shapes_of(model), model.__getitem__))
            unbounded = frozenset()
        self.roles = Roles(layout, replaced, statistics, unbounded | _unbounded(trained))
        self._start = trained if replaced is None else values_in(model, shapes_of(layout))
        self._excluded = self.matching(options.exclude, "exclude")
        self.pairs = adapters.find_pairs(shapes_of(trained)) if options.lora and model else []
        self._factors = {key for pair in self.pairs for key in pair[:2]}
        check_measured(self.pairs, self._excluded)
        for key in sorted(self._factors - self.measured.keys()):
            raise ValueError(f"the server's LoRA factor {quoted(key)} must hold finite floats")

    def matching(self, patterns: Any, name: str) -> set[str]:
        """The keys that an option names, among the server's and the clients'."""
        keys = [*self.roles.layout, *self.model, *(self.roles.replaced or ())]
        return matching(dict.fromkeys(keys), patterns, name, strict=self._strict and bool(keys))

    @property
    def unmeasured(self) -> set[str]:
        """The keys that get the median of each value, besides those of integers."""
        return self._excluded | self.roles.statistics | self.roles.unbounded

    @property
    def measured(self) -> Layout:
        """The arrays that count in the distance."""
        slots, unmeasured = self.roles.layout.items(), self.unmeasured
        return {key: s for key, s in slots if s.dtype.kind in "fc" and key not in unmeasured}

    @property
    def start(self) -> Model | None:
        """The server's model in the replies' layout, if it has such values."""
        if self._start is None:
            return None
        layout = self.roles.layout
        return {key: v.astype(layout[key].dtype, copy=False) for key, v in self._start.items()}

    def unchanged(self, key: str) -> Array:
        """What a client sends under a key if it changes nothing."""
        slot = self.roles.layout[key]
        if self._options.deltas and slot.dtype.kind != "b":
            return np.zeros(*slot)
        return (self._start or self.model)[key].astype(slot.dtype, copy=False)

    def follow_majority(self, screened: Screened) -> None:
        """Take the layout that more than half of the nodes asked agree on, if there is one."""
        asked, expected, deltas = len(screened.asked), self.roles.layout, self._options.deltas
        if self._options.trained_keys or self._options.lora:
            return
        if self._settled and most(asked, (fits(reply, expected) for reply in screened.models())):
            return
        own = shapes_of(expected)
        group, conforming = largest_group(screened.models(), own)
        if group and (not group[0] or (deltas and not values_in(self.model, shapes_of(group[0])))):
            group = []  # no model at all, or changes to arrays that the server does not have
        if self._settled and len(group) < len(screened.good):
            # One honest node that changes early would make a majority of the hostile ones.
            if 2 * len(group) > asked:
                screened.veto = _SPLIT.format(len(group), asked)
            return
        if 2 * conforming > asked:
            group = [reply for reply in screened.models() if shapes_of(reply) == own]
        elif 2 * len(group) <= asked:
            if group and len(group) >= conforming:  # or the few who conform would set the model
                screened.veto = (
                    f"{len(group)} of the {asked} nodes asked agree on a layout that is not the "
                    "server's, and more than half must. Start from a model in the clients' layout, "
                    "or set trained_keys"
                )
            return
        layout = common_layout(group, self.model, asked, deltas)
        start = values_in(self.model, shapes_of(layout))
        if layout != expected:

            def values_of(key: str) -> Array:
                return (
                    start[key] if start else _typical([reply[key] for reply in group], layout[key])
                )

            statistics = frozenset(find_statistics(shapes_of(layout), values_of))
            unbounded = self.roles.unbounded if start else frozenset()
            self.roles = Roles(layout, shapes_of(self.model), statistics, unbounded)
            self._start, self._settled, self.change = start, False, difference(expected, layout)
            self._excluded = self.matching(self._options.exclude, "exclude")

    def discarded(self, screened: Screened) -> list[str]:
        """The arrays outside `trained_keys` that most nodes have trained all the same."""

        def trained(key: str, reply: Reply) -> bool:
            try:
                sent = npy.view(reply.unused[key])
            except (KeyError, npy.BadArray):
                return False
            return bool(sent.any()) if deltas else not same_values(self.model[key], sent)

        replies, deltas = screened.good.values(), self._options.deltas
        return [
            k for k in sorted(self.frozen) if most(len(replies), (trained(k, r) for r in replies))
        ]

    def adopt_masks(self, screened: Screened) -> bool:
        """Allow infinity in the arrays where most nodes start out with it. Say if there are any."""
        models, asked, partly = screened.models(), len(screened.asked), self._start is not None
        bounded = self.roles.layout.keys() - self.roles.unbounded - self._factors
        keys = () if self._settled else bounded
        masks = {key for key in keys if mostly_masked(models, key, asked, partly)}
        self.roles = replace(self.roles, unbounded=self.roles.unbounded | masks)
        screened.sift(self._check_masks, screened.good if masks else ())
        return bool(masks)

    def conform(self, reply: Reply) -> Reply:
        """A reply in the round's layout. Raises `BadReply`."""
        try:
            arrays = conformed(reply.arrays, self._at_ranks_of(reply.arrays))
        except ValueError as fault:
            raise BadReply(str(fault), _SAME_LAYOUT) from fault
        return self._check_masks(replace(reply, arrays=arrays))

    def _at_ranks_of(self, sent: Model) -> Layout:
        layout = self.roles.layout
        if not self.pairs or not self._factors <= sent.keys():
            return layout
        shapes, like = shapes_of(sent), shapes_of(layout)
        for pair in self.pairs:
            rank = adapters.rank_of(pair, shapes, like)
            try:
                self._options.scale_at(rank)
            except FAILURES as error:  # the client chose what the user's function is asked
                cause = f"lora_scale fails at its rank {rank}: {quoted(repr(error))}"
                raise BadReply(cause, "Give lora_scale a value for each client's rank.") from error
        return layout | {key: Slot(shapes[key], layout[key].dtype) for key in self._factors}

    def cancels_adapters(self, screened: Screened, median: Model) -> bool:
        """Whether this is a median of LoRA's factors, and those lie in different bases."""
        key = None if self._options.lora or self._options.deltas else adapters.first_basis(median)
        if key is None or key not in self.measured or median[key].dtype.kind != "f":
            return False
        return adapters.in_other_bases([model[key] for model in screened.models()], median[key])

    def _check_masks(self, reply: Reply) -> Reply:
        for key in sorted(self.roles.unbounded & reply.arrays.keys()):
            if np.isnan(reply.arrays[key]).any():
                raise BadReply(f"the array {quoted(key)} holds NaN")
        return reply

    def check_finite(self, reply: Reply) -> Reply:
        """Raise `BadReply` for NaN, or for infinity where it has no honest use."""
        for key, values in reply.arrays.items():
            if key not in self.roles.unbounded and not all_finite(values):
                raise BadReply(f"the array {quoted(key)} is not finite as {values.dtype}")
            if key in self._factors and float(abs(values).max()) > _LARGEST_FACTOR:
                raise BadReply(f"the LoRA factor {quoted(key)} is so large that products overflow")
        return reply

    def next_model(self, median: Model) -> Model:
        """The model that follows from the median of the replies."""
        if self._options.deltas:
            return self.model | {k: added(self.model[k], change) for k, change in median.items()}
        return self.model | median if self.frozen else median

    def stands_still(self, median: Model) -> bool:
        """Whether the median is what a node sends that has learnt nothing."""
        keys, start = list(self.measured), self._start
        if self._options.deltas:
            return bool(keys) and not any(median[key].any() for key in keys)
        if not keys or start is None:
            return False
        return all(np.array_equal(median[key], start[key]) for key in keys)

    @np.errstate(all="ignore")
    def takes_models_for_changes(self, median: Model) -> bool:
        """Whether the median of changes lies much nearer to the model than to zero."""
        if not self._options.deltas:
            return False
        pairs = [(median[key], self.model[key]) for key in self.measured]
        apart = np.hypot.reduce([np.linalg.norm(change - values) for change, values in pairs])
        return bool(2 * apart < np.hypot.reduce([np.linalg.norm(change) for change, _ in pairs]))

    def loses_steps(self, screened: Screened) -> bool:
        """Whether conforming the replies will round much of most nodes' steps away."""
        start, asked = None if self._options.deltas else self.start, len(screened.asked)
        comparable = self._options.deltas or start is not None
        return comparable and loses_steps(screened.models(), self.roles.layout, start, asked)

    def loses_change(self, median: Model) -> bool:
        """Whether adding the median of changes to the model rounds much of it away."""
        narrow = {k: v.dtype for k, v in median.items() if v.dtype == np.float16}
        return self._options.deltas and rounding_spoils(
            (self.model[key], self.model[key].astype(np.float32) + median[key], dtype)
            for key, dtype in narrow.items()
        )


def _unbounded(model: Model) -> set[str]:
    keys = {key for key, values in model.items() if not all_finite(values)}
    for key in sorted(keys):
        if np.isnan(model[key]).any():
            raise ValueError(
                f"the array {quoted(key)} of the server's model holds NaN: start from a model "
                "without it or, if it is a constant, leave it out of trained_keys"
            )
    return keys


def _typical(arrays: Sequence[Array], slot: Slot) -> Array:
    middle = np.sort(np.stack([array.real for array in arrays]), axis=0)[len(arrays) // 2]
    with np.errstate(all="ignore"):
        return np.asarray(middle).astype(slot.dtype)
