"""Turn the engine's outcome into a report by node."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fl_geomedian.aggregate.engine import Outcome
from fl_geomedian.aggregate.idle import distance, idle_clients
from fl_geomedian.aggregate.outliers import far_points
from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.geometry import APART_FROM_EQUALS
from fl_geomedian.defences.rule import Rule
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.schema import Schema

_UNUSUAL_BELOW = 0.9  # A node that keeps more of its weight has lost nothing to speak of.


def report_of(
    outcome: Outcome,
    batch: Batch,
    schema: Schema,
    rule: Rule,
    nodes: Sequence[Any],
    weights: Floats,
) -> RoundReport:
    """The report of the nodes whose updates were finite. The batch's models are dicts of arrays."""
    result = outcome.result
    rows = np.delete(np.arange(len(nodes)), result.excluded).tolist()
    suspects, idle = (
        ({}, {}) if rule.judges_alone else _far_and_idle(outcome, batch, schema, rows, weights)
    )
    unusual, effects = {}, {}
    for row, finding in outcome.findings.items():
        if finding.loss_effect is not None:
            effects[row] = finding.loss_effect
        if finding.idle_length is not None:
            idle[row] = finding.idle_length
        if finding.suspect:
            verb = "keeps" if rule.is_robust else "would keep"
            suspects[row] = f"{verb} {finding.kept:.0%} of its weight: it {finding.reason}"
        elif finding.kept < _UNUSUAL_BELOW and row not in suspects and row not in idle:
            unusual[row] = f"it {finding.reason}"

    def by_node(values: Mapping[int, Any]) -> dict[Any, Any]:
        return {nodes[row]: value for row, value in values.items()}

    def of_each(values: Floats) -> dict[Any, float]:
        return by_node(dict(zip(rows, values[rows].tolist(), strict=True))) if len(values) else {}

    return RoundReport(
        distances=of_each(result.distances),
        shares=of_each(result.coefficients),
        suspects=by_node(suspects),
        kept=of_each(result.kept),
        reasons=by_node({row: f"it {reason}" for row, reason in result.reasons.items()}),
        idle=by_node(idle),
        unusual=by_node(unusual),
        loss_effects=by_node(effects),
    )


def far_updates(distances: Floats, dimension: int, step_length: float) -> dict[int, str]:
    """By index, why each update that lies far from the result is a suspect."""
    far = {}
    for index, ratio in far_points(distances, dimension, step_length).items():
        reason = f"{ratio:.3g} times as far from the median as most"
        far[index] = reason if np.median(distances) else APART_FROM_EQUALS
    return far


def _far_and_idle(
    outcome: Outcome, batch: Batch, schema: Schema, rows: list[int], weights: Floats
) -> tuple[dict[int, str], dict[int, float]]:
    """By row, the updates that lie far from the result, and those that are nearly zero."""
    distances = outcome.result.distances[rows]
    keys = [key for key in schema.in_distance if key in outcome.encoded]
    origin = batch.origin or {key: np.zeros_like(outcome.encoded[key]) for key in keys}
    step_length = distance(outcome.encoded, origin, keys)
    reasons = far_updates(distances, _numbers_in_distance(schema), step_length)
    far = {rows[index]: reason for index, reason in reasons.items()}
    if not batch.origin:
        return far, {}
    models = [batch.models[row] for row in rows]
    idle = idle_clients(models, origin, keys, weights[rows], distances, step_length)
    return far, {rows[index]: length for index, length in idle.items()}


def _numbers_in_distance(schema: Schema) -> int:
    slots = (schema.layout[key] for key in schema.in_distance)
    return sum(math.prod(slot.shape) * (2 if slot.dtype.kind == "c" else 1) for slot in slots)
