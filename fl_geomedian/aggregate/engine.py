"""The one path from a round's models to their aggregate.

Codecs encode the models as real vectors. The schema says which of those are part of the distance.
The rule combines them, the others get the median of each value, and the codecs decode the result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_means, unmeasured_medians
from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.backends.choice import open_passes
from fl_geomedian.backends.interface import Passes
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.defences.geometry import Finding
from fl_geomedian.defences.rule import Context, Rule, Solution
from fl_geomedian.median.finite import on_finite_rows
from fl_geomedian.model.codecs import Batch, Codec
from fl_geomedian.model.points import Entry, Points, read_points
from fl_geomedian.model.schema import Schema
from fl_geomedian.model.vectors import left_out
from fl_geomedian.model.weights import shares


@dataclass(frozen=True)
class Outcome:
    """A result, with what only the report and the metrics need."""

    result: MedianResult
    encoded: Any  # This is the result before it was decoded.
    findings: Mapping[int, Finding] = field(default_factory=dict)
    metrics: Mapping[str, Any] = field(default_factory=dict)
    notices: Sequence[tuple[Notice, Mapping[str, Any]]] = ()  # These are to be logged.
    combination: Floats = field(default_factory=lambda: np.zeros(0))  # `Solution` explains this.


class WholeModelRule(Rule):
    """A rule that is handed finite models as they are, and so cannot use coordinates."""

    def aggregate(self, points: Points, weights: Floats, batch: Batch, context: Context) -> Outcome:
        """The aggregate of all entries. `batch` holds the reference points."""
        raise NotImplementedError


class Engine:
    """Encodes a batch at once, and aggregates it in `run`."""

    def __init__(self, batch: Batch, codecs: Sequence[Codec] = ()) -> None:
        for codec in codecs:
            batch = codec.encode(batch)
        self.batch, self._codecs = batch, codecs
        self.points = read_points(batch.models, keep_on_device=True)

    def run(
        self, schema: Schema, rule: Rule, weights: Floats, context: Context | None = None
    ) -> Outcome:
        """Aggregate the finite models. Raises `NoPointLeft` if none of them has any weight."""
        points = self.points.with_roles(schema)
        context = context or Context(range(points.n))
        if isinstance(rule, WholeModelRule):
            outcome = rule.aggregate(points, weights, self.batch, context)
        else:
            with numerics():
                outcome = self._aggregate(points, rule, weights, context)
        result = outcome.result
        used = np.ones(points.n, bool)
        used[list(result.excluded)] = False
        median, distances = self._decode(result.median, weights * used), result.distances
        for codec in self._codecs:
            with np.errstate(over="ignore"):
                distances = distances / codec.scale
        cut = sum((codec.truncation_error for codec in self._codecs), 0.0)
        return replace(outcome, result=replace(result, median=median, distances=distances, cut=cut))

    def _decode(self, model: Any, weights: Floats) -> Any:
        for codec in reversed(self._codecs):
            model = codec.decode(model, weights)
        return model

    def _aggregate(self, points: Points, rule: Rule, weights: Floats, context: Context) -> Outcome:
        entries = points.measured
        if rule.settings.per_layer and any(entry.layer.size for entry in entries):
            solution, rows = self._solve_each(points, rule, weights, context)
        else:
            solution, rows = self._solve(
                points, entries, points.candidates(), rule, weights, context
            )
        others = unmeasured_medians(points, rows, weights)
        if not rule.is_robust:
            others |= unmeasured_means(points, rows, solution.coefficients)
        median = _assemble(points, solution.point, others)
        coefficients, kept = np.zeros(points.n), np.zeros(points.n)
        distances = np.full(points.n, np.inf)
        coefficients[rows], distances[rows], kept[rows] = (
            solution.coefficients,
            solution.distances,
            1,
        )
        for index, finding in solution.findings.items():
            kept[index] = finding.kept
        result = MedianResult(
            median=median,
            coefficients=coefficients,
            distances=distances,
            residual=solution.residual,
            converged=solution.residual <= rule.settings.tol,
            iterations=solution.iterations,
            excluded=left_out(points.n, rows),
            kept=kept,
            reasons={
                index: finding.reason
                for index, finding in solution.findings.items()
                if finding.reason
            },
        )
        metrics = {"geomedian-residual": result.residual}
        return Outcome(result, median, solution.findings, metrics, combination=solution.combination)

    def _solve(
        self,
        points: Points,
        entries: Sequence[Entry],
        rows: Indices,
        rule: Rule,
        weights: Floats,
        context: Context,
    ) -> tuple[Solution, Indices]:
        """Apply the rule to some entries of those `rows` that are finite. Also returns the rows."""

        def solve(data: Passes) -> Solution:
            finite = data.index[data.index < points.n]
            flat_context = self._for_flat_layers(context, points, finite, weights)
            return rule.solve(data, shares(weights[finite]), flat_context)

        references = [self.batch.origin] if rule.uses_origin else []
        if self.batch.average is not None:
            references.append(self.batch.average)
        vectors = points.vectors_and(entries, references, "origin")
        vectors = vectors.take(np.append(rows, np.arange(points.n, vectors.n)))
        solution, rows = on_finite_rows(solve, open_passes(vectors))
        return solution, rows[rows < points.n]

    def _solve_each(
        self, points: Points, rule: Rule, weights: Floats, context: Context
    ) -> tuple[Solution, Indices]:
        """Apply the rule to each entry by itself, for `per_layer`."""
        entries = points.measured
        rows = points.candidates()
        rows = rows[points.vectors(entries).take(rows).finite()]
        parts = [self._solve(points, [entry], rows, rule, weights, context)[0] for entry in entries]
        sizes = [(self.batch.sizes or {}).get(entry.key, entry.layer.size) for entry in entries]
        return Solution(
            point=[part.point[0] for part in parts],
            coefficients=np.average([part.coefficients for part in parts], axis=0, weights=sizes),
            distances=np.hypot.reduce([part.distances for part in parts]),
            residual=max(part.residual for part in parts),
            iterations=max(part.iterations for part in parts),
        ), rows

    def _for_flat_layers(
        self, context: Context, points: Points, rows: Indices, weights: Floats
    ) -> Context:
        """A context whose loss takes what a rule forms: a flat array for each measured entry."""
        loss = context.loss
        if loss is None:
            return context
        others = cache(lambda: unmeasured_medians(points, rows, weights))
        used = weights * np.isin(np.arange(points.n), rows)

        def loss_of_layers(layers: list[Array]) -> float:
            return loss(self._decode(_assemble(points, layers, others()), used))

        return replace(context, loss=loss_of_layers)


def _assemble(points: Points, measured: list[Array], others: Mapping[Any, Array]) -> Any:
    flats = {entry.key: flat for entry, flat in zip(points.measured, measured, strict=True)}
    return points.restore({**flats, **others})
