"""The filter: a mean of the updates that pass its tests, kept near their median."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from fl_geomedian.defences.filter import evidence
from fl_geomedian.defences.filter.filtering import filtered
from fl_geomedian.defences.filter.known_count import filtered_with_count
from fl_geomedian.defences.geometry import Decision, Geometry
from fl_geomedian.defences.rule import Rule

# Peers store these fields in this order, so it must not change.
_SHARED = {
    "similarity": 2,
    "rounds_together": 2,
    "alignment": 1,
    "trend": 1,
    "rounds": 1,
    "opposition": 1,
    "steering": 1,
    "alarm": 1,
}


class FilterRule(Rule):
    """docs/filter.md explains the tests."""

    name = "filter"
    tracks_average = True
    remembers: ClassVar[dict[str, int]] = _SHARED | evidence.FIELDS

    @property
    def shared_fields(self) -> Sequence[str]:
        """Peers have no validation loss, and so no evidence from it."""
        return list(_SHARED)

    @property
    def judges_alone(self) -> bool:
        return not self.settings.num_malicious_nodes

    def restore(self, state: Mapping[str, Any]) -> None:
        """A monitored run can go on under the filter, with what has been learnt of its nodes."""
        saved = state.get("filter", state.get("monitor"))
        if saved is not None and "likeness" in saved["history"]:  # This is its name in format 2.
            saved = saved | {
                "history": saved["history"] | {"similarity": saved["history"]["likeness"]}
            }
        super().restore({} if saved is None else {self.name: saved})

    def decide(self, geometry: Geometry) -> Decision:
        minority = (len(geometry.weights) - 1) // 2
        count = min(self.settings.num_malicious_nodes or minority, minority)
        if self.settings.num_malicious_nodes and geometry.loss is None:
            return filtered_with_count(geometry, count)
        return filtered(geometry, largest_cluster=count)
