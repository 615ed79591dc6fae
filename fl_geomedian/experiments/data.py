"""Data sets for classification."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fl_geomedian.updates.types import Array


@dataclass(frozen=True, eq=False)
class Task:
    """Inputs with one example a row, and labels from 0 up."""

    train_inputs: Array
    train_labels: Array
    test_inputs: Array
    test_labels: Array

    @property
    def classes(self) -> int:
        """How many labels there are."""
        return int(max(self.train_labels.max(), self.test_labels.max())) + 1


def digits() -> Task:
    """scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak), a fifth held out."""
    from sklearn.datasets import load_digits

    bundle = load_digits()
    images = (bundle.images[:, None] / 8 - 1).astype(np.float32)
    labels = bundle.target.astype(np.int64)
    order = np.random.default_rng(0).permutation(len(labels))
    test, train = np.split(order, [len(order) // 5])
    return Task(images[train], labels[train], images[test], labels[test])


DATASETS = {"digits": digits}


@lru_cache(maxsize=2)
def load_task(name: str) -> Task:
    """Load a data set, once for each process."""
    return DATASETS[name]()
