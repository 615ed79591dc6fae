"""A rule's memory as the blob that peers certify with each result."""

from collections.abc import Mapping, Sequence

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.defences.memory import moving_average
from fl_geomedian.defences.rule import Rule, make_rule
from fl_geomedian.defences.settings import Settings
from fl_geomedian.network.adapters import Adapters
from fl_geomedian.network.update import Update

# Each number in a leader's copy of the rule's records may differ by this much.
_LEEWAY = 1e-3
# An average of adapters is factorised, so it may differ by this fraction of its length.
_FACTORS_LEEWAY = 1e-5


class RuleMemory:
    """The stored format of the memory of `n` peers. The last of `layouts` is the current one.

    A blob holds the rule's records and then, if the rule tracks it, the moving average of the
    global model. That average covers the update's `leading` entries whatever their roles, so its
    size is the same in every round.
    """

    def __init__(
        self,
        settings: Settings,
        n: int,
        layouts: Sequence[Update],
        keeps_model: bool,
        adapters: Adapters | None,
    ) -> None:
        self._settings = settings
        self._n = n
        self._adapters = adapters
        self._layouts = layouts
        self._update = layouts[-1]
        rule = make_rule(settings)
        self._records_size = sum(n ** rule.remembers[k] for k in rule.shared_fields)
        self._keeps_average = keeps_model and rule.tracks_average

    def size(self, layout: Update) -> int:
        """Return the number of bytes of the memory that goes with a result in this layout."""
        average_size = _average_size(layout) if self._keeps_average else 0
        return 8 * int(self._records_size + average_size)

    def agrees(self, own: Array, proposed: Array) -> bool:
        """Return whether a leader's memory equals this peer's, apart from rounding."""
        records, average = self._split(proposed)
        own_records, own_average = self._split(own)
        same_records = np.allclose(records, own_records, rtol=0, atol=_LEEWAY)
        if self._adapters is None:
            return same_records and np.array_equal(average, own_average)
        with np.errstate(all="ignore"):
            gap = np.linalg.norm(average - own_average)
        return same_records and bool(gap <= _FACTORS_LEEWAY * np.linalg.norm(own_average))

    def _split(self, memory: Array) -> list[Floats]:
        """Return the rule's records and the moving average."""
        return np.split(memory.view("<f8"), [self._records_size])

    def recall(self, memory: Array | None, origin: Mapping[int, Array] | None) -> Rule:
        """Return a new rule with the memory that the peers certified in the last round."""
        rule = make_rule(self._settings)
        if memory is None:
            return rule
        numbers, average = self._split(memory)
        records = rule.memory.blank(self._n)
        for name in rule.shared_fields:
            stored, numbers = np.split(numbers, [records[name].size])
            records[name][:] = stored.reshape(records[name].shape)
        rule.memory.store(range(self._n), records)
        if average.size and origin is not None:
            rule.memory.average = self._read_average(average, origin)
        return rule

    def _read_average(self, average: Floats, origin: Mapping[int, Array]) -> dict[int, Array]:
        """Split a stored average by position. Where an older layout lacks a mask, it starts now."""
        layout = next(one for one in self._layouts if _average_size(one) == average.size)
        by_key = {}
        for entry in layout.leading:
            by_key[str(entry.key)], average = np.split(average, [entry.layer.size])
        return {
            position: by_key.get(str(entry.key), origin[position])
            for position, entry in enumerate(self._update.leading)
        }

    def remember(self, rule: Rule, origin: Mapping[int, Array] | None) -> Array | None:
        """Return the memory after a round from `origin`, or None if the rule keeps none."""
        if not self.size(self._update):
            return None
        records = rule.memory.recall(range(self._n))
        parts = [records[name].ravel() for name in rule.shared_fields]
        if origin is not None and self._keeps_average:
            model = self._averaged_part(origin)
            average = self._averaged_part(rule.memory.average or origin)
            advance = self._adapters.moving_average if self._adapters else moving_average
            parts += advance(model, average).values()
        return np.concatenate(parts, dtype="<f8").view(np.uint8)

    def _averaged_part(self, model: Mapping[int, Array]) -> dict[int, Array]:
        """Return the arrays that have a moving average, with zero for a mask's infinities."""
        arrays = {}
        for position in range(len(self._update.leading)):
            values = model[position]
            if self._update.entries[position].is_mask:
                values = np.where(np.isinf(values), 0, values)
            arrays[position] = values
        return arrays


def _average_size(layout: Update) -> int:
    return sum(entry.layer.size for entry in layout.leading)
