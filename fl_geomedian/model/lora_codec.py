"""The median of LoRA adapters that are in memory: that of their products, with any other arrays."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.checks.arguments import read_count
from fl_geomedian.checks.arrays import as_array
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.defences.settings import Settings
from fl_geomedian.lora.keys import MOST_RANK, Pair, find_pairs, rank_of
from fl_geomedian.lora.products import Factors, Products, Target, row_length
from fl_geomedian.model.layout import shapes_of
from fl_geomedian.model.points import Points, keyed_points, read_points
from fl_geomedian.model.weights import majority_radius, read_weights, shares

Solve = Callable[[Points, Floats, Settings, Any], MedianResult]


def median_of_adapters(
    given: Any, weights: Any, settings: Settings, origin: Any, rank: int | None, solve: Solve
) -> MedianResult:
    """`geometric_median` with `lora=True`."""
    points, start, container = keyed_points(given, origin)
    everyone = [*points, start] if start is not None and settings.uses_origin else points
    names = [*(f"point {k}" for k in range(len(points))), "origin"]
    pairs = find_pairs({key: tuple(np.shape(value)) for key, value in points[0].items()})
    excluded = matching(points[0], settings.exclude, "exclude")
    check_measured(pairs, excluded)
    adapters: list[dict[Any, Array]] = []
    for point, name in zip(everyone, names, strict=False):
        adapters.append(_read(point, name, pairs, adapters[0] if adapters else None))

    def factors_of(pair: Pair) -> list[Factors]:
        return [Factors.of(own, pair, settings.scale_at(len(own[pair.a]))) for own in adapters]

    products, n = Products(pairs, factors_of, settings.per_layer), len(points)
    embedded = [products.embedded(k, point) for k, point in enumerate(everyone)]
    votes = read_weights(weights, n)
    read = read_points(embedded[:n], keep_on_device=True).leaving_out(excluded)
    result = solve(read, votes, settings, embedded[n] if len(embedded) > n else None)
    votes = np.where(np.isin(np.arange(n), result.excluded), 0, votes)
    targets = {}
    for pair in pairs:
        own = result_rank([len(one[pair.a]) for one in adapters[:n]], votes, rank)
        length = middle([row_length(one, pair) for one in adapters[:n]], votes)
        targets[pair] = Target(own, settings.scale_at(own), length)
    factors, cut = products.factors(result.median, targets, shapes_of(adapters[0]))
    # One value of each factor shows the dtype, and the kind of array, that most points have.
    kinds = read_points([{key: _sample(point[key]) for key in factors} for point in points])
    median = dict(result.median)
    for entry in kinds.entries:
        values = factors[entry.key].astype(entry.layer.dtype if entry.measured else float)
        median[entry.key] = replace(entry, shape=values.shape).restore(values)
    whole = Points(n, [], container).assemble({key: median[key] for key in points[0]})
    return replace(result, median=whole, cut=cut)


def check_measured(pairs: Sequence[Pair], excluded: set[Any]) -> None:
    """Refuse to take the median of each value in a factor."""
    if both := [key for pair in pairs for key in pair[:2] if key in excluded]:
        raise ValueError(f"exclude names {quoted(both[0], 200)}, but LoRA's factors always count")


def result_rank(ranks: Sequence[int], votes: Floats, given: int | None) -> int:
    """The given rank, or the commonest. Of several, the lowest that is not below the middle."""
    if given is not None:
        if read_count(given, "lora_rank", 1) > MOST_RANK:
            raise ValueError(f"lora_rank must be at most {MOST_RANK}, not {given}")
        return int(given)
    counts = Counter(rank for rank, vote in zip(ranks, votes, strict=True) if vote)
    usual = middle(ranks, votes)
    return max(counts, key=lambda rank: (counts[rank], rank >= usual, -abs(rank - usual)))


def middle(values: Sequence[float], votes: Floats) -> float:
    """One of the values, which lies between the least and the greatest of any majority."""
    return majority_radius(np.array(values, float), shares(votes))


def _read(
    point: Mapping[Any, Any], name: str, pairs: Sequence[Pair], first: dict[Any, Array] | None
) -> dict[Any, Array]:
    try:
        keys = [key for pair in pairs for key in pair[:2]]
        adapter = {key: as_array(point[key], f"entry {key!r} of {name}") for key in keys}
        shapes, like = shapes_of(adapter), shapes_of(first or adapter)
        for pair in pairs:
            rank_of(pair, shapes, like)
    except KeyError as error:
        raise ValueError(f"entry {error} of {name} is missing") from None
    except ValueError as error:
        raise ValueError(f"in {name}, {error}") from None
    return adapter


def _sample(value: Any) -> Any:
    return (value if hasattr(value, "shape") else np.asarray(value))[0].reshape(-1)[:1]
