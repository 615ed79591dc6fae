"""Match the keys that a trainer saved to those of the network's model.

Libraries seldom save a published model as they found it. They drop buffers, unused heads and one of
two tied arrays, add or remove a prefix, and replace old names.
"""

import re
from collections import Counter
from typing import Any

import numpy as np

from fl_geomedian.checks.quoting import listed
from fl_geomedian.files.stored import Arrays, Stored
from fl_geomedian.network.trainer import TrainerFailed

_NEWER_NAMES = {
    "gamma": "weight",
    "beta": "bias",
    "weight_g": "parametrizations.weight.original0",
    "weight_v": "parametrizations.weight.original1",
}
# A prefix has at most this many parts, as in "module._orig_mod.bert.".
_LONGEST_PREFIX = 3


def match_keys(first: Arrays, trained: Arrays) -> dict[Any, Any]:
    """Map keys of the first model to the trained model's. A key that was dropped is left out.

    This raises `TrainerFailed` if something that was trained would be lost, or if most of the model
    is missing.
    """
    sources = {key: key for key in first if key in trained}
    sources |= _renamed(
        {key: array for key, array in first.items() if key not in sources},
        {key: array for key, array in trained.items() if key not in sources},
    )
    saved = {key: first[key] for key in sources}
    used = {key: trained[key] for key in sources.values()}
    for key in first.keys() - sources.keys():
        twin = _tied_to(first[key], saved)
        if twin is not None:
            sources[key] = sources[twin]
    added = [
        key
        for key, array in trained.items()
        if key not in used and array.is_float and _tied_to(array, used) is None
    ]
    if added:
        raise TrainerFailed(
            f"the trained model has the keys {listed(added)}, which the first model lacks. If the "
            "trainer adds a head, save the model with that head once, and start all sites from it"
        )
    missing = [key for key in first if key not in sources]
    if sum(first[key].size for key in missing) > sum(first[key].size for key in sources):
        raise TrainerFailed(f"the trained model lacks most of the first model: {listed(missing)}")
    return sources


def _renamed(missing: Arrays, added: Arrays) -> dict[Any, Any]:
    """Pair keys that differ by an old name, and by the one change of prefix that pairs the most."""
    by_ending: dict[str, list[tuple[str, Any]]] = {}
    for key in added:
        for prefix, ending in _splits(key):
            by_ending.setdefault(ending, []).append((prefix, key))
    candidates = [
        ((old_prefix, new_prefix), old, new)
        for old in missing
        for old_prefix, ending in _splits(old)
        for new_prefix, new in by_ending.get(ending, ())
        if not (old_prefix and new_prefix) and missing[old].shape == added[new].shape
    ]
    counts = Counter(change for change, _, _ in candidates)
    commonest = max(counts, key=counts.__getitem__, default=None)
    pairs = {old: new for change, old, new in candidates if change == commonest}
    # A head may keep its prefix while the body changes its own.
    for change, old, new in candidates:
        if change == ("", "") and new not in pairs.values():
            pairs.setdefault(old, new)
    return pairs


def _splits(key: Any) -> list[tuple[str, str]]:
    """Return the ways to split a key into a prefix and the rest, with any old name replaced."""
    if not isinstance(key, str):
        return []
    parts = re.sub(r"\w+$", lambda last: _NEWER_NAMES.get(last[0], last[0]), key).split(".")
    lengths = range(min(len(parts), _LONGEST_PREFIX + 1))
    return [(".".join(parts[:length]), ".".join(parts[length:])) for length in lengths]


def _tied_to(array: Stored, others: Arrays) -> Any:
    """Return the key of an array with the same values, or None. Constant arrays match by chance."""
    alike = [key for key, other in others.items() if other.shape == array.shape]
    if not alike or not array.is_float or not array.size:
        return None
    values = array.array()
    if (values == values.flat[0]).all():
        return None
    return next((key for key in alike if np.array_equal(values, others[key].array())), None)
