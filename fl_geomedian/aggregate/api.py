"""The public face of the central solver."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.aggregate.engine import solve_entries
from fl_geomedian.aggregate.result import MedianResult as MedianResult
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.arrays import as_array, widen
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.rule import Defended, Senders
from fl_geomedian.defences.settings import Settings
from fl_geomedian.lora.keys import OTHER_BASES, first_basis, in_other_bases
from fl_geomedian.model.lora_codec import median_of_adapters
from fl_geomedian.model.points import Points, read_points
from fl_geomedian.model.vectors import left_out
from fl_geomedian.model.weights import read_weights


def geometric_median(
    points: Any,
    weights: Any = None,
    *,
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
    lora: bool = False,
    lora_scale: float | Callable[[int], float] = 1.0,
    lora_rank: int | None = None,
) -> MedianResult:
    """Find the x that minimises the sum of w_i * ||x - b_i||.

    If honest points lie within r of z and the others hold a share a of the weight, a result with
    residual p lies within r (1 - a) / sqrt((1 - a)^2 - (a + p)^2) of z, while 2a + p < 1.

    Parameters
    ----------
    points
        The b_i: an (n, d) array or tensor, or a sequence of arrays, tensors, lists of layers or
        state dicts. They are never changed. A model's integer and boolean entries stay out of
        the distance and get their coordinate-wise median.
    weights
        The w_i, finite and not negative. Equal by default.
    tol
        The residual to reach.
    max_iterations
        If `tol` is not reached by then, the best point comes back with a warning.
    num_malicious_nodes
        How many points may be hostile. It turns on the recommended pre-aggregators, and is
        lowered to under half of the finite points if need be.
    pre_aggregators
        Other steps in front of the median, in order, as a list or joined by "+": "arc" (adaptive
        clipping), "nnm" (nearest-neighbour mixing) and "bucketing".
    spectral_filter
        Return a mean of the points that pass some tests, within one spread of the median. The
        residual is then that of the median. Alone, it acts only on what honest points do not do.
        With `num_malicious_nodes`, it takes the place of the pre-aggregators, and also takes weight
        from points that move as a group or oppose the others.
    bucket_size, seed
        Bucketing's largest group, and its shuffle.
    origin
        The point that the defences measure from: the global model, if the points are models. By
        default zero, which suits updates.
    per_layer
        Take a separate median for each entry of a model.
    exclude
        Keys, positions or shell-style patterns of entries to keep out of the distance. They get
        their coordinate-wise median.
    lora
        The points hold LoRA adapters, of any ranks and bases. Take the median of the products
        s * B A, jointly with any other entries.
    lora_scale
        That s: a number, or a function of the rank such as `lambda r: 16 / r`.
    lora_rank
        The result's rank. By default the commonest.
    """
    settings = Settings(
        num_malicious_nodes=num_malicious_nodes,
        pre_aggregators=pre_aggregators,
        spectral_filter=spectral_filter,
        bucket_size=bucket_size,
        seed=seed,
        per_layer=per_layer,
        exclude=exclude,
        lora=lora,
        lora_scale=lora_scale,
        tol=tol,
        max_iterations=max_iterations,
    )
    if lora:
        result = median_of_adapters(points, weights, settings, origin, lora_rank, find_median)
    elif lora_rank is not None:
        raise ValueError("lora_rank needs lora=True")
    else:
        points = list(points) if isinstance(points, Iterator) else points
        read = read_points(points, keep_on_device=True)
        keys = [entry.key for entry in read.entries]
        read = read.leaving_out(matching(keys, settings.exclude, "exclude"))
        result = find_median(read, read_weights(weights, read.n), settings, origin)
        if _cancels_adapters(points, keys, result.median):
            warnings.warn(OTHER_BASES, RuntimeWarning, stacklevel=2)
    warn_of_excluded(result.excluded, "left out")
    if not result.converged:
        warnings.warn(
            f"the geometric median stopped at residual {result.residual:.3g}, above tol={tol:g}, "
            f"after {result.iterations} iterations; raise max_iterations or tol",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _cancels_adapters(points: Any, keys: list[Any], median: Any) -> bool:
    if (key := first_basis(keys)) is None or key not in keys:
        return False
    *factors, middle = (widen(as_array(point[key], "a factor")) for point in [*points, median])
    return in_other_bases(factors, middle)


def warn_of_excluded(excluded: tuple[int, ...], fate: str) -> None:
    """Tell the caller's caller which points hold NaN or infinity."""
    if excluded:
        names = ", ".join(map(str, excluded[:10])) + (", ..." if len(excluded) > 10 else "")
        message = f"{len(excluded)} non-finite point(s) {fate}: {names}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def find_median(
    points: Points, weights: Floats, settings: Settings, origin: Any, senders: Senders | None = None
) -> MedianResult:
    """`geometric_median` on checked arguments, without its warnings."""
    with numerics():
        found, rows = solve_entries(points, weights, settings, origin, senders)
        flats = {e.key: flat for e, flat in zip(points.measured, found.point, strict=True)}
        flats |= unmeasured_medians(points, rows, weights)
    coefficients, distances = np.zeros(points.n), np.full(points.n, np.inf)
    coefficients[rows], distances[rows] = found.coefficients, found.distances
    losses, kept = found.losses if isinstance(found, Defended) else {}, np.zeros(points.n)
    kept[rows] = [losses.get(row, (1,))[0] for row in rows.tolist()] if losses else 1
    return MedianResult(
        median=points.restore(flats),
        coefficients=coefficients,
        distances=distances,
        residual=found.residual,
        converged=found.residual <= settings.tol,
        iterations=found.iterations,
        excluded=left_out(points.n, rows),
        kept=kept,
        reasons={row: reason for row, (_, reason) in losses.items()},
    )
