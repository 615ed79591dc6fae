"""A text task: tell a fortune cookie's subject from its words."""

import codecs
import re
import zlib
from pathlib import Path

import numpy as np

from fl_geomedian.checks.types import Array

SUBJECTS = (
    "computers",
    "definitions",
    "law",
    "linux",
    "men-women",
    "politics",
    "science",
    "startrek",
)
_FEATURES = 2048


def read_fortunes(folder: str) -> list[Array]:
    """Hashed word counts by tf-idf, and labels: to train on, and then a fifth to test on."""
    texts: dict[tuple[str, ...], int] = {}  # once each, or a test text might be trained on
    for label, subject in enumerate(SUBJECTS):
        if not (path := Path(folder, subject).expanduser()).is_file():
            raise ValueError(
                f"{path} is missing. Install Debian's fortunes, or give its folder as data-dir"
            )
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        for text in re.split(
            r"(?m)^%\s*$", content.decode("utf-16" if wide else "utf-8", "replace")
        ):
            if words := tuple(re.findall(r"\w+", text.lower())):
                texts.setdefault(words, label)
    present = np.zeros((len(texts), _FEATURES), np.float32)
    for row, words in zip(present, texts, strict=True):
        row[[zlib.crc32(word.encode()) % _FEATURES for word in words]] = 1
    labels, order = np.array([*texts.values()]), np.random.default_rng(0).permutation(len(texts))
    test, train = np.split(order, [len(order) // 5])
    present *= np.log((2 + len(train)) / (1 + present[train].sum(axis=0)))
    present *= 8 / np.linalg.norm(present, axis=1, keepdims=True)  # suits the default rate
    return [present[train], labels[train], present[test], labels[test]]
