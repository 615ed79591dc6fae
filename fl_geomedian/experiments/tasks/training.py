"""Local training and testing for one config, and the ClientApp that does the training."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fl_geomedian.checks.names import check_name
from fl_geomedian.checks.types import Array
from fl_geomedian.experiments.attacks.faults import WRONG_LABELS, WRONG_RATE, misread, rate_factor
from fl_geomedian.experiments.attacks.flat import arrays_of, round_of
from fl_geomedian.experiments.attacks.poison import (
    BACKDOOR,
    BACKDOORS,
    ERASE,
    LABEL_FLIP,
    TARGET,
    USEFUL_BACKDOOR,
    poisoned,
    with_trigger,
)
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.plugins import find
from fl_geomedian.experiments.tasks.batched import is_stack, sgd_steps
from fl_geomedian.experiments.tasks.data import load_task
from fl_geomedian.experiments.tasks.dense import fit_stack
from fl_geomedian.experiments.tasks.models import MODELS
from fl_geomedian.experiments.tasks.options import (
    AUGMENTS,
    SCHEDULES,
    accuracy,
    augmented,
    default_step,
    mean_loss,
)
from fl_geomedian.experiments.tasks.sites import ClientAccuracy, Sites, rescanned
from fl_geomedian.flower.messages.records import data_of, to_record
from fl_geomedian.flower.round.arrays import read_model

Tensors = Mapping[str, torch.Tensor]
_STEPS = {"cross-entropy": default_step}
_NEED_CLASSES = LABEL_FLIP, ERASE, WRONG_LABELS, *BACKDOORS
_SERVER_EXAMPLES = 400  # The size of the server's data, for the validation loss and FLTrust.


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed torch and limit it to one thread, and restore both settings afterwards."""
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    torch.set_num_threads(1)
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_rng_state(state)


def check_fits_task(config: RunConfig) -> None:
    """Raise an error if the config needs classes, and its data set is a regression."""
    if config.attack in _NEED_CLASSES or config.unusual != "none":
        what = config.attack if config.attack in _NEED_CLASSES else "unusual"
        if load_task(config.dataset, config.data_dir).regression:
            raise ValueError(f"{what} needs classes, but {config.dataset} is a regression")


class ClientTrainer:
    """Trains and evaluates the clients of one config, on one working copy of the model. The clients
    with the lowest partition ids are Byzantine.
    """

    def __init__(self, config: RunConfig) -> None:
        self.config = config
        build = find(config.model, MODELS, "model")
        self.task = task = load_task(config.dataset, config.data_dir)
        self._classes = task.classes
        self._brightest = float(task.test_inputs.max())
        self._schedule = SCHEDULES[check_name(config.schedule, SCHEDULES, "schedule")]
        self._step = find(config.train_step or "cross-entropy", _STEPS, "train-step")
        check_name(config.augment, AUGMENTS, "augment")
        if config.augment != "none" and task.train_inputs.ndim != 4:
            raise ValueError(f"augment needs images, which {config.dataset} does not hold")
        check_fits_task(config)
        self._sites = sites = Sites(config, task)
        self.parts = sites.parts
        rows = np.random.default_rng([config.seed, 1]).permutation(sites.training_rows)[
            :_SERVER_EXAMPLES
        ]
        self._server_data = (
            sites.as_federation_sees(task.train_inputs[rows]),
            task.train_labels[rows],
        )
        with _repeatable(config.seed):
            self.model: torch.nn.Module = build(task.train_inputs.shape[1:], self._classes)
        try:
            self.model.to(config.device)
        except (RuntimeError, AssertionError) as error:  # A torch built without CUDA asserts.
            raise ValueError(f"the device {config.device!r} cannot be used: {error}") from error
        self._state = self.model.state_dict()
        self._parameters = [p for p in self.model.parameters() if p.requires_grad]
        self.initial = _record(self._state)
        extras = [config.momentum, config.weight_decay, config.train_step]
        # A plain stack of linear layers has two faster paths: without autograd, and in batches.
        self._dense = config.device == "cpu" and not any(extras) and is_stack(self.model)
        uneven = config.local_epochs or config.most_steps or config.attack == WRONG_RATE
        plain = (config.optimiser, config.augment) == ("sgd", "none") and not task.regression
        self._stacked = self._dense and plain and not uneven

    def train(
        self,
        arrays: ArrayRecord,
        partition: int,
        server_round: int,
        memory: RecordDict | None = None,
    ) -> RecordDict:
        """Run a client's local training from the global model, and return the content of its reply.

        The client's momentum is kept in `memory` between rounds.
        """
        config = self.config
        if memory is None:
            memory = RecordDict()
        rng = np.random.default_rng([config.seed, partition, server_round])
        start = self._load(arrays)
        attack = self._attack(partition, server_round)
        rate = self._rate(server_round) * rate_factor(attack, config.strength)
        with _repeatable(int(rng.integers(2**62))):
            loss = self._fit(self._examples(partition, server_round, rng), rate, memory)
        return self._reply(self._state, start, partition, server_round, loss)

    def train_on_server(self, arrays: ArrayRecord, server_round: int) -> ArrayRecord:
        """Train the global model on the server's data, for as many steps as the average client."""
        config = self.config
        steps = [self._sites.steps(partition) for partition in range(config.clients)]
        if config.local_epochs:
            steps = [config.local_epochs * max(len(p) // config.batch_size, 1) for p in self.parts]
        rng = np.random.default_rng([config.seed, config.clients, server_round])
        inputs, labels = self._server_data
        size = min(config.batch_size, len(labels))
        draws = [rng.choice(len(labels), size, False) for _ in range(round(np.mean(steps)))]
        self._load(arrays)
        with _repeatable(int(rng.integers(2**62))):
            batches = ((inputs[rows], labels[rows]) for rows in draws)
            self._fit(batches, self._rate(server_round), RecordDict())
        return _record(self._state)

    def _fit(
        self, batches: Iterable[tuple[Array, Array]], rate: float, memory: RecordDict
    ) -> float:
        """Take one step of the working model for each batch, and return the mean loss."""
        config = self.config
        if self._dense:
            arrays = [parameter.detach().numpy() for parameter in self._parameters]
            return fit_stack(arrays, batches, rate, adam=config.optimiser == "adam")
        self.model.train()
        momenta = list(self._tensors(memory.array_records.get("momentum", ArrayRecord())).values())
        adam = None
        if config.optimiser == "adam":  # It starts anew in each round, as in Flower's examples.
            adam = torch.optim.Adam(self._parameters, rate, fused=True)
        losses = []
        for batch in batches:
            inputs, labels = (torch.as_tensor(part, device=config.device) for part in batch)
            loss = self._step(self.model, inputs, labels)
            if not isinstance(loss, torch.Tensor):
                raise TypeError(f"train-step must return a tensor, not {type(loss).__name__}")
            steps = list(torch.autograd.grad(loss, self._parameters))
            if decay := config.weight_decay:
                steps = [s + decay * p.data for s, p in zip(steps, self._parameters, strict=True)]
            if config.momentum:
                pairs = zip(steps, momenta or steps, strict=True)
                steps = momenta = [new.lerp(old, config.momentum) for new, old in pairs]
            for parameter, step in zip(self._parameters, steps, strict=True):
                if adam:
                    parameter.grad = torch.empty_like(parameter).copy_(step)
                else:
                    parameter.data.sub_(step, alpha=rate)
            if adam:
                adam.step()
            losses.append(loss.item())
        if momenta:
            memory["momentum"] = _record({str(k): value for k, value in enumerate(momenta)})
        return sum(losses) / len(losses)

    def can_batch(self, partition: int) -> bool:
        """Return whether `train_batch` can train this client."""
        return self._stacked and len(self.parts[partition]) >= self.config.batch_size

    def train_batch(
        self, arrays: ArrayRecord, partitions: Sequence[int], server_round: int
    ) -> list[RecordDict]:
        """Train several clients at once. The replies equal those of `train`, up to rounding."""
        config, task = self.config, self.task
        start = self._tensors(arrays)
        shape = config.local_steps, len(partitions), config.batch_size
        inputs = np.empty(shape + task.train_inputs.shape[1:], task.train_inputs.dtype)
        labels = np.empty(shape, np.int64)
        for place, partition in enumerate(partitions):
            rng = np.random.default_rng([config.seed, partition, server_round])
            rng.integers(2**62)  # `train` draws torch's seed here, so the same draw is made.
            for step, batch in enumerate(self._examples(partition, server_round, rng)):
                inputs[step, place], labels[step, place] = batch
        with _repeatable(0):
            batches = torch.as_tensor(inputs), torch.as_tensor(labels)
            stacks, losses = sgd_steps(list(start.values()), *batches, self._rate(server_round))
        replies = []
        for partition, loss, *trained in zip(partitions, losses.tolist(), *stacks, strict=True):
            state = dict(zip(start, trained, strict=True))
            replies.append(self._reply(state, start, partition, server_round, loss))
        return replies

    def _reply(
        self, state: Tensors, start: Tensors, partition: int, server_round: int, loss: float
    ) -> RecordDict:
        config = self.config
        attack = self._attack(partition, server_round)
        if attack in BACKDOORS:
            # At this scale, the attackers outweigh the honest clients in a mean.
            boost = config.clients / config.byzantine
            scale = config.strength or (boost if attack == BACKDOOR else 1)
            for key, _ in self.model.named_parameters():
                state[key].sub_(start[key]).mul_(scale).add_(start[key])
        if config.weighting == "size":
            examples = len(self.parts[partition])
        else:
            examples = config.local_steps * config.batch_size
        metrics = MetricRecord({"num-examples": examples, "loss": loss})
        return RecordDict({"arrays": _record(state), "metrics": metrics})

    def test(self, arrays: ArrayRecord) -> tuple[float, float]:
        """Return a model's test accuracy, and its test loss capped at a finite value."""
        outputs = self._outputs(arrays, self._sites.test_inputs)
        labels = self.task.test_labels
        loss = mean_loss(outputs, torch.as_tensor(labels))
        return accuracy(outputs, labels), float(loss.nan_to_num(1e30, 1e30))

    def validate(self, arrays: ArrayRecord) -> float | None:
        """Return the accuracy on the held-out training data, or None if there is none."""
        rows = self._sites.held_out
        if not len(rows):
            return None
        inputs = self._sites.as_federation_sees(self.task.train_inputs[rows])
        return accuracy(self._outputs(arrays, inputs), self.task.train_labels[rows])

    def validation_loss(self, arrays: ArrayRecord) -> float:
        """Return the loss on the server's small validation set."""
        inputs, labels = self._server_data
        outputs = self._outputs(arrays, inputs)
        return float(mean_loss(outputs, torch.as_tensor(labels)))

    def client_accuracy(self, arrays: ArrayRecord) -> ClientAccuracy:
        """Return a model's accuracy for the unusual clients and for the worst-served client."""
        if self.task.regression:
            return ClientAccuracy(None, None)
        inputs, labels = self.task.test_inputs, self.task.test_labels
        correct = self._predict(arrays, inputs) == labels
        correct_if_rescanned = correct
        if self.config.unusual == "scanner":
            other_inputs = np.ascontiguousarray(rescanned(inputs))
            correct_if_rescanned = self._predict(arrays, other_inputs) == labels
        return self._sites.client_accuracy(correct, correct_if_rescanned)

    def trigger_success(self, arrays: ArrayRecord) -> float:
        """Return the backdoor's success rate on the test examples of all other classes."""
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
        """Yield a client's batches for one round."""
        config = self.config
        attack = self._attack(partition, server_round)
        available = (
            self._sites.training_rows if attack == USEFUL_BACKDOOR else self.parts[partition]
        )
        batches = []
        if config.local_epochs:
            # An epoch uses every example, so its batches can be larger than `batch_size`.
            count = max(len(available) // config.batch_size, 1)
            for _ in range(config.local_epochs):
                batches += np.array_split(rng.permutation(available), count)
        else:
            size = min(config.batch_size, len(available))
            for _ in range(self._sites.steps(partition)):
                batches.append(rng.choice(available, size, replace=False))
        for rows in batches:
            inputs = augmented(self._sites.inputs(partition, rows), config.augment, rng)
            labels = self.task.train_labels[rows]
            inputs, labels = misread(attack, inputs, labels, self._classes, config.strength)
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
def trainer_for(config: RunConfig) -> ClientTrainer:
    """Return this process's trainer for a config. All clients in the process use it in turn."""
    return ClientTrainer(config)


def client_app(config: RunConfig) -> ClientApp:
    """Build a ClientApp that trains its node's partition, and reports that id when queried."""
    app = ClientApp()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        arrays = arrays_of(message.content)
        partition = int(context.node_config["partition-id"])
        content = trainer_for(config).train(arrays, partition, round_of(message), context.state)
        return Message(content, reply_to=message)

    @app.query()
    def identify(message: Message, context: Context) -> Message:
        answer = MetricRecord({"partition-id": int(context.node_config["partition-id"])})
        return Message(RecordDict({"node": answer}), reply_to=message)

    return app
