"""Data sets for classification and regression."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.experiments.plugins import find
from fl_geomedian.experiments.tasks.cifar import read_cifar
from fl_geomedian.experiments.tasks.fortunes import read_fortunes
from fl_geomedian.experiments.tasks.idx import read_idx

_FLOWER_DATASETS = "flwr-datasets/"
_FORTUNES = "/usr/share/games/fortunes"


@dataclass(frozen=True, eq=False)
class Task:
    """A data set. Each array may be a NumPy array or a torch tensor.

    Attributes
    ----------
    train_inputs, test_inputs
        The examples, indexed by the first axis. Floating-point inputs are converted to float32.
    train_labels, test_labels
        One integer label for each example, starting at 0, or one number for a regression.
    regression
        Whether the labels are numbers to predict, under the mean squared error.

    Examples
    --------
    With this function in `mydata.py`, pass `--dataset mydata:load`::

        def load():
            return Task(x_train, y_train, x_test, y_test)
    """

    train_inputs: Array
    train_labels: Array
    test_inputs: Array
    test_labels: Array
    regression: bool = False

    def __post_init__(self) -> None:
        for part in ("train", "test"):
            inputs = np.asarray(getattr(self, f"{part}_inputs"))
            labels = np.asarray(getattr(self, f"{part}_labels"))
            if not len(labels) or labels.shape != inputs.shape[:1]:
                raise ValueError(f"{part}_labels must hold one label for each of {part}_inputs")
            if self.regression:
                if labels.dtype.kind not in "iuf" or not np.isfinite(labels).all():
                    raise ValueError(f"{part}_labels of a regression must be finite numbers")
            elif labels.dtype.kind not in "iu" or labels.min() < 0:
                raise ValueError(f"{part}_labels must be whole numbers from 0 up")
            dtype = np.float32 if inputs.dtype.kind == "f" else inputs.dtype
            object.__setattr__(self, f"{part}_inputs", inputs.astype(dtype, copy=False))
            labels = labels.astype(np.float32 if self.regression else np.int64)
            object.__setattr__(self, f"{part}_labels", labels)

    @property
    def classes(self) -> int:
        """The number of classes. A regression has one output, and counts as one."""
        if self.regression:
            return 1
        return int(max(self.train_labels.max(), self.test_labels.max())) + 1

    @cached_property
    def strata(self) -> Array:
        """The group by which each training example is split: its class, or its target's decile."""
        if not self.regression:
            return self.train_labels
        return np.digitize(self.train_labels, np.quantile(self.train_labels, np.arange(1, 10) / 10))


def digits() -> Task:
    """Load scikit-learn's copy of the UCI digits (Alpaydin and Kaynak).

    A fifth of the examples form the test set.
    """
    from sklearn.datasets import load_digits

    bundle = load_digits()
    images = bundle.images[:, None] / 8 - 1
    labels = bundle.target
    order = np.random.default_rng(0).permutation(len(labels))
    test, train = np.split(order, [len(order) // 5])
    return Task(images[train], labels[train], images[test], labels[test])


def friedman() -> Task:
    """Generate Friedman's first regression problem, with targets of about unit variance."""
    from sklearn.datasets import make_friedman1

    inputs, targets = make_friedman1(12_000, noise=1.0, random_state=0)
    inputs, targets = (inputs - 0.5) * 12**0.5, targets / 5
    return Task(inputs[2000:], targets[2000:], inputs[:2000], targets[:2000], regression=True)


def _pooled(task: Task) -> Task:
    """Halve the height and width of images, by averaging squares of four pixels."""

    def halved(images: Array) -> Array:
        rows = images[..., ::2, :] + images[..., 1::2, :]
        return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)

    return Task(
        halved(task.train_inputs), task.train_labels, halved(task.test_inputs), task.test_labels
    )


def _encoded_fortunes(folder: str) -> Task:
    from fl_geomedian.experiments.tasks.pretrained import encode_fortunes  # This imports torch.

    return _task_of(encode_fortunes(folder or _FORTUNES))


def _task_of(arrays: list[Array]) -> Task:
    train_inputs, train_labels, test_inputs, test_labels = arrays
    return Task(train_inputs, train_labels, test_inputs, test_labels)


def _standardised(train: Array, train_labels: Array, test: Array, test_labels: Array) -> Task:
    """Standardise inputs by the training set's statistics, and put images' channels first."""
    inputs = [part.astype(np.float32) for part in (train, test)]
    mean, deviation = inputs[0].mean(), inputs[0].std() or 1
    for part in inputs:
        part -= mean
        part /= deviation
    if train.ndim > 2:
        inputs = [part[:, None] if part.ndim == 3 else np.moveaxis(part, 3, 1) for part in inputs]
    return Task(inputs[0], train_labels, inputs[1], test_labels)


def _from_idx(folder: str, advice: str) -> Task:
    arrays = []
    for part in ("train", "t10k"):
        for name in (f"{part}-images-idx3-ubyte", f"{part}-labels-idx1-ubyte"):
            paths = [Path(folder, name + ending).expanduser() for ending in (".gz", "")]
            existing = [path for path in paths if path.exists()]
            if not existing:
                raise ValueError(
                    f"{paths[0]} is missing. {advice} and give their folder as data-dir"
                )
            arrays.append(read_idx(existing[0]))
    return _standardised(*arrays)


def _from_flower_datasets(name: str) -> Task:
    from flwr_datasets import FederatedDataset

    source = FederatedDataset(dataset=name, partitioners={"train": 1}, shuffle=False)
    arrays: list[Any] = []
    for split in ("train", "test"):
        columns = source.load_split(split).with_format("numpy")[:]
        label = next((key for key in ("label", "labels", "fine_label") if key in columns), None)
        if label is None:
            raise ValueError(f"{name} has no column named label, only {', '.join(columns)}")
        labels = columns.pop(label)
        image = next((columns[key] for key in ("image", "img") if key in columns), None)
        arrays += [np.column_stack(list(columns.values())) if image is None else image, labels]
    return _standardised(*arrays)


DATASETS: dict[str, Callable[[str], Task]] = {
    "digits": lambda _folder: digits(),
    "fashion-mnist": lambda folder: _from_idx(
        folder or "/usr/share/datasets/fashion-mnist",
        "Install Debian's dataset-fashion-mnist, or fetch the four IDX files from "
        "github.com/zalandoresearch/fashion-mnist",
    ),
    "fashion-mnist-14": lambda folder: _pooled(DATASETS["fashion-mnist"](folder)),
    "mnist": lambda folder: _from_idx(
        folder, "Fetch MNIST's four IDX files, for instance with torchvision.datasets.MNIST,"
    ),
    "cifar-10": lambda folder: _standardised(*read_cifar(folder, 10)),
    "cifar-100": lambda folder: _standardised(*read_cifar(folder, 100)),
    "fortunes": lambda folder: _task_of(read_fortunes(folder or _FORTUNES)),
    "fortunes-minilm": _encoded_fortunes,
    "friedman": lambda _folder: friedman(),
}


@lru_cache(maxsize=3)
def load_task(name: str, folder: str = "") -> Task:
    """Load a data set by name. The result is cached in this process."""
    if name.startswith(_FLOWER_DATASETS):
        return _from_flower_datasets(name.removeprefix(_FLOWER_DATASETS))
    load = find(name, DATASETS, "dataset")
    task = load(folder) if name in DATASETS else load()
    if not isinstance(task, Task):
        raise TypeError(f"{name} must return a fl_geomedian.experiments.Task")
    return task
