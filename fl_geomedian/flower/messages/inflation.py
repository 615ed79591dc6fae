"""Work out what an upload would inflate to, before anything is allocated for it.

Flower uploads a message as a tree of objects, and sends equal objects once. An array may name one
chunk many times, a record one array, and a message one record. So a small upload can stand for a
message of any size.
"""

import json
from collections.abc import Callable, Mapping

from fl_geomedian.checks.quoting import quoted

# The limit on a reply's inflated size is the sum of three parts.
MODEL_FACTOR = 4  # A float16 model may come back as float64, even if all its values are equal.
UPLOAD_FACTOR = 2  # A new layout may have any size if it is really uploaded, with tied weights.
ALLOWANCE = 16 * 2**20  # These bytes are for metrics, and for new arrays that are still zero.

_CHILD_TYPES = {
    "Message": {"RecordDict"},
    "RecordDict": {"ArrayRecord", "MetricRecord", "ConfigRecord"},
    "ArrayRecord": {"Array"},
    "Array": {"ArrayChunk"},
}
LEVELS = len(_CHILD_TYPES) + 1  # No message has a deeper tree.

ReadHead = Callable[[bytes], tuple[str, list[str]]]


class TooLarge(Exception):
    """A reply would inflate past the limit."""


def check_inflation(
    root: str, objects: Mapping[str, bytes], model_bytes: int, read_head: ReadHead
) -> None:
    """Raise `TooLarge` if the message `root` is past the limit, or another error if malformed."""
    uploaded = sum(map(len, objects.values()))
    limit = MODEL_FACTOR * model_bytes + UPLOAD_FACTOR * uploaded + ALLOWANCE
    inflated = inflated_size(root, objects, read_head)
    if inflated > limit:
        raise TooLarge(
            f"its upload of {uploaded:,} bytes would inflate to {inflated:,}, and the limit for a "
            f"model of {model_bytes:,} bytes is {limit:,}. If the reply is meant to be that "
            "large, start from a model in the clients' layout"
        )


def inflated_size(root: str, objects: Mapping[str, bytes], read_head: ReadHead) -> int:
    """The bytes of the message `root`, with each object counted as often as it is named."""
    known: dict[str, tuple[str, int]] = {}  # Each object's type and size are worked out once.

    def size_of(object_id: str, allowed_types: set[str]) -> int:
        if object_id not in known:
            content = objects[object_id]
            kind, children = read_head(content)
            _check_type(kind, allowed_types)
            if children and kind not in _CHILD_TYPES:
                raise ValueError(f"an object of type {kind} cannot have children")
            named = _references(kind, children, content)
            size = len(content) + sum(size_of(child, _CHILD_TYPES[kind]) for child in named)
            known[object_id] = kind, size
        kind, size = known[object_id]
        _check_type(kind, allowed_types)
        return size

    return size_of(root, {"Message"})


def _check_type(kind: str, allowed_types: set[str]) -> None:
    if kind not in allowed_types:
        expected = " or ".join(sorted(allowed_types))
        raise ValueError(f"found an object of type {quoted(kind, 40)} in place of {expected}")


def _references(kind: str, children: list[str], content: bytes) -> list[str]:
    """The ids of an object's children, each as often as the object's body names it."""
    if kind not in ("Array", "ArrayRecord", "RecordDict"):
        return children
    body = json.loads(content.partition(b"\0")[2].decode())
    if kind == "Array":
        named = [children[index] for index in body["arraychunk_ids"]]
    else:
        named = list(body.values())
    if set(named) != set(children):  # Flower inflates the unnamed children before it objects.
        raise ValueError(f"the head and the body of an object of type {kind} name other children")
    return named
