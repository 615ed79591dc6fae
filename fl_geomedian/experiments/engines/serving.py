"""The server's side of a run, on any Grid whose nodes are numbered from one by partition."""

import random
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal

import numpy as np
from flwr.app import ArrayRecord, Message
from flwr.serverapp import Grid

from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.experiments.attacks.faults import FAULTS
from fl_geomedian.experiments.attacks.grid import AttackGrid
from fl_geomedian.experiments.attacks.liars import DISSENSUS
from fl_geomedian.experiments.attacks.malformed import MALFORMED
from fl_geomedian.experiments.attacks.poison import BACKDOORS, ERASE, LABEL_FLIP
from fl_geomedian.experiments.attacks.registry import attack_version
from fl_geomedian.experiments.baselines.registry import Server, bucketing_note, make_strategy
from fl_geomedian.experiments.baselines.versions import aggregator_version
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.naming import faulty_named, honest_suspected
from fl_geomedian.experiments.grids import GridWrapper, copy_record
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.experiments.result import RunResult
from fl_geomedian.experiments.tasks.training import trainer_for
from fl_geomedian.flower import GeoMedian, PeerGeoMedian, Robust
from fl_geomedian.flower.messages.records import data_of
from fl_geomedian.flower.round.arrays import FAILURES, read_model

ABSENT = "absent"  # The Byzantine clients do not take part, so the honest ones train alone.
NOT_ON_THE_GRID = ("none", ABSENT, *FAULTS, LABEL_FLIP, ERASE, *BACKDOORS, DISSENSUS)
_NO_VALID_REPLY = ABSENT, MALFORMED, "nan"
# This callback receives the round number, the test accuracy and the test loss.
OnRound = Callable[[int, float, float], object]


class _SamplingGrid(GridWrapper):
    """Shows a strategy only the round's sampled clients, in order, and times its aggregation."""

    def __init__(self, grid: Grid, config: RunConfig) -> None:
        super().__init__(grid)
        self.round = 0
        self.client_error = ""
        self.seconds: list[float] = []
        self._config = config
        self._replied_at = 0.0

    def get_node_ids(self) -> Iterable[int]:
        config = self._config
        order = np.random.default_rng([config.seed, self.round, 1]).permutation(config.clients)
        absent = config.byzantine if config.attack == ABSENT else 0
        return sorted(node + 1 for node in order[: config.participants].tolist() if node >= absent)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        # A strategy calls again, for evaluation, as soon as it has aggregated the last replies.
        if self._replied_at:
            self.seconds.append(time.perf_counter() - self._replied_at)
        self._replied_at = 0.0
        sent = list(messages)
        replies = sorted(
            super().send_and_receive(sent, timeout=timeout), key=lambda r: r.metadata.src_node_id
        )
        if sent and sent[0].metadata.message_type == "train":
            errors = [reply.error.reason for reply in replies if reply.has_error()]
            if errors and not self.client_error:
                self.client_error = str(errors[0])
            self._replied_at = time.perf_counter()
        return replies


def serve(config: RunConfig, grid: Grid, on_round: OnRound) -> RunResult:
    """Run the config's strategy under its attack. If the strategy raises, the result says so."""
    with quiet_flower():
        trainer = trainer_for(config)
        # Deep copies of the strategy share a lambda, but would copy a bound method's trainer.
        server = Server(
            lambda arrays: trainer.validation_loss(arrays),
            lambda arrays, number: trainer.train_on_server(arrays, number),
            [len(part) for part in trainer.parts],
        )
        strategy = make_strategy(config, server)
    if config.attack not in NOT_ON_THE_GRID:
        attackers = range(1, config.byzantine + 1)
        grid = AttackGrid(
            grid,
            config.attack,
            byzantine=attackers,
            strength=config.strength,
            defence=strategy,
            seed=config.seed,
            first_round=config.attack_from,
        )
    sampler = _SamplingGrid(grid, config)
    last = trainer.initial
    curve: list[float] = []
    losses: list[float] = []

    def evaluate(server_round: int, arrays: ArrayRecord) -> None:
        nonlocal last
        sampler.round = server_round + 1
        last = copy_record(arrays)
        if server_round % config.evaluate_every and server_round < config.rounds:
            return
        accuracy, loss = trainer.test(arrays)
        curve.append(accuracy)
        losses.append(loss)
        on_round(server_round, accuracy, loss)

    random.seed(config.seed)  # Flower samples nodes from the global generator
    crash, metrics = "", {}
    with quiet_flower(), np.errstate(all="ignore"):
        try:
            outcome = strategy.start(
                sampler, copy_record(last), config.rounds, evaluate_fn=evaluate
            )
            metrics = outcome.train_metrics_clientapp
        except FAILURES as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            crash = f"round {sampler.round}: {type(error).__name__} {quoted(error, 200)}"
            crash += f" in {Path(where.filename).name}, line {where.lineno}"
    model = read_model(data_of(last))
    status: Literal["ok", "crashed", "skipped"] = "ok"
    note = ""
    if crash:
        status, note = "crashed", crash
    elif data_of(last) == data_of(trainer.initial):
        status, note = "skipped", "no round changed the model; are there too few clients?"
    elif not all(map(all_finite, model.values())):
        note = "the last model holds NaN or infinity"
    if sampler.client_error and not crash:
        note = f"a client failed with {quoted(sampler.client_error, 200)}"
    replies = config.participants - (config.byzantine if config.attack in _NO_VALID_REPLY else 0)
    note = "; ".join(filter(None, [note, bucketing_note(config, max(replies, 1))]))
    names_suspects = isinstance(strategy, GeoMedian | PeerGeoMedian | Robust)
    accuracies = trainer.client_accuracy(last)
    reports = getattr(strategy, "reports", {})
    nodes = range(1, config.clients + 1)
    return RunResult(
        config,
        status=status,
        note=note,
        curve=curve,
        losses=losses,
        validation=trainer.validate(last),
        seconds=sampler.seconds,
        bytes_sent=[
            float(str(m["geomedian-bytes"])) for m in metrics.values() if "geomedian-bytes" in m
        ],
        shares=[
            [round(float(report.shares.get(node, 0.0)), 5) for node in nodes]
            for report in reports.values()
        ],
        trigger_success=trainer.trigger_success(last) if config.attack in BACKDOORS else None,
        attack_version=attack_version(config.attack),
        model=model,
        unusual_accuracy=accuracies.unusual,
        worst_client=accuracies.worst_client,
        aggregator_version=aggregator_version(config.aggregator),
        faulty_named=faulty_named(config, reports) if names_suspects else None,
        honest_suspected=honest_suspected(config, reports) if names_suspects else None,
    )
