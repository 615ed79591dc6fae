"""FedAvg's mean, with a report of what the filter would have done. It is not robust."""

from dataclasses import replace

from fl_geomedian.defences.geometry import Decision, Geometry
from fl_geomedian.defences.rules.filter import FilterRule
from fl_geomedian.model.weights import shares


class MonitorRule(FilterRule):
    """Runs the filter for its findings and its memory alone."""

    name = "monitor"
    is_robust = False

    def decide(self, geometry: Geometry) -> Decision:
        mean = shares(geometry.weights * shares(geometry.reported_sizes))
        return replace(super().decide(geometry), coefficients=mean)
