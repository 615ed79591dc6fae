"""A text classification task: predict a fortune cookie's subject from its words."""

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
    """Return the training inputs and labels, then the test ones, which are a fifth of the texts.

    An input is a hashed bag of words, weighted by inverse document frequency.
    """
    # Duplicates are dropped, so that no test text also appears in the training set.
    texts: dict[tuple[str, ...], int] = {}
    for label, subject in enumerate(SUBJECTS):
        path = Path(folder, subject).expanduser()
        if not path.is_file():
            raise ValueError(
                f"{path} is missing. Install Debian's fortunes, or give its folder as data-dir"
            )
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        decoded = content.decode("utf-16" if is_utf16 else "utf-8", "replace")
        for text in re.split(r"(?m)^%\s*$", decoded):
            if words := tuple(re.findall(r"\w+", text.lower())):
                texts.setdefault(words, label)
    present = np.zeros((len(texts), _FEATURES), np.float32)
    for row, words in zip(present, texts, strict=True):
        row[[zlib.crc32(word.encode()) % _FEATURES for word in words]] = 1
    labels = np.array([*texts.values()])
    order = np.random.default_rng(0).permutation(len(texts))
    test, train = np.split(order, [len(order) // 5])
    present *= np.log((2 + len(train)) / (1 + present[train].sum(axis=0)))
    # This length suits the default learning rate.
    present *= 8 / np.linalg.norm(present, axis=1, keepdims=True)
    return [present[train], labels[train], present[test], labels[test]]
