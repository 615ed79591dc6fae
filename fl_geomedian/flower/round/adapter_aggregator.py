"""A round's median under `lora=True`: that of the products, cut to the server's rank."""

from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.baseline import Plan
from fl_geomedian.aggregate.coordinator import Aggregate, Aggregator, Problem
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.screening import Model
from fl_geomedian.checks.types import Floats
from fl_geomedian.files.stored import rounded
from fl_geomedian.lora.keys import Pair
from fl_geomedian.lora.products import Factors, Products, Target, row_length
from fl_geomedian.model.layout import shapes_of

_STILL = 2e-7  # of the adapter's length: a shorter step is rounding


def aggregator_for(options: Options) -> Aggregator:
    """The one that the options ask for."""
    return AdapterAggregator(options) if options.lora else Aggregator(options)


class AdapterAggregator(Aggregator):
    """Hands the solver coordinates in place of the factors."""

    def _find(self, problem: Problem, plan: Plan) -> Aggregate:
        start, n = problem.origin, len(problem.models)
        assert start  # the layout is always the server's
        landmarks = [start, problem.trail] if problem.trail else [start]

        def factors_of(pair: Pair) -> list[Factors]:
            known = [self._factors(model, pair) for model in landmarks]
            return [_completed(self._factors(m, pair), known[0]) for m in problem.models] + known

        products = Products(plan.pairs, factors_of, self.options.per_layer)
        embedded = [products.embedded(k, m) for k, m in enumerate([*problem.models, *landmarks])]

        def restored(point: Model) -> tuple[Model, float]:
            if _coincide(point, products.coordinates(n)):
                return start | products.others(point), 0.0
            factors, cut = self._cut(products, point, plan, start)
            return point | factors, cut

        loss = problem.loss
        reduced = replace(
            problem,
            models=embedded[:n],
            origin=embedded[n],
            trail=embedded[n + 1] if problem.trail else None,
            loss=loss and (lambda point: loss(restored(point)[0])),
        )
        found = super()._find(reduced, plan)
        median, cut = restored(found.median)
        return replace(found, median=median, metrics=found.metrics | {"geomedian-lora-cut": cut})

    def _follow(self, start: Model, plan: Plan) -> None:
        """The trail is a running mean of the products too, since factors turn between rounds."""
        earlier = self._memory.trail_for(start) or start
        self._memory.follow(start)
        both = Products(plan.pairs, lambda pair: [self._factors(m, pair) for m in (start, earlier)])
        point = self._memory.blended(both.coordinates(0), both.coordinates(1))
        self._memory.trail = (self._memory.trail or {}) | self._cut(both, point, plan, start)[0]

    def _factors(self, model: Model, pair: Pair) -> Factors:
        return Factors.of(model, pair, self.options.scale_at(len(model[pair.a])))

    def _cut(
        self, products: Products, point: Model, plan: Plan, like: Model
    ) -> tuple[Model, float]:
        targets = {}
        for pair in plan.pairs:
            rank, basis = len(like[pair.a]), self._factors(like, pair).basis
            targets[pair] = Target(rank, self.options.scale_at(rank), row_length(like, pair), basis)
        factors, cut = products.factors(point, targets, shapes_of(like))
        return {key: rounded(values, like[key].dtype) for key, values in factors.items()}, cut


@np.errstate(all="ignore")
def _completed(own: Factors, server: Factors) -> Factors:
    """A reply of lower rank, with the server's directions that it had no room for.

    Without them, what only a minority's rank can hold would fade from round to round. A reply
    that is no nearer to the server's first directions than zero is did not start from them.
    """
    rank = len(own.gains)
    head = Factors(server.gains[:rank], server.basis[:rank])
    if rank >= len(server.gains) or not own.dot(own) < 2 * own.dot(head):
        return own
    return Factors(
        *(np.vstack([part, whole[rank:]]) for part, whole in zip(own, server, strict=True))
    )


def _coincide(point: Model, origin: dict[Any, Floats]) -> bool:
    norm = np.linalg.norm
    return all(norm(point[key] - own) <= _STILL * norm(own) for key, own in origin.items())
