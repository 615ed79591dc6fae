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
    """A call that is about to be made. Its arguments go by Flower's names, whatever its own are."""

    def __init__(
        self, method: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any], flowers: Any
    ) -> None:
        self._method, self._given = method, dict[int | str, Any](enumerate(args)) | kwargs
        self._own_names = list(inspect.signature(method).parameters)
        self._flowers_names = list(inspect.signature(flowers).parameters)[1:]

    def __call__(self) -> Any:
        args = [value for key, value in self._given.items() if isinstance(key, int)]
        return self._method(*args, **{k: v for k, v in self._given.items() if isinstance(k, str)})

    def __getitem__(self, name: str) -> Any:
        return self._given.get(self._key(name))

    def __setitem__(self, name: str, value: Any) -> None:
        if (key := self._key(name)) in self._given:
            self._given[key] = value

    def _key(self, name: str) -> int | str:
        if name in self._given:
            return name
        place = (self._own_names if name in self._own_names else self._flowers_names).index(name)
        renamed = place < len(self._own_names) and self._own_names[place] in self._given
        return self._own_names[place] if renamed else place


def watch_methods(kind: type, flowers: type, names: Sequence[str]) -> None:
    """Send the outermost call of each of these methods through the session's of the same name."""
    for name in names:
        method = getattr(kind, name)
        if inspect.isfunction(method) and getattr(method, "watched", None) is not method:
            setattr(kind, name, _watched(name, method, getattr(flowers, name)))


def _watched(name: str, method: Callable[..., Any], flowers: Any) -> Callable[..., Any]:
    @wraps(method)
    def watched(self: Any, *args: Any, **kwargs: Any) -> Any:
        session = vars(self).get("_geomedian")
        if session is None:
            raise TypeError(f"{type(self).__name__}.__init__ must call super().__init__")
        if name in session.running:
            return method(self, *args, **kwargs)
        session.running.add(name)
        try:
            return getattr(session, name)(Call(method.__get__(self), args, kwargs, flowers))
        finally:
            session.running.discard(name)

    watched.watched = watched  # type: ignore[attr-defined]
    return watched
