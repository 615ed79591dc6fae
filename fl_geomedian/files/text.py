"""Read text and TOML as people save them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class NotUnicode(ValueError):
    """A file's bytes are not text in the encoding that was tried."""


def read_text(path: Path, *, encoding: str | None = None, errors: str = "strict") -> str:
    """Decode what a byte-order mark declares, or else `encoding`, by default UTF-8.

    Every kind of line end becomes a newline.
    """
    data = path.read_bytes()
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not marked and not encoding and 0 in data[:2]:  # UTF-16 without its mark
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
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from error
    if not table:
        raise ValueError(f"{path} holds no settings")
    check_format(table.pop("format", 1), version, path)
    return table


def check_format(found: object, version: int, path: Path) -> None:
    """Refuse a stored format that this release does not know."""
    if type(found) is not int:
        raise ValueError(f"{path}: format must be a whole number, not {found!r}")
    if not 1 <= found <= version:
        raise ValueError(
            f"{path} has format {found!r}, but this release reads formats up to {version}"
        )
