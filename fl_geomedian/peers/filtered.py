"""The filter among peers that do not see each other's updates, and the check of its result.

The filter needs only coordinates, and a linear sketch of each step supplies them. Every peer runs
the filter on the same sketches, and so learns each peer's coefficient. A sum over a spanning tree
then forms the result. docs/protocol.md derives what the check guarantees.
"""

from typing import NamedTuple

import numpy as np

from fl_geomedian.aggregate.engine import Engine, Outcome
from fl_geomedian.aggregate.reporting import report_of
from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.rule import Context, Rule
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.schema import Schema
from fl_geomedian.model.weights import majority_radius
from fl_geomedian.peers.certificate import LONGEST, RESIDUAL, SHORTEST, SKETCH

# A longer step counts as not finite, because its coefficient could underflow.
LONGEST_MEASURED = 1e300
# The sums and the sketches are accurate to this fraction of a typical step.
_PRECISION = 1e-5


class Measured(NamedTuple):
    """Vectors, as the length of each and a sketch of its direction."""

    lengths: Floats
    directions: Floats

    def sketches(self) -> Floats:
        """Return the sketch of each whole vector. No direction counts as far longer than one."""
        longest = LONGEST if self.directions.shape[1] >= SKETCH else 1 + 1e-6
        clipping = longest / np.maximum(np.linalg.norm(self.directions, axis=1), longest)
        return np.asarray(self.directions * clipping[:, None] * self.lengths[:, None])


class Filtered(NamedTuple):
    """The filter's decision. Each array has an entry for each voter, and then the global model's.

    Attributes
    ----------
    coefficients
        The result is this combination of the models. The coefficients sum to one.
    distances
        Each model's distance from the result, according to the sketches.
    scale
        The length of a typical step plus that of the result's, which sets the sum's precision.
    """

    coefficients: Floats
    distances: Floats
    scale: float
    converged: bool
    report: RoundReport


def decide_on_sketches(
    rule: Rule, steps: Measured, to_average: Floats | None, weights: Floats, context: Context
) -> Outcome:
    """Apply the filter to the voters' steps, and update its memory.

    `to_average` is the sketch of the vector from the global model to its moving average, if any.
    """
    rows = steps.sketches()
    engine = Engine(Batch(rows, np.zeros(rows.shape[1]), to_average))
    return engine.run(Schema({}), rule, weights, context)


def filter_sketches(
    rule: Rule, steps: Measured, to_average: Floats | None, weights: Floats, context: Context
) -> Filtered:
    """Return what peers need of `decide_on_sketches`, in order to form its result and check it."""
    outcome = decide_on_sketches(rule, steps, to_average, weights, context)
    of_voters = outcome.combination[: len(weights)]
    step_length = float(np.hypot.reduce(abs(outcome.result.median)))
    return Filtered(
        coefficients=np.append(of_voters, 1 - of_voters.sum()),
        distances=np.append(outcome.result.distances, step_length),
        scale=majority_radius(steps.lengths, weights) + step_length,
        converged=outcome.result.converged,
        report=report_of(outcome, Batch([]), Schema({}), rule, context.clients, weights),
    )


@np.errstate(all="ignore")
def is_filtered_mean(filtered: Filtered, offsets: Measured, rounding: float) -> bool:
    """Return whether a result is the one that the filter chose, up to an error of `rounding`.

    `offsets` lead to the result from each voter's model and then from the global model. Their
    sketches must come from a seed that was drawn after the result was fixed.
    """
    slack = _PRECISION * filtered.scale + rounding
    shortest = SHORTEST if offsets.directions.shape[1] >= SKETCH else 1 - RESIDUAL
    # This test alone gives the bound, because every honest voter states its true distance.
    if not (offsets.lengths <= filtered.distances / shortest + slack).all():
        return False
    # Under the coefficients the offsets cancel, so no voter can add more than its own term.
    remainder = np.hypot.reduce(abs(filtered.coefficients @ offsets.sketches()))
    terms = abs(filtered.coefficients) @ filtered.distances.clip(max=np.finfo(float).max)
    return bool(remainder <= RESIDUAL * terms + slack)
