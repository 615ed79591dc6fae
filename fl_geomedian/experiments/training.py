"""Local training and testing for one config, and the ClientApp that does the training."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.data import load_task
from fl_geomedian.experiments.flat import arrays_of
from fl_geomedian.experiments.models import MODELS
from fl_geomedian.experiments.splits import dirichlet
from fl_geomedian.flower.records import data_of, to_record
from fl_geomedian.flower.screening import read_model

DATA_ATTACKS = ("label-flip",)


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed torch and keep it to one thread, then put both back."""
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    torch.set_num_threads(1)
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_rng_state(state)


class Trainer:
    """The data, its split and a working copy of the model. The lowest partitions are hostile."""

    def __init__(self, config: RunConfig) -> None:
        self.config = config
        self.task = load_task(config.dataset)
        self.classes = self.task.classes
        if config.clients > len(self.task.train_labels):
            raise ValueError(f"{config.dataset} has too few examples for {config.clients} clients")
        rng = np.random.default_rng(config.seed)
        self.parts = dirichlet(self.task.train_labels, config.clients, config.alpha, rng)
        with _repeatable(config.seed):
            self.model = MODELS[config.model](self.task.train_inputs.shape[1:], self.classes)
        self._state = self.model.state_dict()
        self.initial = self._arrays()

    def train(self, arrays: ArrayRecord, partition: int, server_round: int) -> RecordDict:
        """Take a client's SGD steps from the global model."""
        config, examples = self.config, self.parts[partition]
        rng = np.random.default_rng([config.seed, partition, server_round])
        self._load(arrays)
        self.model.train()
        parameters = [p for p in self.model.parameters() if p.requires_grad]
        total = 0.0
        with _repeatable(int(rng.integers(2**62))):
            for _ in range(config.local_steps):
                batch = rng.choice(examples, min(config.batch_size, len(examples)), replace=False)
                inputs, labels = self.task.train_inputs[batch], self.task.train_labels[batch]
                if partition < config.byzantine and config.attack == "label-flip":
                    labels = self.classes - 1 - labels
                outputs = self.model(torch.as_tensor(inputs))
                loss = torch.nn.functional.cross_entropy(outputs, torch.as_tensor(labels))
                gradients = torch.autograd.grad(loss, parameters)
                with torch.no_grad():
                    for parameter, gradient in zip(parameters, gradients, strict=True):
                        parameter.sub_(gradient, alpha=config.learning_rate)
                total += loss.item()
        # Every client takes the same number of steps, so all claim the same weight.
        seen = config.local_steps * config.batch_size
        metrics = MetricRecord({"num-examples": seen, "loss": total / config.local_steps})
        return RecordDict({"arrays": self._arrays(), "metrics": metrics})

    def accuracy(self, arrays: ArrayRecord) -> float:
        """The share of the test set that a model gets right."""
        self._load(arrays)
        self.model.eval()
        with _repeatable(0), torch.no_grad():
            guesses = self.model(torch.as_tensor(self.task.test_inputs)).argmax(dim=1)
        return float(np.mean(guesses.numpy() == self.task.test_labels))

    def _load(self, arrays: ArrayRecord) -> None:
        for key, values in read_model(data_of(arrays)).items():
            self._state[key].copy_(torch.tensor(values))

    def _arrays(self) -> ArrayRecord:
        return to_record({key: value.cpu().numpy() for key, value in self._state.items()})


trainer_for = lru_cache(maxsize=1)(Trainer)


def client_app(config: RunConfig) -> ClientApp:
    """A ClientApp that trains the partition named in its node's config."""
    app = ClientApp()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        settings = next(iter(message.content.config_records.values()))
        partition, server_round = context.node_config["partition-id"], settings["server-round"]
        content = trainer_for(config).train(
            arrays_of(message), int(partition), int(str(server_round))
        )
        return Message(content, reply_to=message)

    return app
