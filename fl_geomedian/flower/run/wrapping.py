"""What `Robust` needs in both of Flower's APIs."""

from collections.abc import Callable
from dataclasses import replace
from logging import WARNING
from typing import Any, TypeVar

from flwr.common import log

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.round.screening import FAILURES, Screened
from fl_geomedian.flower.run.strategy import MedianStrategy

Result = TypeVar("Result")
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


class Wrapper(MedianStrategy):
    """Passes attributes on to an inner strategy, and lends it the robust aggregation."""

    inner: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "inner" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        own = name.startswith("_") or name in vars(self) or hasattr(type(self), name)
        if own or "inner" not in vars(self):
            super().__setattr__(name, value)
        else:
            setattr(self.inner, name, value)

    def _evaluate_by_inner(
        self,
        screened: Screened,
        base: type,
        own: Callable[[list[Any]], Result],
        present: Callable[[float | None, dict[str, Any]], Result],
    ) -> Result:
        """Let the inner strategy's `own` aggregate_evaluate read the good replies, if it has one.

        Where it calls `super()`, it gets our result, in the form that `present` gives.
        """
        rounds, kind = self._rounds, type(self.inner)
        if kind.aggregate_evaluate is base.aggregate_evaluate:  # type: ignore[attr-defined]
            return present(*rounds.evaluation(screened))

        def robustly(_: Any, server_round: int, *args: Any, **kwargs: Any) -> Any:
            chosen = args[0] if args else kwargs["results" if "results" in kwargs else "replies"]
            return present(*rounds.evaluation(screened, list(chosen)))

        good = [] if screened.veto else list(screened.good.values())
        beneath = type(base.__name__, (base,), {"aggregate_evaluate": robustly})
        self.inner.__class__ = type(kind.__name__, (kind, beneath), {"__module__": kind.__module__})
        try:
            try:
                return own([reply.raw for reply in good])
            except FAILURES as error:  # a client's values may be the cause
                if not good:
                    raise
                _log_failure(error, "It runs again, with the averages in every reply")
            loss, metrics = rounds.averages(screened)
            try:
                return own(
                    rounds.api.rewritten([replace(r, loss=loss, metrics=metrics) for r in good])
                )
            except KeyError as error:  # of all errors, only this can still be a minority's doing
                _log_failure(error, "This round goes without it")
                return present(*rounds.evaluation(screened))
        finally:
            self.inner.__class__ = kind


def _log_failure(error: Exception, outcome: str) -> None:
    name, text = type(error).__name__, quoted(error, 200)
    log(WARNING, "The inner strategy's aggregate_evaluate raised %s: %s. %s", name, text, outcome)
