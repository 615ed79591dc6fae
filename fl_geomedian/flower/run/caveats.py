"""Name the code in a user's classes that would not do what its author expects."""

from typing import Any

from fl_geomedian.flower.run import notices
from fl_geomedian.flower.run.session import Caveat

# These are FedAvg's own steps of aggregation, which ours replace.
_AGGREGATING = ("aggregate_train", "aggregate_fit", "aggregate_evaluate", "_check_and_log_replies")


def passed_over(strategy: Any, ours: type, fedavg: type) -> list[Caveat]:
    """For a subclass of `GeoMedian`, the methods of its classes that are never called."""
    lineage = type(strategy).__mro__
    above, beneath = lineage[: lineage.index(ours)], lineage[lineage.index(ours) + 1 :]
    unused = [(kind, name) for kind in beneath for name in _AGGREGATING]
    unused += [(kind, "_check_and_log_replies") for kind in above]
    return [
        (notices.NEVER_CALLED, {"method": f"{kind.__name__}.{name}"})
        for kind, name in unused
        if name in vars(kind) and kind not in fedavg.__mro__
    ]


def under_robust(inner: Any, method: str) -> list[Caveat]:
    """For `Robust`, the code of the inner strategy that does not run or sees only one reply."""
    users = [kind for kind in type(inner).__mro__ if not kind.__module__.startswith("flwr.")]
    caveats: list[Caveat] = [(notices.START_REPLACED, {})] if "start" in vars(inner) else []
    if any({method, "_check_and_log_replies"} & vars(one).keys() for one in [inner, *users]):
        caveats.append((notices.NO_REAL_REPLIES, {"inner": type(inner).__name__, "method": method}))
    return caveats
