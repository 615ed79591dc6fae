"""The server's side of a run, on any Grid whose nodes are numbered from one by partition."""

import random
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message
from flwr.serverapp import Grid

from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.experiments.attacks.grid import AttackGrid
from fl_geomedian.experiments.attacks.liars import DISSENSUS
from fl_geomedian.experiments.attacks.poison import BACKDOORS, LABEL_FLIP
from fl_geomedian.experiments.attacks.registry import attack_version
from fl_geomedian.experiments.baselines.registry import make_strategy
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.grids import GridWrapper, copy_record
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.experiments.result import RunResult
from fl_geomedian.experiments.tasks.training import trainer_for
from fl_geomedian.flower.messages.records import data_of
from fl_geomedian.flower.round.screening import FAILURES, read_model

ABSENT = "absent"  # the hostile clients stay away, and the honest ones train alone
NOT_ON_THE_GRID = ("none", ABSENT, LABEL_FLIP, *BACKDOORS, DISSENSUS)
OnRound = Callable[[int, float, float], object]  # gets the round, the test accuracy and the loss


class _Stage(GridWrapper):
    """Shows a strategy only a round's participants, in order, and times what it does with them."""

    def __init__(self, grid: Grid, config: RunConfig) -> None:
        super().__init__(grid)
        self.round, self.client_error = 0, ""
        self.seconds: list[float] = []
        self._config, self._handed_over = config, 0.0

    def get_node_ids(self) -> Iterable[int]:
        config = self._config
        order = np.random.default_rng([config.seed, self.round, 1]).permutation(config.clients)
        away = config.byzantine if config.attack == ABSENT else 0
        return sorted(node + 1 for node in order[: config.participants].tolist() if node >= away)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        if self._handed_over:  # a strategy's next call, for evaluation, follows its aggregation
            self.seconds.append(time.perf_counter() - self._handed_over)
        sent, self._handed_over = list(messages), 0.0
        replies = sorted(
            super().send_and_receive(sent, timeout=timeout), key=lambda r: r.metadata.src_node_id
        )
        if sent and sent[0].metadata.message_type == "train":
            errors = [reply.error.reason for reply in replies if reply.has_error()]
            self.client_error = self.client_error or "".join(map(str, errors[:1]))
            self._handed_over = time.perf_counter()
        return replies


def serve(config: RunConfig, grid: Grid, on_round: OnRound) -> RunResult:
    """Run the config's strategy under its attack. A crash of the strategy is a result."""
    with quiet_flower():
        trainer = trainer_for(config)
        # A lambda, so that copies of the strategy share the trainer.
        strategy = make_strategy(config, lambda arrays: trainer.servers_loss(arrays))
    if config.attack not in NOT_ON_THE_GRID:
        hostile = range(1, config.byzantine + 1)
        grid = AttackGrid(
            grid,
            config.attack,
            byzantine=hostile,
            strength=config.strength,
            defence=strategy,
            seed=config.seed,
            first_round=config.attack_from,
        )
    stage, last = _Stage(grid, config), trainer.initial
    curve: list[float] = []
    losses: list[float] = []

    def evaluate(server_round: int, arrays: ArrayRecord) -> None:
        nonlocal last
        accuracy, loss = trainer.test(arrays)
        curve.append(accuracy)
        losses.append(loss)
        stage.round, last = server_round + 1, copy_record(arrays)
        on_round(server_round, accuracy, loss)

    random.seed(config.seed)  # Flower samples nodes from the global generator
    crash, metrics = "", {}
    with quiet_flower(), np.errstate(all="ignore"):
        try:
            outcome = strategy.start(stage, copy_record(last), config.rounds, evaluate_fn=evaluate)
            metrics = outcome.train_metrics_clientapp
        except FAILURES as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            crash = f"round {len(curve)}: {type(error).__name__} {quoted(error, 200)}"
            crash += f" in {Path(where.filename).name}, line {where.lineno}"
    model = read_model(data_of(last))
    skipped = (
        data_of(last) == data_of(trainer.initial)
        and "no round changed the model: too few clients for it?"
    )
    client_error = stage.client_error and f"a client failed with {quoted(stage.client_error, 200)}"
    diverged = "the last model holds NaN or infinity" * (not all(map(all_finite, model.values())))
    service = trainer.service(last)
    reports = getattr(strategy, "reports", {}).values()
    nodes = range(1, config.clients + 1)
    return RunResult(
        config,
        status="crashed" if crash else "skipped" if skipped else "ok",
        note=crash or client_error or skipped or diverged,
        curve=curve,
        losses=losses,
        validation=trainer.validate(last),
        seconds=stage.seconds,
        bytes_sent=[
            float(str(m["geomedian-bytes"])) for m in metrics.values() if "geomedian-bytes" in m
        ],
        shares=[
            [round(float(report.shares.get(node, 0.0)), 5) for node in nodes] for report in reports
        ],
        trigger_success=trainer.trigger_success(last) if config.attack in BACKDOORS else None,
        attack_version=attack_version(config.attack),
        model=model,
        unusual_accuracy=service.unusual,
        worst_client=service.worst_client,
    )
