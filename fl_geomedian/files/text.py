"""Read text, TOML and JSON in common encodings, with limits on size and nesting."""

import codecs
import json
import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
MIB = 1 << 20
DEEPEST = 100  # The most levels of nesting that a file may have.
_JSON_TEXT = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|#[^\n]*+'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?",
    re.DOTALL,
)


class NotUnicode(ValueError):
    """A file's bytes are not text in the encoding that was tried."""


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, or raise `ValueError` if it has more than `limit` bytes."""
    parts = []
    # A regular file that is too large is not read. A pipe has no size, so the loop counts as well.
    size = limit + 1 if path.stat().st_size > limit else 0
    with path.open("rb") as stream:
        while size <= limit and (part := stream.read(MIB)):
            parts.append(part)
            size += len(part)
    if size > limit:
        most = f"{limit // MIB} MiB" if limit >= MIB else f"{limit} bytes"
        raise ValueError(f"{path} is too large: the limit for such a file is {most}")
    return b"".join(parts)


def read_text(
    path: Path, limit: int = MIB, *, encoding: str | None = None, errors: str = "strict"
) -> str:
    """Read text in the encoding of its byte-order mark, or else in `encoding`, by default UTF-8.

    All kinds of line ending are converted to a newline.
    """
    data = read_bytes(path, limit)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not marked and not encoding and 0 in data[:2]:  # This is UTF-16 without a byte-order mark.
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(marked or encoding or "utf-8", errors)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}: try cp1252, cp1251 or gbk") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"not {encoding or 'UTF-8'} text; save the file as UTF-8"
        raise NotUnicode(f"{path}, line {line}: {problem}") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path, version: int) -> dict[str, Any]:
    """Read a TOML file whose `format` key, 1 if absent, is at most `version`."""
    text = read_text(path, 16 * MIB)
    bare = _TOML_TEXT.sub("", text)
    _check_depth(bare, path)
    if any(part.count(".") > DEEPEST for part in re.split(r"[,=\n]", bare)):
        raise ValueError(f"{path} has a key of more than {DEEPEST} parts")
    try:
        table = tomllib.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from error
    if not table:
        raise ValueError(f"{path} holds no settings")
    check_format(table.pop("format", 1), version, path)
    return table


def read_json(path: Path, limit: int = 64 * MIB) -> Any:
    """Read a JSON file."""
    return parse_json(read_text(path, limit), path)


def parse_json(text: str, name: object) -> Any:
    """Parse JSON with a limit on its nesting. `name` identifies the text in errors."""
    _check_depth(_JSON_TEXT.sub("", text), name)
    try:
        return json.loads(text)
    except ValueError as error:
        raise ValueError(f"{name} is not valid JSON: {error}") from error


def _check_depth(bare: str, name: object) -> None:
    """Refuse text that is nested too deeply. `bare` must have no strings or comments left."""
    steps = (1 if mark in "[{" else -1 for mark in re.sub(r"[^][{}]+", "", bare))
    if any(depth > DEEPEST for depth in accumulate(steps)):
        raise ValueError(f"{name} is nested more than {DEEPEST} levels deep")


def check_format(stored_format: object, version: int, path: Path) -> None:
    """Refuse a stored format that this release does not know."""
    if type(stored_format) is not int:
        raise ValueError(f"{path}: format must be a whole number, not {stored_format!r:.80}")
    if not 1 <= stored_format <= version:
        raise ValueError(
            f"{path} has format {stored_format!r}, but this release reads formats up to {version}"
        )
