"""Subclass a strategy or a Grid that already exists, and leave it and its class as they are.

`Robust` is handed an object. Delegation alone cannot reach the calls that this makes on `self` or
`super()`, as its own `start` does, and those would take a plain mean.
"""

import copy
from collections.abc import Mapping
from inspect import ismemberdescriptor
from typing import Any


class _Unannounced:
    def __init_subclass__(cls) -> None:
        """Keep the subclass from the hooks of a user's classes, such as a registry."""


def derived(original: Any, overrides: Mapping[str, Any], beneath: type | None = None) -> Any:
    """An object of a subclass with these `overrides`, which shares the original's attributes.

    `beneath` is a subclass of Flower's class. A user's overrides reach it through `super()`.
    """

    def overriding(name: str) -> property:
        return property(lambda _: overrides[name], lambda _, value: setattr(original, name, value))

    def shared(name: str) -> property:
        return property(lambda _: getattr(original, name), lambda _, v: setattr(original, name, v))

    kind = type(original)
    bases = [beneath] if beneath and issubclass(beneath, kind) else [kind, beneath]
    bases = bases if issubclass(kind, _Unannounced) else [_Unannounced, *bases]
    slots = [k for c in kind.__mro__ for k, v in vars(c).items() if ismemberdescriptor(v)]
    members = {name: shared(name) for name in slots} | {k: overriding(k) for k in overrides}
    as_the_original = {
        "__module__": kind.__module__,
        "__eq__": lambda self, other: other is self or original == other,
        "__hash__": lambda _: hash(original),
        "__reduce_ex__": lambda *_: (copy.copy, (original,)),
        "__del__": lambda _: None,  # whatever the original holds open is still in use
    }
    twin: Any = object.__new__(
        type(kind.__name__, tuple(filter(None, bases)), members | as_the_original)
    )
    object.__setattr__(twin, "__dict__", vars(original))
    return twin
