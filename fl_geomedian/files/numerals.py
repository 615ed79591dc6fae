"""Parse numbers that are written with a decimal point or a decimal comma."""

import re

_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[+-]?((\d++\.?\d*+|\.\d++)(e[+-]?\d++)?|nan|inf|infinity)", re.I | re.ASCII)


def read_numeral(text: str, decimal: str) -> float | None:
    """Parse a number that has the given decimal mark, or return None.

    Thousands separators are allowed.
    """
    text = text.replace("\u2212", "-")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{_OTHER[decimal]}'’\s]\d{{3}})+(\{decimal}\d*)?", text):
        text = re.sub(rf"[{_OTHER[decimal]}'’\s]", "", text)
    if _OTHER[decimal] in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_numeral(text: str) -> bool:
    """Return whether text is a number with either decimal mark."""
    return read_numeral(text, ".") is not None or read_numeral(text, ",") is not None
