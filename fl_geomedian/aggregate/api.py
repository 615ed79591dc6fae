"""`geometric_median`: the engine for one round of points, with no memory and no screening."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.engine import Engine
from fl_geomedian.aggregate.given_points import allowing_masks, schema_of, warn_of_excluded
from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.checks.arrays import as_array, widen
from fl_geomedian.checks.combinations import check_combination
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.notices import Notice
from fl_geomedian.defences.rule import NOT_ROBUST, make_rule
from fl_geomedian.defences.settings import Settings, unless_false
from fl_geomedian.lora.keys import OTHER_BASES, find_pairs, first_basis, in_other_bases
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.complex_pairs import is_complex
from fl_geomedian.model.lora_codec import LoraCodec
from fl_geomedian.model.points import Points, keyed_points
from fl_geomedian.model.schema import Schema
from fl_geomedian.model.weights import read_weights

LORA_BASES = Notice("lora-bases", OTHER_BASES)
NOT_CONVERGED = Notice(
    "not-converged",
    "The geometric median stopped at residual {residual:.3g}, above tol={tol:g}, after "
    "{iterations} iterations. Raise max_iterations or tol",
    once=False,
)


def geometric_median(
    points: Any,
    weights: Any = None,
    *,
    defence: str | None = None,
    tol: float = 1e-6,
    max_iterations: int = 300,
    num_malicious_nodes: int = 0,
    pre_aggregators: str | Sequence[str] | None = None,
    spectral_filter: bool = False,
    bucket_size: int = 2,
    seed: int = 0,
    origin: Any = None,
    per_layer: bool = False,
    exclude: str | Iterable[Any] = (),
    exclude_statistics: bool | None = None,
    lora: bool = False,
    lora_scale: float | Callable[[int], float] = 1.0,
    lora_rank: int | None = None,
) -> MedianResult:
    """Find the x that minimises the sum of w_i * ||x - b_i||.

    If the honest points lie within r of z and the others hold a share a of the weight, a result
    with residual p lies within r (1 - a) / sqrt((1 - a)^2 - (a + p)^2) of z, while 2a + p < 1.
    For the rounds of a training run, use `Aggregator`.

    Parameters
    ----------
    points
        The b_i: an (n, d) array or tensor, or a sequence of arrays, tensors, lists of layers or
        state dicts. They are never changed. A model's integers, booleans and masks are not part
        of the distance, and get the median of each value.
    weights
        The w_i, which must be finite and not negative. They are equal by default.
    defence : "median" or "filter" (default: "median")
        The exact median, or the mean of the points that pass the filter's tests, within one
        spread of the median. The spread is the radius about the median that holds over half of
        the weight. The residual is always that of the median.
    tol
        The residual to reach.
    max_iterations
        If `tol` is not reached by then, the best point comes back with a warning.
    num_malicious_nodes
        How many points may be Byzantine. It is lowered to under half of the finite points if need
        be. It turns on clipping and mixing in front of the median, or the filter's stricter tests.
    pre_aggregators
        The steps in front of the median, in order, as a list or joined by "+": "arc" (adaptive
        clipping), "nnm" (nearest-neighbour mixing) and "bucketing".
    spectral_filter
        True is another way to write `defence="filter"`.
    bucket_size, seed
        The size of bucketing's largest group, and the seed of its shuffle.
    origin
        The point that clipping and the filter measure from. Pass the global model if the points
        are models. The default is zero, which suits updates.
    per_layer
        Take a separate median for each entry of a model.
    exclude
        Keys, positions or shell-style patterns of entries to keep out of the distance. They get
        the median of each value.
    exclude_statistics
        Whether to exclude BatchNorm's running statistics too, as the strategies do. By default
        they stay in the distance, with a warning.
    lora
        The points hold LoRA adapters, of any ranks and bases. Take the median of the products
        s * B A, jointly with any other entries.
    lora_scale
        That s: a number, or a function of the rank such as `lambda r: 16 / r`.
    lora_rank
        The rank of the result. The default is the commonest.

    Returns
    -------
    MedianResult
        The median in the form of one point, with each point's coefficient and distance.

    Examples
    --------
    >>> geometric_median([[0, 0], [2, 0], [0, 2], [1e30, 1e30]]).median.round(3)
    array([1., 1.])
    """
    settings = Settings(
        defence=defence,
        spectral_filter=unless_false(spectral_filter),
        num_malicious_nodes=num_malicious_nodes,
        pre_aggregators=pre_aggregators,
        bucket_size=bucket_size,
        seed=seed,
        per_layer=per_layer,
        exclude=exclude,
        lora=lora,
        lora_scale=lora_scale,
        tol=tol,
        max_iterations=max_iterations,
    )
    check_combination({"lora": lora, "lora_rank": lora_rank is not None})
    rule = make_rule(settings)
    if not rule.is_robust:
        NOT_ROBUST.warn(UserWarning, name=rule.name)
    points = list(points) if isinstance(points, Iterator) else points
    if lora:
        models, origin, container = keyed_points(points, origin)
        batch = Batch(models, origin if rule.uses_origin else None)
        engine = Engine(batch, [_lora_codec(models[0], settings, lora_rank)])
    else:
        engine = Engine(Batch(points, origin))
    schema = schema_of(engine.points, settings.exclude, exclude_statistics)
    weights = read_weights(weights, engine.points.n)
    result = allowing_masks(
        engine.points, schema, lambda roles: engine.run(roles, rule, weights).result
    )
    if lora:
        result = replace(result, median=Points(len(models), [], container).assemble(result.median))
    elif _cancels_adapters(points, schema, result.median):
        LORA_BASES.warn()
    warn_of_excluded(result.excluded, "left out")
    if not result.converged:
        NOT_CONVERGED.warn(residual=result.residual, tol=tol, iterations=result.iterations)
    return result


def _lora_codec(model: Any, settings: Settings, rank: int | None) -> LoraCodec:
    pairs = find_pairs({key: tuple(np.shape(value)) for key, value in model.items()})
    excluded = frozenset(matching(model, settings.exclude, "exclude"))
    Schema({}, excluded=excluded, pairs=tuple(pairs))  # This refuses to exclude a factor.
    return LoraCodec(pairs, settings.scale_at, rank, settings.per_layer)


def _cancels_adapters(points: Any, schema: Schema, median: Any) -> bool:
    key = first_basis(schema.layout)
    if key is None or key not in schema.layout or is_complex(median[key]):
        return False
    *factors, middle = (widen(as_array(point[key], "a factor")) for point in [*points, median])
    return in_other_bases(factors, middle)
