"""The clients of a run: which examples each holds, and how their data is heterogeneous."""

import math
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.names import check_name
from fl_geomedian.checks.types import Array, Indices, Mask
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.tasks.data import Task
from fl_geomedian.experiments.tasks.splits import SPLITS, of_sizes


class ClientAccuracy(NamedTuple):
    """A model's test accuracy for the honest clients that a defence is most likely to harm."""

    unusual: float | None  # The accuracy on the unusual clients' kind of data.
    worst_client: float | None  # The lowest accuracy of a client, under its label distribution.


def rescanned(inputs: Array) -> Array:
    """Simulate a different scanner: transpose square images, and reverse other inputs."""
    square = inputs.ndim > 2 and inputs.shape[-1] == inputs.shape[-2]
    return inputs.swapaxes(-1, -2) if square else inputs[..., ::-1]


class Sites:
    """The split of a data set among clients.

    The lowest partitions are Byzantine, and the highest are the unusual clients.
    """

    def __init__(self, config: RunConfig, task: Task) -> None:
        self._config = config
        self._task = task
        self._first_unusual = config.clients
        if config.unusual != "none":
            self._first_unusual -= config.unusual_clients
        order = np.random.default_rng(0).permutation(len(task.train_labels))
        validation_size = math.ceil(config.validation * len(order))
        self.held_out = order[:validation_size]
        self.training_rows = np.sort(order[validation_size:])
        if config.clients > len(self.training_rows) // 2:
            raise ValueError(f"{config.dataset} has too few examples for {config.clients} clients")
        self.parts = self._byzantine_first(self._split(np.random.default_rng(config.seed)))
        self.test_inputs = self.as_federation_sees(task.test_inputs)

    def steps(self, partition: int) -> int:
        """Return a client's SGD steps per round.

        Over the clients, they range evenly from `local_steps` to `most_steps`.
        """
        config = self._config
        more = max(config.most_steps - config.local_steps, 0)
        return config.local_steps + round(more * partition / max(config.clients - 1, 1))

    def inputs(self, partition: int, rows: Indices) -> Array:
        """Return training examples as this client's scanner records them."""
        inputs = self._task.train_inputs.take(rows, axis=0)
        return np.ascontiguousarray(rescanned(inputs)) if self._rescans(partition) else inputs

    def as_federation_sees(self, inputs: Array) -> Array:
        """Return `inputs` as a sample of the whole federation's data.

        The fraction from the other scanner equals the fraction of clients that have that scanner.
        """
        if self._config.unusual != "scanner":
            return inputs
        other = np.arange(len(inputs)) % self._config.clients >= self._first_unusual
        inputs = inputs.copy()
        inputs[other] = rescanned(inputs[other])
        return inputs

    def client_accuracy(self, correct: Mask, correct_if_rescanned: Mask) -> ClientAccuracy:
        """Compute the clients' accuracies from masks of the correct test predictions."""
        task, config = self._task, self._config
        counts = np.bincount(task.test_labels, minlength=task.classes)
        first_honest = 0 if config.attack == "none" else config.byzantine
        scores = []
        for partition in range(first_honest, config.clients):
            hits = correct_if_rescanned if self._rescans(partition) else correct
            mix = np.bincount(task.train_labels[self.parts[partition]], minlength=task.classes)
            weights = (mix / np.maximum(counts, 1))[task.test_labels]
            scores.append(float(hits @ weights / (weights.sum() or 1)))
        unusual_hits = np.zeros(0, bool)
        if config.unusual == "class":
            unusual_hits = correct[task.test_labels == task.classes - 1]
        elif config.unusual == "scanner":
            unusual_hits = correct_if_rescanned
        unusual = float(unusual_hits.mean()) if unusual_hits.size else None
        return ClientAccuracy(unusual, min(scores))

    def _rescans(self, partition: int) -> bool:
        return self._config.unusual == "scanner" and partition >= self._first_unusual

    def _byzantine_first(self, parts: list[Indices]) -> list[Indices]:
        """Move the parts that `byzantine_sites` selects to the lowest partitions."""
        config = self._config
        if config.byzantine_sites == "first":
            return parts
        sign = -1 if config.byzantine_sites == "largest" else 1
        ranked = sorted(range(self._first_unusual), key=lambda k: sign * len(parts[k]))
        chosen = ranked[: config.byzantine]
        return [parts[k] for k in chosen] + [p for k, p in enumerate(parts) if k not in chosen]

    def _split(self, rng: np.random.Generator) -> list[Indices]:
        """Split the training examples among the clients.

        With `unusual = "class"`, only the unusual clients hold the last class, as up to half of
        their data.
        """
        config, labels = self._config, self._task.strata
        split = SPLITS[check_name(config.split, SPLITS, "split")]
        rare = (labels[self.training_rows] == self._task.classes - 1) & (config.unusual == "class")
        common = self.training_rows[~rare]
        if not config.sizes:
            drawn = split(labels[common], config.clients, config.alpha, rng)
        elif config.split == "by-label":
            raise ValueError("sizes needs the split iid or dirichlet")
        else:
            alpha = config.alpha if config.split == "dirichlet" else None
            drawn = of_sizes(labels[common], config.site_sizes, alpha, rng)
        parts = [common[rows] for rows in drawn]
        if rare.any():
            pieces = np.array_split(
                rng.permutation(self.training_rows[rare]), config.unusual_clients
            )
            for partition, piece in enumerate(pieces, self._first_unusual):
                part = parts[partition]
                if config.sizes:  # The rare examples replace others, so that the size holds.
                    count = min(len(piece), len(part) // 2)
                    parts[partition] = np.append(part[count:], piece[:count])
                else:
                    parts[partition] = np.append(part, piece[: len(part)])
        return parts
