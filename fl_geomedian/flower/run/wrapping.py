"""The base class of `Robust` in both of Flower's APIs, and the check of its inner strategy."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from fl_geomedian.aggregate.screening import Screened
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.round.arrays import FAILURES
from fl_geomedian.flower.run.derived import derived
from fl_geomedian.flower.run.strategy import MedianStrategy

Result = TypeVar("Result")
# These either compare clients with each other or need more from each than its model.
_NEED_EVERY_REPLY = {"Bulyan", "Krum", "MultiKrum", "FedMedian", "FedTrimmedAvg", "GeoMedian"}
_NEED_EVERY_REPLY |= {"FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg", "QFedAvg"}
_NEED_EVERY_REPLY |= {"FaultTolerantFedAvg"}
OWN_EVALUATION = Notice(
    "own-evaluation",
    "The inner strategy's aggregate_evaluate does not call super(), so its figures are not our "
    "medians. If they are means, one client can set them",
)
EVALUATION_FAILED = Notice(
    "own-evaluation-failed",
    "The inner strategy's aggregate_evaluate raised {kind}: {error}. {outcome}",
    once=False,
)


def check_inner(inner: object, base: type, other_api: str) -> None:
    """Refuse a strategy that cannot work from a single reply that holds the median."""
    name = type(inner).__name__
    if isinstance(inner, type):
        raise TypeError(f"Robust wraps a strategy, not its class: Robust({inner.__name__}(...))")
    lineage = {kind.__name__ for kind in type(inner).__mro__}
    if lineage & _NEED_EVERY_REPLY:
        raise TypeError(f"{name} needs every client's reply, but Robust hands it the median alone")
    if not isinstance(inner, base):
        hint = f" It is of Flower's other API: use {other_api}." if "FedAvg" in lineage else ""
        raise TypeError(
            "Robust wraps FedAvg, FedAvgM, FedProx, FedAdam, FedYogi, FedAdagrad and their "
            f"subclasses, not {name}.{hint}"
        )


class Wrapper(MedianStrategy):
    """Forwards attributes to an inner strategy, and routes its calls to the robust aggregation."""

    inner: Any
    _lent: ClassVar[tuple[str, ...]]  # These methods of the wrapper replace the inner strategy's.

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "inner" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if not hasattr(self.inner, name) and not name.startswith("_"):
            return super().__getattr__(name)
        value = getattr(self.inner, name)
        return getattr(self._robust_inner(), name) if inspect.ismethod(value) else value

    def __setattr__(self, name: str, value: Any) -> None:
        is_ours = name.startswith("_") or name in vars(self) or hasattr(type(self), name)
        if is_ours or "inner" not in vars(self):
            super().__setattr__(name, value)
        else:
            self._refuse_fixed_option(name)
            setattr(self.inner, name, value)

    def _keeps_own_attributes(self) -> bool:
        inner_is_flowers = type(vars(self).get("inner")).__module__.startswith("flwr.")
        return super()._keeps_own_attributes() or not inner_is_flowers

    def _attribute_holders(self) -> list[object]:
        return [self, self.inner]

    def _robust_inner(self) -> Any:
        """Return a proxy of the inner strategy, whose own loop calls this wrapper's methods."""
        return derived(self.inner, {name: getattr(self, name) for name in self._lent})

    def _evaluate_by_inner(
        self,
        screened: Screened,
        call: Callable[[Any, list[Any]], Result],
        present: Callable[[float | None, dict[str, Any]], Result],
    ) -> Result:
        """Have `call` give the good replies to the inner strategy's own aggregate_evaluate, if any.

        Where that calls `super()`, it gets our result, in the form that `present` gives.
        """
        session = self._geomedian
        metrics_of, fedavg = session.client_metrics, session.fedavg
        if getattr(self.inner.aggregate_evaluate, "__func__", None) is fedavg.aggregate_evaluate:
            return present(*metrics_of.evaluation(screened))

        super_calls: list[int] = []

        class Median(fedavg):  # type: ignore[misc,valid-type]
            def aggregate_evaluate(self, server_round: int, *args: Any, **kwargs: Any) -> Any:
                keyword = "results" if "results" in kwargs else "replies"
                chosen = args[0] if args else kwargs[keyword]
                super_calls.append(server_round)
                return present(*metrics_of.evaluation(screened, list(chosen)))

        inner = derived(self.inner, {}, Median)
        good = [] if screened.veto else list(screened.good.values())
        try:
            result = call(inner, [reply.raw for reply in good])
            if good and not super_calls:
                session.journal.say(OWN_EVALUATION)
            return result
        except FAILURES as error:  # A client's values may be the cause.
            if not good:
                raise
            self._log_failure(error, "It runs again, with the averages in every reply")
        loss, metrics = metrics_of.averages(screened)
        averaged = session.api.rewritten([replace(r, loss=loss, metrics=metrics) for r in good])
        try:
            return call(inner, averaged)
        except KeyError as error:  # A minority can still cause this error, but no other.
            self._log_failure(error, "This round goes without it")
            return present(*metrics_of.evaluation(screened))

    def _log_failure(self, error: Exception, outcome: str) -> None:
        fields = {"kind": type(error).__name__, "error": quoted(error, 200), "outcome": outcome}
        self._geomedian.journal.say(EVALUATION_FAILED, **fields)
