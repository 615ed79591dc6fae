"""The filter: a mean of the updates that pass its tests, kept near their median."""

from collections.abc import Sequence
from typing import ClassVar

from fl_geomedian.defences.filter.history import History
from fl_geomedian.defences.filter.spectral import spectral_filter
from fl_geomedian.defences.geometry import Decision, Finding, Geometry
from fl_geomedian.defences.rule import Rule

_SUSPECT_BELOW = 0.5  # A client that keeps less of its weight than this is named in the log.


class FilterRule(Rule):
    """docs/filter.md explains the tests."""

    name = "filter"
    tracks_average = True
    remembers: ClassVar[dict[str, int]] = {
        "likeness": 2,
        "rounds_together": 2,
        "alignment": 1,
        "trend": 1,
        "rounds": 1,
        "opposition": 1,
        "steering": 1,
        "alarm": 1,
        "merit": 1,
    }

    @property
    def shared_fields(self) -> Sequence[str]:
        """Peers have no validation loss."""
        return [name for name in self.remembers if name != "merit"]

    def decide(self, geometry: Geometry) -> Decision:
        count, n = self.settings.num_malicious_nodes, len(geometry.weights)
        verdict = spectral_filter(
            geometry.rows,
            geometry.weights,
            geometry.median,
            History(**geometry.memory),
            hostile=min(count, (n - 1) // 2) if count else None,
            trusted=geometry.trusted,
            loss=geometry.loss,
            median_under=geometry.median_under,
        )
        findings = {
            index: Finding(kept, verdict.reason(index), kept < _SUSPECT_BELOW)
            for index, kept in enumerate(verdict.kept.tolist())
            if kept < 1
        }
        return Decision(verdict.coefficients, findings, verdict.history._asdict())
