"""Find BatchNorm's statistics in a model whose keys may be mere positions."""

import re
from collections.abc import Callable, Iterable, Mapping

from fl_geomedian.checks.names import Key
from fl_geomedian.checks.types import Array


def find_statistics(
    shapes: Mapping[str, tuple[int, ...]], values_of: Callable[[str], Array]
) -> set[str]:
    """The keys of running means, variances and counters. Only vectors' values are looked at."""
    keys = list(shapes)
    found = statistics(keys) | {key for key in keys if key.endswith("num_batches_tracked")}
    if not all(key.isdecimal() for key in keys):
        return found

    def alike(*places: int) -> bool:
        inside = all(0 <= place < len(keys) for place in places)
        return inside and len({shapes[keys[place]] for place in places}) == 1

    def positive(place: int) -> bool:
        values = values_of(keys[place])
        return values.dtype.kind == "f" and bool((values >= 0).all() and values.any())

    for at, key in enumerate(keys):  # is there a variance at this place?
        if len(shapes[key]) != 1 or not alike(at - 1, at):
            continue
        counter = keys[at + 1] if at + 1 < len(keys) and shapes[keys[at + 1]] == () else None
        # PyTorch: mean, variance, counter.
        counted = counter is not None and values_of(counter).dtype.kind == "i"
        # Keras: scale, shift, mean, variance. A shift has both signs or is zero, which tells this
        # from a row of other layers' scales. The scale may be absent if no such vector follows.
        framed = not alike(at, at + 1) or (alike(at - 3, at) and positive(at - 3))
        if counted or (alike(at - 2, at) and framed and positive(at) and not positive(at - 2)):
            found |= {keys[at - 1], key}
            if counter is not None and values_of(counter).real % 1 == 0:
                found.add(counter)
    return found


def statistics(keys: Iterable[Key]) -> set[Key]:
    """The keys that name BatchNorm's statistics.

    They belong outside the distance: in it, a small hostile share can turn a variance negative.
    """
    pattern = r"(running|moving)_(mean|var|variance)(:\d+)?$|batch_stats"
    return {key for key in keys if re.search(pattern, str(key))}
