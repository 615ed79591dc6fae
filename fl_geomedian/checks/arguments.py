"""Check numbers that callers pass."""

from numbers import Real
from typing import Any

import numpy as np


def read_number(value: Any, name: str) -> float:
    """Check an argument that must be a finite number, zero or more."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return float(value)


def read_count(value: Any, name: str, least: int = 0) -> int:
    """Check an argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def read_positive(value: Any, name: str) -> float:
    """Check an argument that must be a finite number above zero."""
    if not read_number(value, name):
        raise ValueError(f"{name} must be above zero")
    return float(value)


def read_flag(value: Any, name: str) -> bool:
    """Check an argument that must be True or False. Text such as "false" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)
