"""Find the factors of LoRA among a model's arrays, and check their shapes.

An adapter changes a weight by s * B A. Only that product has a meaning: B G and inv(G) A are the
same adapter in another basis.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array

Shapes = Mapping[Any, tuple[int, ...]]
MOST_RANK = 1024  # a client chooses its rank, and the work grows with the square
OPTION = "lora=True (--lora in the command)"
OTHER_BASES = (
    "the clients' LoRA factors lie in different bases, as when they began from different seeds, "
    f"so their median cancels much of what was learnt. Take that of the products with {OPTION}"
)
_FACTOR = re.compile(r"(?:^|\.)lora_(embedding_)?([ABab])(?:\.[^.]+){0,2}$")
_UNSUPPORTED = re.compile(
    r"(^|[._])lora[._](E|down|up)(\.|$)|(^|\.)lora_[Bb](\.[^.]+)?\.bias$|\.lora_\w+\.alpha$"
)
_APART = 0.6  # of a factor's length. Those of one seed stay far nearer, and two seeds give 0.71


class Pair(NamedTuple):
    """The keys of one layer's factors. A has the rank as its first axis, and B as its second."""

    a: Any
    b: Any
    layer: str
    embedding: bool = False  # here A starts at zero, and elsewhere B

    @property
    def basis(self) -> Any:
        """The key of the factor that starts at random."""
        return self.b if self.embedding else self.a


def named_pairs(keys: Iterable[Any]) -> list[Pair]:
    """A pair for each key that names an A."""
    pairs = []
    for key in keys:
        found = isinstance(key, str) and "lora_" in key and _FACTOR.search(key)
        if found and found[2] in "Aa":
            other = f"{key[: found.start(2)]}{'B' if found[2] == 'A' else 'b'}{key[found.end(2) :]}"
            pairs.append(Pair(key, other, key[: found.start()], bool(found[1])))
    return pairs


def first_basis(keys: Iterable[Any]) -> str | None:
    """The `Pair.basis` of the first layer. Clients that differ in one differ in all."""
    return next((pair.basis for pair in named_pairs(keys)), None)


def is_factor(key: Any) -> bool:
    """Whether a key names an A or a B."""
    return isinstance(key, str) and bool(_FACTOR.search(key))


def rank_hint(key: Any) -> str:
    """For an error about an array's shape."""
    return f". Adapters of different ranks need {OPTION}" if is_factor(key) else ""


def find_pairs(shapes: Shapes) -> list[Pair]:
    """By name or, where the keys are positions, as a thin A that its B follows."""
    for key in shapes:
        if _UNSUPPORTED.search(str(key)):
            raise ValueError(
                f"{quoted(key, 200)} belongs to a kind of LoRA that is not supported: "
                "AdaLoRA, a bias in the adapter, or factors named down and up"
            )
    by_position = all(str(key).isdecimal() for key in shapes)
    pairs = _neighbours(shapes) if by_position else named_pairs(shapes)
    paired = {key for pair in pairs for key in pair[:2]}
    if lone := [k for k in shapes if is_factor(k) and k not in paired] + [*paired - shapes.keys()]:
        raise ValueError(f"the LoRA factor {quoted(lone[0], 200)} is missing, or its partner is")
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
    """A convolution's B has further axes, all of length one."""
    return len(a) == len(b) >= 2 and a[0] == b[1] and 0 not in a + b and {*b[2:]} <= {1}


def rank_of(pair: Pair, shapes: Shapes, like: Shapes | None = None) -> int:
    """Raise `ValueError` unless the factors fit each other, and `like` in all but their rank."""
    a, b = shapes[pair.a], shapes[pair.b]
    names = f"the LoRA factors {quoted(pair.a, 200)} and {quoted(pair.b, 200)}"
    if not _fit(a, b):
        raise ValueError(f"{names} have the shapes {quoted(a)} and {quoted(b)}, which do not fit")
    if a[0] > MOST_RANK:
        raise ValueError(f"{names} have rank {a[0]}, and the most is {MOST_RANK}")
    if like and with_rank(pair, like, a[0]) != {pair.a: a, pair.b: b}:
        raise ValueError(f"{names} have the shapes {quoted(a)} and {quoted(b)}, of another layer")
    return a[0]


def with_rank(pair: Pair, shapes: Shapes, rank: int) -> dict[Any, tuple[int, ...]]:
    """The shapes of a layer's factors at another rank."""
    a, b = shapes[pair.a], shapes[pair.b]
    return {pair.a: (rank, *a[1:]), pair.b: (*b[:1], rank, *b[2:])}


@np.errstate(all="ignore")
def in_other_bases(factors: Sequence[Array], median: Array) -> bool:
    """Whether most clients' `Pair.basis` lies far from the median of it."""
    wide = np.asarray(median, float)
    far = [
        np.linalg.norm(own - wide) > _APART * np.linalg.norm(own.astype(float)) for own in factors
    ]
    return bool(2 * sum(far) > len(far))
