"""Read CIFAR-10 and CIFAR-100, from the binary files or from the pickles that torchvision keeps."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array

_PIXELS = 3 * 32 * 32
# Both tables are keyed by the number of classes. They give the folders of the binary and the
# pickled version, and the names of the training and test files.
_FOLDERS = {
    10: ("cifar-10-batches-bin", "cifar-10-batches-py"),
    100: ("cifar-100-binary", "cifar-100-python"),
}
_FILES = {
    10: ([f"data_batch_{k}" for k in range(1, 6)], ["test_batch"]),
    100: (["train"], ["test"]),
}


def read_cifar(folder: str, classes: int) -> list[Array]:
    """Return the training images and labels, then the test ones. Images have channels last."""
    root = Path(folder).expanduser()
    first = _FILES[classes][0][0]
    places = [root, *(root / name for name in _FOLDERS[classes])]
    candidates = [
        (place, ending)
        for ending in (".bin", "")
        for place in places
        if (place / (first + ending)).is_file()
    ]
    if not candidates:
        raise ValueError(
            f"{root.absolute()} holds no {' or '.join(_FOLDERS[classes])}. Unpack either version "
            "from www.cs.toronto.edu/~kriz/cifar.html, and give the folder as data-dir"
        )
    place, ending = candidates[0]
    arrays: list[Array] = []
    for names in _FILES[classes]:
        pixels, labels = zip(*(_read(place / (n + ending), classes) for n in names), strict=True)
        images = np.concatenate(pixels).reshape(-1, 3, 32, 32)
        arrays += [np.moveaxis(images, 1, 3), np.concatenate(labels)]
    return arrays


def _read(path: Path, classes: int) -> tuple[Array, Array]:
    data = path.read_bytes()
    try:
        if path.suffix == ".bin":
            head = 1 if classes == 10 else 2  # In CIFAR-100, a coarse label comes first.
            rows = np.frombuffer(data, np.uint8).reshape(-1, head + _PIXELS)
            pixels, labels = rows[:, head:], rows[:, head - 1]
        else:
            table = _RestrictedUnpickler(io.BytesIO(data), encoding="bytes").load()
            labels = np.array(table[b"labels" if classes == 10 else b"fine_labels"], np.int64)
            pixels = np.frombuffer(table[b"data"].state[-1], np.uint8).reshape(len(labels), _PIXELS)
        if not 0 <= labels.min() <= labels.max() < classes:
            raise ValueError("a label is out of range")
    except Exception as error:  # A corrupt pickle can raise almost any exception.
        raise ValueError(f"{path} is not a CIFAR-{classes} file: {quoted(error, 200)}") from error
    return pixels, labels


class _RestrictedUnpickler(pickle.Unpickler):
    """An unpickler that imports and calls nothing. It loads an array as a holder of its bytes."""

    def find_class(self, module: str, name: str) -> Any:
        class Holder:
            def __init__(self, *_: object) -> None:
                pass

            def __setstate__(self, state: Any) -> None:
                self.state = state

        if module.partition(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype"):
            return Holder
        raise ValueError(f"it names {module}.{name}, which is not loaded")
