"""Find the factors of LoRA among a model's arrays, and check their shapes.

An adapter adds s * B A to a weight matrix. Only that product matters: for any invertible G, the
factors B G and inv(G) A are the same adapter in another basis.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array

Shapes = Mapping[Any, tuple[int, ...]]
MOST_RANK = 1024  # The rank is limited because clients choose it, and the cost is quadratic in it.
OPTION = "lora=True (--lora in the command)"
OTHER_BASES = (
    "The clients' LoRA factors lie in different bases, as when they began from different seeds, "
    f"so their median cancels much of what was learnt. Take that of the products with {OPTION}"
)
_FACTOR = re.compile(r"(?:^|\.)lora_(embedding_)?([ABab])(?:\.[^.]+){0,2}$")
_UNSUPPORTED = re.compile(
    r"(^|[._])lora[._](E|down|up)(\.|$)|(^|\.)lora_[Bb](\.[^.]+)?\.bias$|\.lora_\w+\.alpha$"
)
# A factor is in another basis if its distance from the median exceeds this fraction of its norm.
# Factors from one seed stay far closer, and two different seeds give 0.71.
_APART = 0.6


class Pair(NamedTuple):
    """The keys of one layer's factors. A has the rank as its first axis, and B as its second."""

    a: Any
    b: Any
    layer: str
    embedding: bool = False  # In an embedding A is initialised to zero, and in other layers B is.

    @property
    def basis(self) -> Any:
        """The key of the factor that is initialised at random."""
        return self.b if self.embedding else self.a


def named_pairs(keys: Iterable[Any]) -> list[Pair]:
    """Return a pair for each key that names an A factor."""
    pairs = []
    for key in keys:
        if not isinstance(key, str) or "lora_" not in key:
            continue
        match = _FACTOR.search(key)
        if match and match[2] in "Aa":
            letter = "B" if match[2] == "A" else "b"
            b_key = key[: match.start(2)] + letter + key[match.end(2) :]
            pairs.append(Pair(key, b_key, key[: match.start()], bool(match[1])))
    return pairs


def first_basis(keys: Iterable[Any]) -> str | None:
    """Return the first layer's `Pair.basis`.

    One layer is enough to compare, since clients with different seeds differ in all layers.
    """
    return next((pair.basis for pair in named_pairs(keys)), None)


def is_factor(key: Any) -> bool:
    """Return whether a key names an A or a B factor."""
    return isinstance(key, str) and bool(_FACTOR.search(key))


def rank_hint(key: Any) -> str:
    """Return a hint to append to an error about an array's shape, if the array is a factor."""
    return f". Adapters of different ranks need {OPTION}" if is_factor(key) else ""


def find_pairs(shapes: Shapes) -> list[Pair]:
    """Find and check the LoRA factors among a model's arrays.

    They are found by name. If the keys are positions, a pair is a low-rank A directly followed by a
    matching B.
    """
    for key in shapes:
        if _UNSUPPORTED.search(str(key)):
            raise ValueError(
                f"{quoted(key, 200)} belongs to a kind of LoRA that is not supported: "
                "AdaLoRA, a bias in the adapter, or factors named down and up"
            )
    by_position = all(str(key).isdecimal() for key in shapes)
    pairs = _neighbours(shapes) if by_position else named_pairs(shapes)
    paired = {key for pair in pairs for key in pair[:2]}
    unpaired = [key for key in shapes if is_factor(key) and key not in paired]
    unpaired += paired - shapes.keys()
    if unpaired:
        raise ValueError(
            f"the LoRA factor {quoted(unpaired[0], 200)} is missing, or its partner is"
        )
    if not pairs:
        raise ValueError(
            f"{OPTION} finds no factors. It needs keys such as 'q.lora_A.weight' and "
            "'q.lora_B.weight', or a list in which each A of shape (r, in) precedes its B"
        )
    for pair in pairs:
        rank_of(pair, shapes)
    return pairs


def _neighbours(shapes: Shapes) -> list[Pair]:
    pairs: list[Pair] = []
    for first, second in pairwise(shapes):
        a, b = shapes[first], shapes[second]
        if _fit(a, b) and a[0] < np.prod(a[1:]) and not (pairs and pairs[-1].b == first):
            pairs.append(Pair(first, second, str(first)))
    return pairs


def _fit(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    """Return whether two shapes can be A and B. A convolution's B has extra axes of length one."""
    return len(a) == len(b) >= 2 and a[0] == b[1] and 0 not in a + b and {*b[2:]} <= {1}


def rank_of(pair: Pair, shapes: Shapes, like: Shapes | None = None) -> int:
    """Return a pair's rank.

    Raises `ValueError` unless the factors match each other, and match `like` in everything but the
    rank.
    """
    a, b = shapes[pair.a], shapes[pair.b]
    names = f"the LoRA factors {quoted(pair.a, 200)} and {quoted(pair.b, 200)}"
    if not _fit(a, b):
        raise ValueError(f"{names} have the shapes {quoted(a)} and {quoted(b)}, which do not fit")
    if a[0] > MOST_RANK:
        raise ValueError(f"{names} have rank {a[0]}, but the limit is {MOST_RANK}")
    if like and with_rank(pair, like, a[0]) != {pair.a: a, pair.b: b}:
        raise ValueError(f"{names} have the shapes {quoted(a)} and {quoted(b)}, of another layer")
    return a[0]


def with_rank(pair: Pair, shapes: Shapes, rank: int) -> dict[Any, tuple[int, ...]]:
    """Return the shapes that a layer's factors would have at another rank."""
    a, b = shapes[pair.a], shapes[pair.b]
    return {pair.a: (rank, *a[1:]), pair.b: (*b[:1], rank, *b[2:])}


@np.errstate(all="ignore")
def in_other_bases(factors: Sequence[Array], median: Array) -> bool:
    """Return whether most clients' `Pair.basis` factors lie far from their median."""
    centre = np.asarray(median, float)
    far = [
        np.linalg.norm(factor - centre) > _APART * np.linalg.norm(factor.astype(float))
        for factor in factors
    ]
    return bool(2 * sum(far) > len(far))
