"""Warnings with stable codes. Their wording may change, so programs should match the code."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

CATALOGUE: dict[str, "Notice"] = {}  # Every notice that has been defined, by its code.


@dataclass(frozen=True)
class Notice:
    """One kind of warning. Its `text` is a template for `str.format`."""

    code: str
    text: str
    level: int = logging.WARNING
    once: bool = True  # A run logs it only the first time.

    def __post_init__(self) -> None:
        CATALOGUE[self.code] = self

    def message(self, **fields: Any) -> str:
        """The text, which ends in the code."""
        return f"{self.text.format(**fields)} [{self.code}]"

    def log(self, logger: logging.Logger, level: int | None = None, **fields: Any) -> None:
        """Log the message. The record has the code as its attribute `code`."""
        logger.log(level or self.level, "%s", self.message(**fields), extra={"code": self.code})

    def warn(self, category: type[Warning] = RuntimeWarning, depth: int = 1, **fields: Any) -> None:
        """Issue the message as a Python warning, at the line that called a public function.

        `depth` counts the calls of ours that lie between that line and this method.
        """
        warnings.warn(self.message(**fields), category, stacklevel=2 + depth)
