"""Subclass a strategy or a Grid that already exists, and leave it and its class as they are.

`Robust` is handed an object. Delegation alone cannot reach the calls that this makes on `self` or
`super()`, as its own `start` does, and those would take a plain mean.
"""

import copy
from collections.abc import Mapping
from typing import Any


def derived(original: Any, overrides: Mapping[str, Any], beneath: type | None = None) -> Any:
    """An object of a subclass with these `overrides`, which shares the original's attributes.

    `beneath` is a subclass of Flower's class. A user's overrides reach it through `super()`.
    """

    def overriding(name: str) -> property:
        return property(lambda _: overrides[name], lambda _, value: setattr(original, name, value))

    kind = type(original)
    bases = (
        [kind] if beneath is None else [beneath] if issubclass(beneath, kind) else [kind, beneath]
    )
    members = {name: overriding(name) for name in overrides} | {
        "__module__": kind.__module__,
        "__reduce_ex__": lambda *_: (copy.copy, (original,)),  # it pickles as the original
        "__del__": lambda _: None,  # whatever the original holds open is still in use
    }
    twin: Any = object.__new__(type(kind.__name__, tuple(bases), members))
    object.__setattr__(twin, "__dict__", vars(original))
    return twin
