"""Find BatchNorm's statistics in a model, whose keys may be mere positions.

They belong outside the distance. Inside it, a malicious minority can turn a variance negative.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from fl_geomedian.checks.names import Key
from fl_geomedian.checks.types import Array

_NAME = re.compile(r"(running|moving)_(mean|var|variance)(:\d+)?$|batch_stats")
_POSITION = re.compile(r"(arr_)?\d+")  # `numpy.savez` calls the arrays of a list arr_0 and so on.


def named_statistics(keys: Iterable[Key]) -> set[Key]:
    """The keys that name a running mean or variance."""
    return {key for key in keys if _NAME.search(str(key))}


def find_statistics(
    shapes: Mapping[Any, tuple[int, ...]], values_of: Callable[[Any], Array]
) -> set[Any]:
    """The keys of running means, variances and counters, by name or else by their order."""
    keys = list(shapes)
    if not all(_POSITION.fullmatch(str(key)) for key in keys):
        counters = {key for key in keys if str(key).endswith("num_batches_tracked")}
        return named_statistics(keys) | counters

    def same_shape(*places: int) -> bool:
        inside = all(0 <= place < len(keys) for place in places)
        return inside and len({shapes[keys[place]] for place in places}) == 1

    def positive(place: int) -> bool:
        values = values_of(keys[place])
        return values.dtype.kind == "f" and bool((values >= 0).all() and values.any())

    def in_keras_order(at: int) -> bool:
        """Keras lists the scale, the shift, the mean and the variance.

        A shift has both signs or is zero, which tells this from a row of other layers' scales.
        The scale may be absent if no vector of the same shape follows.
        """
        if not (same_shape(at - 2, at) and positive(at)) or positive(at - 2):
            return False
        return not same_shape(at, at + 1) or (same_shape(at - 3, at) and positive(at - 3))

    statistics = set()
    for at, key in enumerate(keys):  # Each vector is tried as a variance that follows its mean.
        if len(shapes[key]) != 1 or not same_shape(at - 1, at):
            continue
        scalar_follows = at + 1 < len(keys) and shapes[keys[at + 1]] == ()
        counter = values_of(keys[at + 1]) if scalar_follows else None
        # PyTorch lists the mean, the variance and an integer counter.
        in_torch_order = counter is not None and counter.dtype.kind == "i"
        if in_torch_order or in_keras_order(at):
            statistics |= {keys[at - 1], key}
            if counter is not None and counter.real % 1 == 0:
                statistics.add(keys[at + 1])
    return statistics
