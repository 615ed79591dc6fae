"""Local training and testing for one config, and the ClientApp that does the training."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fl_geomedian.checks.names import check_name
from fl_geomedian.checks.types import Array
from fl_geomedian.experiments.attacks.flat import arrays_of, round_of
from fl_geomedian.experiments.attacks.poison import (
    BACKDOOR,
    BACKDOORS,
    TARGET,
    USEFUL_BACKDOOR,
    poisoned,
    with_trigger,
)
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.plugins import find
from fl_geomedian.experiments.tasks.batched import is_stack, sgd_steps
from fl_geomedian.experiments.tasks.data import load_task
from fl_geomedian.experiments.tasks.models import MODELS
from fl_geomedian.experiments.tasks.options import AUGMENTS, SCHEDULES, augmented, cross_entropy
from fl_geomedian.experiments.tasks.sites import Service, Sites, rescanned
from fl_geomedian.flower.messages.records import data_of, to_record
from fl_geomedian.flower.round.screening import read_model

Tensors = Mapping[str, torch.Tensor]
_STEPS = {"cross-entropy": cross_entropy}
_ON_THE_SERVER = 400  # training examples, for the validated filter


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
        build = find(config.model, MODELS, "model")
        self.task = task = load_task(config.dataset, config.data_dir)
        self._classes, self._brightest = task.classes, float(task.test_inputs.max())
        self._schedule = SCHEDULES[check_name(config.schedule, SCHEDULES, "schedule")]
        self._step = find(config.train_step or "cross-entropy", _STEPS, "train-step")
        if (
            check_name(config.augment, AUGMENTS, "augment") != "none"
            and task.train_inputs.ndim != 4
        ):
            raise ValueError(f"augment needs images, which {config.dataset} does not hold")
        self._sites = sites = Sites(config, task)
        self.parts = sites.parts
        rows = np.random.default_rng([config.seed, 1]).permutation(sites.dealt)[:_ON_THE_SERVER]
        self._servers = sites.as_all_see(task.train_inputs[rows]), task.train_labels[rows]
        with _repeatable(config.seed):
            self.model: torch.nn.Module = build(task.train_inputs.shape[1:], self._classes)
        try:
            self.model.to(config.device)
        except (RuntimeError, AssertionError) as error:  # torch asserts that it was built for it
            raise ValueError(f"the device {config.device!r} cannot be used: {error}") from error
        self._state = self.model.state_dict()
        self._parameters = [p for p in self.model.parameters() if p.requires_grad]
        self.initial = _record(self._state)
        extras = [config.momentum, config.weight_decay, config.train_step]
        extras += [config.local_epochs, config.most_steps]
        plain = (config.device, config.augment) == ("cpu", "none") and not any(extras)
        self._stacked = plain and is_stack(self.model)

    def train(
        self,
        arrays: ArrayRecord,
        partition: int,
        server_round: int,
        memory: RecordDict | None = None,
    ) -> RecordDict:
        """Take a client's SGD steps from the global model. Its momentum lives in `memory`."""
        config, memory = self.config, RecordDict() if memory is None else memory
        rng = np.random.default_rng([config.seed, partition, server_round])
        start = self._load(arrays)
        self.model.train()
        momenta = list(self._tensors(memory.array_records.get("momentum", ArrayRecord())).values())
        losses, rate = [], self._rate(server_round)
        with _repeatable(int(rng.integers(2**62))):
            for batch in self._examples(partition, server_round, rng):
                inputs, labels = (torch.as_tensor(part, device=config.device) for part in batch)
                loss = self._step(self.model, inputs, labels)
                if not isinstance(loss, torch.Tensor):
                    raise TypeError(f"train-step must return a tensor, not {type(loss).__name__}")
                steps = list(torch.autograd.grad(loss, self._parameters))
                if decay := config.weight_decay:
                    steps = [
                        s + decay * p.data for s, p in zip(steps, self._parameters, strict=True)
                    ]
                if config.momentum:
                    pairs = zip(steps, momenta or steps, strict=True)
                    steps = momenta = [new.lerp(old, config.momentum) for new, old in pairs]
                for parameter, step in zip(self._parameters, steps, strict=True):
                    parameter.data.sub_(step, alpha=rate)
                losses.append(loss.item())
        if momenta:
            memory["momentum"] = _record({str(k): value for k, value in enumerate(momenta)})
        return self._reply(self._state, start, partition, server_round, sum(losses) / len(losses))

    def can_batch(self, partition: int) -> bool:
        """Whether `train_batch` can take this client."""
        return self._stacked and len(self.parts[partition]) >= self.config.batch_size

    def train_batch(
        self, arrays: ArrayRecord, partitions: Sequence[int], server_round: int
    ) -> list[RecordDict]:
        """What `train` gives each of some clients, up to rounding."""
        config, task, start = self.config, self.task, self._tensors(arrays)
        shape = config.local_steps, len(partitions), config.batch_size
        inputs = np.empty(shape + task.train_inputs.shape[1:], task.train_inputs.dtype)
        labels = np.empty(shape, np.int64)
        for place, partition in enumerate(partitions):
            rng = np.random.default_rng([config.seed, partition, server_round])
            rng.integers(2**62)  # torch's seed, in `train`
            for step, batch in enumerate(self._examples(partition, server_round, rng)):
                inputs[step, place], labels[step, place] = batch
        with _repeatable(0):
            batches = torch.as_tensor(inputs), torch.as_tensor(labels)
            stacks, losses = sgd_steps(list(start.values()), *batches, self._rate(server_round))
        return [
            self._reply(dict(zip(start, own, strict=True)), start, partition, server_round, loss)
            for partition, loss, *own in zip(partitions, losses.tolist(), *stacks, strict=True)
        ]

    def _reply(
        self, state: Tensors, start: Tensors, partition: int, server_round: int, loss: float
    ) -> RecordDict:
        config = self.config
        if (attack := self._attack(partition, server_round)) in BACKDOORS:
            enough = config.clients / config.byzantine  # to outweigh the honest clients in a mean
            scale = config.strength or (enough if attack == BACKDOOR else 1)
            for key, _ in self.model.named_parameters():
                state[key].sub_(start[key]).mul_(scale).add_(start[key])
        sized = config.weighting == "size"
        seen = len(self.parts[partition]) if sized else config.local_steps * config.batch_size
        metrics = MetricRecord({"num-examples": seen, "loss": loss})
        return RecordDict({"arrays": _record(state), "metrics": metrics})

    def test(self, arrays: ArrayRecord) -> tuple[float, float]:
        """The share of the test set that a model gets right, and its cross-entropy, kept finite."""
        outputs, labels = self._outputs(arrays, self._sites.test_inputs), self.task.test_labels
        loss = torch.nn.functional.cross_entropy(outputs, torch.as_tensor(labels))
        accuracy = np.mean(outputs.numpy().argmax(axis=1) == labels)
        return float(accuracy), float(loss.nan_to_num(1e30, 1e30))

    def validate(self, arrays: ArrayRecord) -> float | None:
        """The accuracy on the held-out training data, if there is any."""
        if not len(rows := self._sites.held_out):
            return None
        guesses = self._predict(arrays, self._sites.as_all_see(self.task.train_inputs[rows]))
        return float(np.mean(guesses == self.task.train_labels[rows]))

    def servers_loss(self, arrays: ArrayRecord) -> float:
        """The cross-entropy on the few examples that the server has."""
        inputs, labels = self._servers
        outputs = self._outputs(arrays, inputs)
        return float(torch.nn.functional.cross_entropy(outputs, torch.as_tensor(labels)))

    def service(self, arrays: ArrayRecord) -> Service:
        """How well a model serves the unusual clients, and the worst-served one."""
        inputs, labels = self.task.test_inputs, self.task.test_labels
        right = other = self._predict(arrays, inputs) == labels
        if self.config.unusual == "scanner":
            other = self._predict(arrays, np.ascontiguousarray(rescanned(inputs))) == labels
        return self._sites.service(right, other)

    def trigger_success(self, arrays: ArrayRecord) -> float:
        """The share of test examples of other labels that the trigger turns to its target."""
        others = self.task.test_inputs[self.task.test_labels != TARGET]
        return float(
            np.mean(self._predict(arrays, with_trigger(others, self._brightest)) == TARGET)
        )

    def _rate(self, server_round: int) -> float:
        return self.config.learning_rate * self._schedule((server_round - 1) / self.config.rounds)

    def _attack(self, partition: int, server_round: int) -> str:
        config = self.config
        attacks = partition < config.byzantine and server_round >= config.attack_from
        return config.attack if attacks else "none"

    def _examples(
        self, partition: int, server_round: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """A client's batches in one round."""
        config, attack = self.config, self._attack(partition, server_round)
        own = self._sites.dealt if attack == USEFUL_BACKDOOR else self.parts[partition]
        count = max(len(own) // config.batch_size, 1)  # in an epoch, which leaves none out
        epochs = (rng.permutation(own) for _ in range(config.local_epochs))
        chosen = [rows for order in epochs for rows in np.array_split(order, count)]
        size, steps = min(config.batch_size, len(own)), self._sites.steps(partition)
        for rows in chosen or [rng.choice(own, size, replace=False) for _ in range(steps)]:
            inputs = augmented(self._sites.inputs(partition, rows), config.augment, rng)
            labels = self.task.train_labels[rows]
            yield poisoned(attack, inputs, labels, self._classes, self._brightest)

    def _predict(self, arrays: ArrayRecord, inputs: Array) -> Array:
        return np.asarray(self._outputs(arrays, inputs).numpy().argmax(axis=1))

    def _outputs(self, arrays: ArrayRecord, inputs: Array) -> torch.Tensor:
        self._load(arrays)
        self.model.eval()
        with _repeatable(0), torch.no_grad():
            batches = torch.split(torch.as_tensor(inputs), 2000)
            outputs = [self.model(batch.to(self.config.device)) for batch in batches]
        return torch.cat(outputs).float().cpu()

    def _tensors(self, arrays: ArrayRecord) -> dict[str, torch.Tensor]:
        model = read_model(data_of(arrays)) if arrays else {}
        return {
            key: torch.tensor(values, device=self.config.device) for key, values in model.items()
        }

    def _load(self, arrays: ArrayRecord) -> dict[str, torch.Tensor]:
        tensors = self._tensors(arrays)
        for key, values in tensors.items():
            self._state[key].copy_(values)
        return tensors


def _record(tensors: Mapping[str, torch.Tensor]) -> ArrayRecord:
    return to_record({key: value.cpu().numpy() for key, value in tensors.items()})


@lru_cache(maxsize=1)
def trainer_for(config: RunConfig) -> Trainer:
    """One for each process, which its clients use in turn."""
    return Trainer(config)


def client_app(config: RunConfig) -> ClientApp:
    """A ClientApp that trains the partition named in its node's config, and says which it is."""
    app = ClientApp()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        arrays, partition = arrays_of(message.content), int(context.node_config["partition-id"])
        content = trainer_for(config).train(arrays, partition, round_of(message), context.state)
        return Message(content, reply_to=message)

    @app.query()
    def identify(message: Message, context: Context) -> Message:
        answer = MetricRecord({"partition-id": int(context.node_config["partition-id"])})
        return Message(RecordDict({"node": answer}), reply_to=message)

    return app
