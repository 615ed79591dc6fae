"""Tell a Grid that simulates its nodes from one that talks to real ones."""

from flwr.serverapp import Grid

_SIMULATING_GRIDS = {"InMemoryGrid", "LocalGrid"}


def is_simulated(grid: object) -> bool:
    """Whether `grid` is Flower's simulation Grid or `LocalGrid`, or wraps one of them."""
    waiting, seen = [grid], set()
    while waiting:
        candidate = waiting.pop()
        if any(kind.__name__ in _SIMULATING_GRIDS for kind in type(candidate).__mro__):
            return True
        seen.add(id(candidate))
        attributes = getattr(candidate, "__dict__", {}).values()
        waiting += [one for one in attributes if isinstance(one, Grid) and id(one) not in seen]
    return False
