"""Turn the engine's outcome into a report by node."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fl_geomedian.aggregate.engine import Engine, Outcome
from fl_geomedian.aggregate.idle import distance, idle_clients
from fl_geomedian.aggregate.outliers import far_points
from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.geometry import APART_FROM_EQUALS
from fl_geomedian.model.schema import Schema


def report_of(
    outcome: Outcome, engine: Engine, schema: Schema, nodes: Sequence[Any], weights: Floats
) -> RoundReport:
    """The report of the nodes whose updates were finite. The batch's models are dicts of arrays."""
    result, batch = outcome.result, engine.batch
    rows = np.delete(np.arange(len(nodes)), result.excluded).tolist()
    used, distances = [nodes[row] for row in rows], result.distances[rows]

    keys = [key for key in schema.in_distance if key in outcome.encoded]
    origin = batch.origin or {key: np.zeros_like(outcome.encoded[key]) for key in keys}
    step_length = distance(outcome.encoded, origin, keys)
    idle = {}
    if batch.origin:
        models = [batch.models[row] for row in rows]
        idle = idle_clients(models, origin, keys, weights[rows], distances, step_length)

    suspects = {}
    for index, ratio in far_points(distances, _numbers_in_distance(schema), step_length).items():
        far = f"{ratio:.3g} times as far from the median as most"
        suspects[used[index]] = far if np.median(distances) else APART_FROM_EQUALS
    for row, finding in outcome.findings.items():
        if finding.suspect:
            suspects[nodes[row]] = f"keeps {finding.kept:.0%} of its weight: it {finding.reason}"

    def by_node(values: Floats) -> dict[Any, float]:
        return dict(zip(used, values[rows].tolist(), strict=True)) if len(values) else {}

    return RoundReport(
        distances=by_node(result.distances),
        shares=by_node(result.coefficients),
        suspects=suspects,
        kept=by_node(result.kept),
        reasons={nodes[row]: f"it {reason}" for row, reason in result.reasons.items()},
        idle={used[index]: length for index, length in idle.items()},
    )


def _numbers_in_distance(schema: Schema) -> int:
    slots = (schema.layout[key] for key in schema.in_distance)
    return sum(math.prod(slot.shape) * (2 if slot.dtype.kind == "c" else 1) for slot in slots)
