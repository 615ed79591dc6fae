"""Subclass a strategy or a Grid that already exists, and leave it and its class as they are.

`Robust` is handed an object. Delegation alone cannot reach the calls that the object makes on
`self` or `super()`, as its own `start` does, and those would take a plain mean.
"""

import copy
from collections.abc import Mapping
from inspect import ismemberdescriptor
from typing import Any


class _SkipsSubclassHooks:
    def __init_subclass__(cls) -> None:
        """Do not call the hooks of a user's classes, which might register the subclass."""


def derived(original: Any, overrides: Mapping[str, Any], beneath: type | None = None) -> Any:
    """Make an object of a subclass with these `overrides`, which shares the original's attributes.

    `beneath` is a subclass of Flower's class. A user's overrides reach it through `super()`.
    """

    def overriding(name: str) -> property:
        return property(lambda _: overrides[name], lambda _, value: setattr(original, name, value))

    def shared(name: str) -> property:
        return property(lambda _: getattr(original, name), lambda _, v: setattr(original, name, v))

    kind = type(original)
    bases: list[type] = [kind]
    if beneath is not None:
        bases = [beneath] if issubclass(beneath, kind) else [kind, beneath]
    if not issubclass(kind, _SkipsSubclassHooks):
        bases.insert(0, _SkipsSubclassHooks)
    # Attributes in `__slots__` are not in the shared `__dict__`, so each needs a property.
    slots = [
        name
        for base in kind.__mro__
        for name, member in vars(base).items()
        if ismemberdescriptor(member)
    ]
    members = {name: shared(name) for name in slots} | {k: overriding(k) for k in overrides}
    as_the_original = {
        "__module__": kind.__module__,
        "__eq__": lambda self, other: other is self or original == other,
        "__hash__": lambda _: hash(original),
        "__reduce_ex__": lambda *_: (copy.copy, (original,)),
        "__del__": lambda _: None,  # Whatever the original holds open is still in use.
    }
    subclass = type(kind.__name__, tuple(bases), members | as_the_original)
    proxy: Any = object.__new__(subclass)
    object.__setattr__(proxy, "__dict__", vars(original))
    return proxy
