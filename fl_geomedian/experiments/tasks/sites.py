"""The clients of a run: which examples each holds, and how honest ones differ from each other."""

import math
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.names import check_name
from fl_geomedian.checks.types import Array, Indices, Mask
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.tasks.data import Task
from fl_geomedian.experiments.tasks.splits import SPLITS


class Service(NamedTuple):
    """How well a model serves the honest clients that it serves least, as accuracies."""

    unusual: float | None  # on the unusual clients' kind of data
    worst_client: float  # on test data of one client's kind, in its mix of labels


def rescanned(inputs: Array) -> Array:
    """As another scanner would give them: square images transposed, and other inputs reversed."""
    square = inputs.ndim > 2 and inputs.shape[-1] == inputs.shape[-2]
    return inputs.swapaxes(-1, -2) if square else inputs[..., ::-1]


class Sites:
    """The lowest partitions are hostile, and the highest are the unusual ones."""

    def __init__(self, config: RunConfig, task: Task) -> None:
        self._config, self._task = config, task
        self._first_unusual = config.clients - (config.unusual != "none") * config.unusual_clients
        order = np.random.default_rng(0).permutation(len(task.train_labels))
        cut = math.ceil(config.validation * len(order))
        self.held_out, self.dealt = order[:cut], np.sort(order[cut:])
        if config.clients > len(self.dealt) // 2:
            raise ValueError(f"{config.dataset} has too few examples for {config.clients} clients")
        self.parts = self._deal(np.random.default_rng(config.seed))
        self.test_inputs = self.as_all_see(task.test_inputs)

    def steps(self, partition: int) -> int:
        """Its SGD steps in a round: evenly from `local_steps` to `most_steps` over the clients."""
        config = self._config
        more = max(config.most_steps - config.local_steps, 0)
        return config.local_steps + round(more * partition / max(config.clients - 1, 1))

    def inputs(self, partition: int, rows: Indices) -> Array:
        """Training examples as this client sees them."""
        inputs = self._task.train_inputs.take(rows, axis=0)
        return np.ascontiguousarray(rescanned(inputs)) if self._rescans(partition) else inputs

    def as_all_see(self, inputs: Array) -> Array:
        """With as large a share from the other scanner as the share of clients that have it."""
        if self._config.unusual != "scanner":
            return inputs
        other = np.arange(len(inputs)) % self._config.clients >= self._first_unusual
        inputs = inputs.copy()
        inputs[other] = rescanned(inputs[other])
        return inputs

    def service(self, right: Mask, right_if_rescanned: Mask) -> Service:
        """From which test examples a model gets right."""
        task, scores = self._task, []
        counts = np.bincount(task.test_labels, minlength=task.classes)
        config = self._config
        for partition in range(0 if config.attack == "none" else config.byzantine, config.clients):
            own = right_if_rescanned if self._rescans(partition) else right
            mix = np.bincount(task.train_labels[self.parts[partition]], minlength=task.classes)
            weights = (mix / np.maximum(counts, 1))[task.test_labels]
            scores.append(float(own @ weights / (weights.sum() or 1)))
        unusual = {"class": right[task.test_labels == task.classes - 1]}
        unusual["scanner"] = right_if_rescanned
        chosen = unusual.get(self._config.unusual, np.zeros(0))
        return Service(float(chosen.mean()) if chosen.size else None, min(scores))

    def _rescans(self, partition: int) -> bool:
        return self._config.unusual == "scanner" and partition >= self._first_unusual

    def _deal(self, rng: np.random.Generator) -> list[Indices]:
        """The holders of a rare class share out the last label, as up to half of their data."""
        config, labels = self._config, self._task.train_labels
        split = SPLITS[check_name(config.split, SPLITS, "split")]
        rare = (labels[self.dealt] == self._task.classes - 1) & (config.unusual == "class")
        common = self.dealt[~rare]
        parts = [common[own] for own in split(labels[common], config.clients, config.alpha, rng)]
        if rare.any():
            pieces = np.array_split(rng.permutation(self.dealt[rare]), config.unusual_clients)
            for partition, piece in enumerate(pieces, self._first_unusual):
                parts[partition] = np.append(parts[partition], piece[: len(parts[partition])])
        return parts
