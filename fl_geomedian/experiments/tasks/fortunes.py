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


def read_texts(folder: str) -> list[tuple[str, int]]:
    """Return each fortune, with single spaces between its words, and its subject's number."""
    # Duplicates are dropped, so that no test text also appears in the training set.
    texts: dict[tuple[str, ...], tuple[str, int]] = {}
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
            if words := _words(text):
                texts.setdefault(words, (" ".join(text.split()), label))
    return list(texts.values())


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\w+", text.lower()))


def split_for_testing(count: int) -> tuple[Array, Array]:
    """Return the rows for training, and those for testing, which are a fifth of all."""
    test, train = np.split(np.random.default_rng(0).permutation(count), [count // 5])
    return train, test


def read_fortunes(folder: str) -> list[Array]:
    """Return the training inputs and labels, then the test ones.

    An input is a hashed bag of words, weighted by inverse document frequency.
    """
    texts = read_texts(folder)
    present = np.zeros((len(texts), _FEATURES), np.float32)
    for row, (text, _) in zip(present, texts, strict=True):
        row[[zlib.crc32(word.encode()) % _FEATURES for word in _words(text)]] = 1
    labels = np.array([label for _, label in texts])
    train, test = split_for_testing(len(texts))
    present *= np.log((2 + len(train)) / (1 + present[train].sum(axis=0)))
    # This length suits the default learning rate.
    present *= 8 / np.linalg.norm(present, axis=1, keepdims=True)
    return [present[train], labels[train], present[test], labels[test]]
