"""The options that every strategy here takes besides Flower's own."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from fl_geomedian.aggregate.screening import Screened
from fl_geomedian.aggregate.weighting import NodeWeights, checked_nodes, checked_weights
from fl_geomedian.checks.arguments import read_count, read_number
from fl_geomedian.checks.names import check_name, read_patterns
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.settings import Settings
from fl_geomedian.model.weights import capped, shares

Weighting = Literal["equal", "capped", "reported"]
Average = Literal["median", "mean"]


class Keywords(TypedDict, total=False):
    """`Options` as keyword arguments."""

    weighting: Weighting
    weight_cap: float
    min_good_replies: int | None
    max_failed_rounds: int | None
    metrics: Average
    max_reports: int
    deltas: bool
    trained_keys: str | Iterable[Any] | None
    num_malicious_nodes: int
    pre_aggregators: str | Sequence[str] | None
    spectral_filter: bool
    validation_loss: Callable[[Any], float] | None
    node_weights: NodeWeights | None
    trusted_nodes: Iterable[Any]
    max_staleness: int
    bucket_size: int
    seed: int
    per_layer: bool
    exclude: str | Iterable[Any]
    lora: bool
    lora_scale: float | Callable[[int], float]
    tol: float
    max_iterations: int


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """See `GeoMedian`."""

    weighting: Weighting = "equal"
    weight_cap: float = 2.0
    min_good_replies: int | None = None
    max_failed_rounds: int | None = None
    metrics: Average = "median"
    max_reports: int = 10_000
    deltas: bool = False
    trained_keys: str | Iterable[Any] | None = None
    validation_loss: Callable[[Any], float] | None = None
    node_weights: NodeWeights | None = None
    trusted_nodes: Iterable[Any] = ()
    max_staleness: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trained_keys is not None:
            patterns = read_patterns(self.trained_keys, "trained_keys")
            if not patterns:
                raise ValueError("trained_keys is empty: leave it out to train the whole model")
            object.__setattr__(self, "trained_keys", patterns)
        if self.validation_loss is not None and not callable(self.validation_loss):
            raise TypeError("validation_loss must be a function from the model to its loss")
        if self.validation_loss is not None and not self.spectral_filter:
            raise ValueError(
                "validation_loss hears the filter's suspects: set spectral_filter=True"
            )
        checked_weights(self.node_weights)
        object.__setattr__(self, "trusted_nodes", checked_nodes(self.trusted_nodes))
        if self.trusted_nodes and not self.spectral_filter:
            raise ValueError(
                "trusted_nodes spares nodes the filter's tests: set spectral_filter=True"
            )
        read_count(self.max_staleness, "max_staleness")
        if self.lora and (self.deltas or self.max_staleness):
            raise ValueError(
                "lora=True goes with neither deltas nor max_staleness, since a change to the "
                "factors means nothing in another round's basis"
            )
        if self.weighting not in get_args(Weighting):
            raise ValueError(
                f"weighting must be one of {get_args(Weighting)}, not {self.weighting!r}"
            )
        if read_number(self.weight_cap, "weight_cap") < 1:
            raise ValueError(f"weight_cap must be at least 1, not {self.weight_cap}")
        if self.metrics not in get_args(Average):
            raise ValueError(f"metrics must be one of {get_args(Average)}, not {self.metrics!r}")
        read_count(self.max_reports, "max_reports", 1)
        for name in ("min_good_replies", "max_failed_rounds"):
            if getattr(self, name) is not None:
                read_count(getattr(self, name), name, 1)

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults, and the pre-aggregators that follow."""
        changed = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        if not self.trusted_nodes:
            del changed["trusted_nodes"]
        return changed | ({"pre_aggregators": "+".join(self.steps)} if self.steps else {})

    def quorum(self, asked: int) -> int:
        """Good replies needed: three outvote one bad value, and a minority must not stall a run.

        Two nodes cannot outvote anyone, so nothing is gained by waiting for both.
        """
        return self.min_good_replies or (1 if asked <= 2 else min(3, asked // 2 + 1))

    def weights(self, screened: Screened) -> Floats:
        """The weights of the good replies: by `weighting`, times `node_weights`."""
        return self.all_weights(screened)[: len(screened.good)]

    def all_weights(self, screened: Screened) -> Floats:
        """The weights of the good replies, followed by those of the missing nodes.

        A node that has never replied may be a large one, so it counts as the largest known.
        """
        sizes = [reply.examples for reply in screened.good.values()]
        sizes += [size or 0.0 for size in screened.missing.values()]
        claims = np.array(sizes)
        claims[claims == 0] = claims.max(initial=0) or 1
        if self.weighting == "capped":
            claims = capped(claims, self.weight_cap)
        votes = np.ones(len(claims)) if self.weighting == "equal" else claims
        if not screened.weights:
            return votes
        given = np.array([screened.weights[node] for node in (*screened.good, *screened.missing)])
        return np.asarray((votes / votes.max() * (given / given.max())).clip(1e-300))

    def share_of(self, screened: Screened, nodes: Collection[Any]) -> float:
        """The share of the round's weight that some good or missing nodes hold."""
        chosen = [node in nodes for node in (*screened.good, *screened.missing)]
        return float(shares(self.all_weights(screened))[chosen].sum())


def read_options(keywords: Mapping[str, Any]) -> Options:
    """Check a strategy's keywords."""
    for name in keywords:
        try:
            check_name(name, list(Keywords.__annotations__), "option")
        except ValueError as error:
            raise TypeError(
                f"{error}. Under Robust, Flower's own arguments go to the inner strategy; "
                "those of flwr.server.strategy need fl_geomedian.flower.legacy"
            ) from None
    return Options(**keywords)
