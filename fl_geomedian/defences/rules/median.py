"""The exact geometric median, behind any pre-aggregators."""

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.geometry import Decision, Geometry
from fl_geomedian.defences.rule import Context, Rule, Solution
from fl_geomedian.median.solve import solve


class MedianRule(Rule):
    """Returns the median itself."""

    name = "median"

    @property
    def uses_origin(self) -> bool:
        return "arc" in self.settings.steps

    def decide(self, geometry: Geometry) -> Decision:
        return Decision(geometry.median)

    def solve(self, data: Passes, weights: Floats, context: Context) -> Solution:
        """Without pre-aggregators, the solver certifies its result on the real updates."""
        if self.settings.steps:
            return super().solve(data, weights, context)
        median = solve(data, weights, self.settings.tol, self.settings.max_iterations)
        return Solution(**vars(median))
