"""Let one of Flower's server optimisers step toward the median, without harm to the model."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fl_geomedian.aggregate.baseline import Baseline
from fl_geomedian.aggregate.diagnostics import STEP_ROUNDED
from fl_geomedian.aggregate.journal import Journal
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.names import read_patterns
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.model.complex_pairs import as_pairs, from_pairs
from fl_geomedian.model.layout import Model
from fl_geomedian.model.rounding import rounding_spoils, sampled_distance

COMPLEX_AS_PAIRS = Notice(
    "optimiser-complex",
    "{optimiser} would lose the direction of a complex step, so it gets {key} and the like as "
    "pairs of reals. To spare them, use bypass",
)
STALLED = Notice(
    "optimiser-stalled",
    "The server optimiser hardly moves the model. Its learning rate is too low, or an extreme "
    "round has inflated its moments: resume from before that round",
)
MADE_NEGATIVE = Notice(
    "optimiser-negative",
    "The server optimiser made the positive array {key} negative. If that is a variance, name it "
    "and its mean in bypass",
)
NO_OPTIMISER = "no server optimiser"
_MOMENTS = ("momentum_vector", "m_t", "v_t")  # Flower's optimisers keep their state here.
_STALLED = 1e-6  # An optimiser has stalled if it takes this fraction of the median's step.


class Overflow(Exception):
    """The optimiser's step is discarded."""


class ServerOptimiser:
    """The inner strategy of `Robust`, seen as a map from the median to the next model."""

    def __init__(self, inner: Any, bypass: str | Iterable[Any]) -> None:
        self.inner = inner
        self.bypass = read_patterns(bypass, "bypass")
        self._overflowed = False  # The last step overflowed.

    @property
    def active(self) -> bool:
        """Whether the strategy is one of Flower's optimisers, and not a mere mean."""
        return hasattr(self.inner, "m_t") or bool(getattr(self.inner, "server_opt", False))

    def state(self) -> dict[str, Any]:
        """For a saved run. Flower replaces these arrays in each step, and never changes them."""
        moments = {
            name: getattr(self.inner, name) for name in _MOMENTS if hasattr(self.inner, name)
        }
        return {"kind": self._kind(), "moments": moments, "overflowed": self._overflowed}

    def restore(self, state: dict[str, Any]) -> None:
        """Undo `state`."""
        if state["kind"] != self._kind():
            raise ValueError(f"it was saved with {quoted(state['kind'])}, not {self._kind()!r}")
        self._overflowed = state["overflowed"]
        for name in _MOMENTS:
            if hasattr(self.inner, name):
                setattr(self.inner, name, state["moments"].get(name))

    def step(
        self,
        baseline: Baseline,
        median: Model,
        run: Callable[[Model | None, Model], Model | None],
        journal: Journal,
    ) -> Model | None:
        """The next model. `run` puts the strategy at a start, and has it aggregate one reply."""
        schema = baseline.schema
        kept = schema.frozen | schema.statistics | schema.masks
        kept |= baseline.matching(self.bypass, "bypass")
        free = {key for key, values in median.items() if values.dtype.kind in "fc"} - kept
        known = baseline.start or {}
        start = median | {key: known[key] for key in free if key in known}
        before, handed = self.state(), median
        with np.errstate(all="ignore"):
            if self.active:
                handed = self._working(median, journal)
                self._fit_moments(handed)
                result = run(self._working(start, journal), handed)
            else:
                result = run(None, median)
            if result is None:
                return None
            if len(result) != len(median) and all(key.isdecimal() for key in result):
                return result  # A subclass has moved the positions.
            # Any array that a subclass has added or reshaped is its own affair.
            ours = [k for k in median if k in result and result[k].shape == handed[k].shape]
            exact = {k: _like(result[k], median[k]) for k in ours if k in free}
            model = result | {key: median[key] for key in ours}
            model |= {key: v.astype(median[key].dtype, copy=False) for key, v in exact.items()}
        self._check_overflow([model[key] for key in exact], before)
        if self.active:
            _warn_of_harm(start, median, exact, journal)
        return model

    def _kind(self) -> str:
        """Flower's class, under any subclass."""
        kinds = (kind for kind in type(self.inner).__mro__ if kind.__module__.startswith("flwr."))
        return next(kinds).__name__ if self.active else NO_OPTIMISER

    def _working(self, model: Model, journal: Journal) -> Model:
        """The arrays in a form that the optimisers' arithmetic suits."""
        working = {}
        for key, values in model.items():
            if values.dtype.kind == "c" and hasattr(self.inner, "v_t"):
                journal.say(COMPLEX_AS_PAIRS, optimiser=self._kind(), key=quoted(key))
                values = as_pairs(values)
            # Squares and tau vanish in float16, and Flower 1.22 fails on scalars.
            values = np.atleast_1d(values.astype(np.promote_types(values.dtype, "f4"), copy=False))
            working[key] = values if all_finite(values) else np.nan_to_num(values)
        return working

    def _moments(self) -> dict[str, list[Array]]:
        held = {name: getattr(self.inner, name, None) for name in _MOMENTS}
        return {k: list(v.values() if isinstance(v, dict) else v) for k, v in held.items() if v}

    def _fit_moments(self, model: Model) -> None:
        """Forget moments that belong to another model, and give momentum a start."""
        shapes = [values.shape for values in model.values()]
        for name, arrays in self._moments().items():
            held = getattr(self.inner, name)
            renamed = isinstance(held, dict) and list(held) != list(model)
            if renamed or [np.shape(values) for values in arrays] != shapes:
                setattr(self.inner, name, None)
        if getattr(self.inner, "server_momentum", 0) and not self.inner.momentum_vector:
            # The legacy FedAvgM insists on it in any round but the first.
            self.inner.momentum_vector = [np.zeros_like(values) for values in model.values()]

    def _check_overflow(self, stepped: list[Array], before: dict[str, Any]) -> None:
        moments = [np.asarray(values) for own in self._moments().values() for values in own]
        overflowed = not all(map(all_finite, stepped + moments))
        if overflowed:  # If it does so twice in a row, the earlier moments are the likely cause.
            self.restore(before | {"moments": {}} if self._overflowed else before)
        self._overflowed = overflowed
        if overflowed:
            raise Overflow(
                "the server optimiser overflowed, and its step was undone. If this recurs, lower "
                "its learning rate, or raise min_good_replies against a hostile sample"
            )


def _like(values: Array, like: Array) -> Array:
    """Undo the changes of shape in `_working`."""
    paired = like.dtype.kind == "c" and values.size == 2 * like.size and values.dtype.kind != "c"
    return (from_pairs(values) if paired else values).reshape(like.shape)


def _warn_of_harm(start: Model, median: Model, exact: Model, journal: Journal) -> None:
    wider = [key for key in exact if exact[key].itemsize > median[key].itemsize]
    if rounding_spoils((start[key], exact[key], median[key].dtype) for key in wider):
        journal.say(STEP_ROUNDED)
    moved, wanted = (sampled_distance((m[k], start[k]) for k in exact) for m in (exact, median))
    if moved < _STALLED * wanted:
        journal.say(STALLED)
    for key, values in exact.items():
        vector = values.ndim == 1 and values.dtype.kind == "f" and len(values) > 1
        if vector and (start[key] > 0).all() and (median[key] > 0).all() and (values < 0).any():
            journal.say(MADE_NEGATIVE, key=quoted(key))
