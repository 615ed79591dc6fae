"""What `Robust` needs in both of Flower's APIs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# These either compare clients with each other or need more from each than its model.
_NEED_EVERY_REPLY = {
    "Bulyan",
    "FedMedian",
    "FedTrimmedAvg",
    "FedXgbBagging",
    "FedXgbCyclic",
    "FedXgbNnAvg",
    "GeoMedian",
    "Krum",
    "MultiKrum",
    "QFedAvg",
    "FaultTolerantFedAvg",
}


def check_inner(inner: object, base: type, other_api: str) -> None:
    """Refuse a strategy that cannot work from a single reply that holds the median."""
    name = type(inner).__name__
    if isinstance(inner, type):
        raise TypeError(f"Robust wraps a strategy, not its class: Robust({inner.__name__}(...))")
    lineage = {kind.__name__ for kind in type(inner).__mro__}
    if lineage & _NEED_EVERY_REPLY:
        raise TypeError(f"{name} needs every client's reply, but Robust hands it the median alone")
    if not isinstance(inner, base):
        hint = f" This {name} is of Flower's other API: use {other_api}." * ("FedAvg" in lineage)
        raise TypeError(
            "Robust wraps FedAvg, FedAvgM, FedProx, FedAdam, FedYogi, FedAdagrad and their "
            f"subclasses, not {name}.{hint}"
        )


@contextmanager
def answering(inner: object, function_name: str, metrics: Any) -> Iterator[None]:
    """Have the inner strategy's metrics function return `metrics`: it has seen the real replies."""
    function = getattr(inner, function_name)
    setattr(inner, function_name, lambda *_: metrics)
    try:
        yield
    finally:
        setattr(inner, function_name, function)
