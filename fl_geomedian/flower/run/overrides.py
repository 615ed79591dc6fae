"""Run a strategy's bookkeeping around its methods, even where a subclass overrides them.

This is the one place where a user's class is touched. A subclass may write its own `start` or
`configure_train` and never call `super()`, or pass on only some replies. Flower has no hook around
those calls, and without one the replies would be judged against a stale model, and nodes that were
never asked would count as silent. So these methods are wrapped as each subclass is defined.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any


class Call:
    """A pending call of a strategy's method, whose arguments can be read and replaced.

    They are looked up by Flower's names for them, even if the override has renamed them.
    """

    def __init__(
        self,
        method: Callable[..., Any],
        args: Sequence[Any],
        kwargs: dict[str, Any],
        flower_base: Any,
    ) -> None:
        self._method = method
        # A positional argument is stored under its index, and a keyword argument under its name.
        self._arguments = dict[int | str, Any](enumerate(args)) | kwargs
        self._own_names = list(inspect.signature(method).parameters)
        self._flower_names = list(inspect.signature(flower_base).parameters)[1:]

    def __call__(self) -> Any:
        args = [value for key, value in self._arguments.items() if isinstance(key, int)]
        return self._method(
            *args, **{k: v for k, v in self._arguments.items() if isinstance(k, str)}
        )

    def __getitem__(self, name: str) -> Any:
        return self._arguments.get(self._key(name))

    def __setitem__(self, name: str, value: Any) -> None:
        key = self._key(name)
        if key in self._arguments:
            self._arguments[key] = value

    def _key(self, name: str) -> int | str:
        if name in self._arguments:
            return name
        names = self._own_names if name in self._own_names else self._flower_names
        place = names.index(name)
        renamed = place < len(self._own_names) and self._own_names[place] in self._arguments
        return self._own_names[place] if renamed else place


def watch_methods(kind: type, flower_base: type, names: Sequence[str]) -> None:
    """Route the outermost call of each method through the session's method of the same name."""
    for name in names:
        method = getattr(kind, name)
        if inspect.isfunction(method) and getattr(method, "watched", None) is not method:
            setattr(kind, name, _watched(name, method, getattr(flower_base, name)))


def _watched(name: str, method: Callable[..., Any], flower_base: Any) -> Callable[..., Any]:
    @wraps(method)
    def watched(self: Any, *args: Any, **kwargs: Any) -> Any:
        session = vars(self).get("_geomedian")
        if session is None:
            raise TypeError(f"{type(self).__name__}.__init__ must call super().__init__")
        if name in session.running:  # This is a call through `super()`.
            return method(self, *args, **kwargs)
        session.running.add(name)
        try:
            return getattr(session, name)(Call(method.__get__(self), args, kwargs, flower_base))
        finally:
            session.running.discard(name)

    # `wraps` copies attributes, so the marker is the function itself and not just True.
    watched.watched = watched  # type: ignore[attr-defined]
    return watched
