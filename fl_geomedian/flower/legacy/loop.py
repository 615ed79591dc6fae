"""Learn about the loop that calls a legacy strategy. Only the call stack tells of it."""

import inspect
from collections.abc import Iterator
from types import FrameType


def _flower_frames() -> Iterator[tuple[str, FrameType]]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("flwr."):
            yield module, frame


def under_secure_aggregation() -> bool:
    """Whether the caller is SecAgg+, which hands a strategy the mean once for each client."""
    return any(".secure_aggregation." in module for module, _ in _flower_frames())


def last_round() -> int | None:
    """The run's `num_rounds`, if the loop is Flower's `Server.fit` or its default workflow."""
    for _, frame in _flower_frames():
        config = getattr(frame.f_locals.get("context"), "config", None)
        rounds = frame.f_locals.get("num_rounds", getattr(config, "num_rounds", None))
        if isinstance(rounds, int):
            return rounds
    return None
