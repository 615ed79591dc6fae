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
        """Whether the strategy is one of Flower's optimisers, and not a plain mean."""
        return hasattr(self.inner, "m_t") or bool(getattr(self.inner, "server_opt", False))

    def state(self) -> dict[str, Any]:
        """Take a snapshot. It needs no copies, since Flower never changes moments in place."""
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
        """Return the next model, or None if the inner strategy gives none.

        `run(start, reply)` sets the inner strategy's model to `start`, unless that is None, and has
        it aggregate that one reply. Raises `Overflow` if the step is not finite.
        """
        schema = baseline.schema
        bypassed = schema.frozen | schema.statistics | schema.masks
        bypassed |= baseline.matching(self.bypass, "bypass")
        optimised = {key for key, values in median.items() if values.dtype.kind in "fc"} - bypassed
        known = baseline.start or {}
        start = median | {key: known[key] for key in optimised if key in known}
        before, reply = self.state(), median
        with np.errstate(all="ignore"):
            if self.active:
                reply = self._to_working_form(median, journal)
                self._fit_moments(reply)
                result = run(self._to_working_form(start, journal), reply)
            else:
                result = run(None, median)
            if result is None:
                return None
            if len(result) != len(median) and all(key.isdecimal() for key in result):
                return result  # A subclass has added or removed arrays, so positions differ.
            # An array that a subclass has added or reshaped is passed on unchanged.
            unchanged_keys = [
                k for k in median if k in result and result[k].shape == reply[k].shape
            ]
            unrounded = {
                k: _from_working_form(result[k], median[k])
                for k in unchanged_keys
                if k in optimised
            }
            model = result | {key: median[key] for key in unchanged_keys}
            model |= {key: v.astype(median[key].dtype, copy=False) for key, v in unrounded.items()}
        self._check_overflow([model[key] for key in unrounded], before)
        if self.active:
            _warn_of_harm(start, median, unrounded, journal)
        return model

    def _kind(self) -> str:
        """Name the class of Flower's that the inner strategy derives from."""
        kinds = (kind for kind in type(self.inner).__mro__ if kind.__module__.startswith("flwr."))
        return next(kinds).__name__ if self.active else NO_OPTIMISER

    def _to_working_form(self, model: Model, journal: Journal) -> Model:
        """Convert the arrays to finite values, in a dtype and shape that the optimisers handle."""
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
        """Return each moment that the optimiser holds, as a list of arrays."""
        moments = {}
        for name in _MOMENTS:
            held = getattr(self.inner, name, None)
            if held:
                moments[name] = list(held.values() if isinstance(held, dict) else held)
        return moments

    def _fit_moments(self, model: Model) -> None:
        """Forget moments that belong to another model, and initialise the momentum."""
        shapes = [values.shape for values in model.values()]
        for name, arrays in self._moments().items():
            held = getattr(self.inner, name)
            renamed = isinstance(held, dict) and list(held) != list(model)
            if renamed or [np.shape(values) for values in arrays] != shapes:
                setattr(self.inner, name, None)
        if getattr(self.inner, "server_momentum", 0) and not self.inner.momentum_vector:
            # The legacy FedAvgM requires a momentum vector in every round but the first.
            self.inner.momentum_vector = [np.zeros_like(values) for values in model.values()]

    def _check_overflow(self, stepped: list[Array], before: dict[str, Any]) -> None:
        moments = [np.asarray(values) for arrays in self._moments().values() for values in arrays]
        overflowed = not all(map(all_finite, stepped + moments))
        if overflowed and self._overflowed:
            # After two overflows in a row, the earlier moments are the likely cause.
            self.restore(before | {"moments": {}})
        elif overflowed:
            self.restore(before)
        self._overflowed = overflowed
        if overflowed:
            raise Overflow(
                "the server optimiser overflowed, and its step was undone. If this recurs, lower "
                "its learning rate, or raise min_good_replies against a malicious sample"
            )


def _from_working_form(values: Array, like: Array) -> Array:
    """Undo the changes of shape in `_to_working_form`."""
    paired = like.dtype.kind == "c" and values.size == 2 * like.size and values.dtype.kind != "c"
    return (from_pairs(values) if paired else values).reshape(like.shape)


def _warn_of_harm(start: Model, median: Model, unrounded: Model, journal: Journal) -> None:
    wider = [key for key in unrounded if unrounded[key].itemsize > median[key].itemsize]
    if rounding_spoils((start[key], unrounded[key], median[key].dtype) for key in wider):
        journal.say(STEP_ROUNDED)
    moved = sampled_distance((unrounded[key], start[key]) for key in unrounded)
    wanted = sampled_distance((median[key], start[key]) for key in unrounded)
    if moved < _STALLED * wanted:
        journal.say(STALLED)
    for key, values in unrounded.items():
        vector = values.ndim == 1 and values.dtype.kind == "f" and len(values) > 1
        if vector and (start[key] > 0).all() and (median[key] > 0).all() and (values < 0).any():
            journal.say(MADE_NEGATIVE, key=quoted(key))
