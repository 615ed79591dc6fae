"""Name the code in a user's classes that would not do what its author expects."""

from typing import Any

# FedAvg's own steps of aggregation, which ours replace.
_AGGREGATING = ("aggregate_train", "aggregate_fit", "aggregate_evaluate", "_check_and_log_replies")
_REPLACED_START = (
    "Robust does not call the start that was set on the inner object, which would take a plain "
    "mean. Set it on Robust instead"
)


def passed_over(strategy: Any, ours: type, fedavg: type) -> list[str]:
    """For a subclass of `GeoMedian`: its classes' methods that are never called."""
    lineage = type(strategy).__mro__
    above, beneath = lineage[: lineage.index(ours)], lineage[lineage.index(ours) + 1 :]
    unused = [(kind, name) for kind in beneath for name in _AGGREGATING]
    unused += [(kind, "_check_and_log_replies") for kind in above]
    return [
        f"{kind.__name__}.{name} is never called, since GeoMedian aggregates in its place. Put its "
        "work in an aggregate method of a class that comes before GeoMedian among the bases. For "
        "a server optimiser, use Robust"
        for kind, name in unused
        if name in vars(kind) and kind not in fedavg.__mro__
    ]


def under_robust(inner: Any, method: str) -> list[str]:
    """For `Robust`: that the inner strategy's own aggregation sees one reply, and the like."""
    own = [vars(kind) for kind in type(inner).__mro__ if not kind.__module__.startswith("flwr.")]
    caveats = [_REPLACED_START] if "start" in vars(inner) else []
    if any({method, "_check_and_log_replies"} & names.keys() for names in [vars(inner), *own]):
        caveats.append(
            f"Under Robust, {type(inner).__name__}.{method} sees no real reply: it gets one "
            "made-up reply, with the median and the median metrics. What it does by node, such as "
            "bans, weights or records, has no effect, nor have its changes to integers, "
            f"BatchNorm's statistics and frozen arrays. For those, override {method} in a "
            "subclass of Robust or GeoMedian, which gets the real replies"
        )
    return caveats
