"""Tell the run what really went out and came back, whatever a subclass or a wrapper does."""

from collections.abc import Callable, Iterable, Sequence
from logging import WARNING
from typing import Any, ClassVar

from flwr.common import log

from fl_geomedian.flower.round.dispatch import InnerStep, Rounds
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.overrides import Call
from fl_geomedian.flower.run.resuming import Run
from fl_geomedian.flower.run.sampling import waiting_for_nodes

_NO_MEDIAN = (
    "The model of round %s is not robust: your class made it without the median. Have it call "
    "GeoMedian's or Robust's %s, and not FedAvg's"
)


class Watcher:
    """Stands around a strategy's `methods`, with one of the same name for each."""

    fedavg: ClassVar[Any]  # of this API
    methods: ClassVar[tuple[str, ...]]
    node_source: ClassVar[tuple[str, str]]  # The argument that knows the nodes, and its method.

    def __init__(self, rounds: Rounds, caveats: Sequence[str]) -> None:
        self.rounds, self.run = rounds, Run(rounds)
        self.running: set[str] = set()  # the methods that are being called
        self.caveats = caveats  # on the user's code, to be said once in a run
        self._begun = False
        self._open: int | None = None  # a round that went out, and has not come to us since

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"running": set()}  # a strategy may pickle itself in any method

    def begin(self, server_round: int, model: Any, sent: Iterable[Any]) -> list[Any]:
        """Note the model that goes out for training. Returns the instructions."""
        sent, self._begun = list(sent), True
        if not self.run.is_past(TRAIN, server_round):
            self.run.begin_round(model, sent)
            self.rounds.expect(TRAIN, server_round, sent)
        return sent

    def configure(
        self, stage: str, call: Call, model: Any, connected: Callable[[], Iterable[Any]]
    ) -> list[Any]:
        """Note the model and who is asked, or send nothing in a round that a loaded run is past."""
        server_round, resuming = call["server_round"], self.run.resuming
        if self.run.is_past(stage, server_round):
            list(call())  # a subclass may change its config as the rounds go by
            return []
        self._check_aggregated()
        self.run.before_sampling(stage, server_round)
        self.run.compare_with_returned(model)
        self._begun = False
        sent = self._sample(stage, call)
        if resuming:
            self.run.compare_nodes(connected)
        if stage == EVALUATE:
            self.run.see(model)
            self.run.reached(stage, server_round)
        else:
            self.rounds.admit(connected)
            if not self._begun:  # the subclass did not call `super()`
                self.begin(server_round, model, sent)
            self._open = server_round if sent and "start" in self.running else None
        self.rounds.expect(stage, server_round, sent)
        return sent

    def aggregate(self, stage: str, call: Call, replies: Any) -> Any:
        """Note the replies that a subclass gets, so as to know what it holds back or changes."""
        rounds, server_round = self.rounds, call["server_round"]
        for caveat in self.caveats:
            rounds.journal.once(WARNING, caveat, caveat)
        trainings, self._open = rounds.trainings, None
        with rounds.offering(stage, server_round, replies) as answers:
            result = call()
        if stage == TRAIN:
            model = result[0] if isinstance(result, tuple | list) and result else None
            if answers and rounds.trainings == trainings and model is not None:
                log(WARNING, _NO_MEDIAN, server_round, rounds.api.aggregate_name)
            self.run.reached(stage, server_round, model)
        return result

    def _sample(self, stage: str, call: Call) -> list[Any]:
        """Make the call that samples nodes, once as many are connected as the options ask for."""
        argument, method = self.node_source
        source = call[argument]
        with waiting_for_nodes(source, method, self.rounds.api.nodes_needed(stage)) as view:
            call[argument] = view
            sent = list(call())
        call[argument] = source
        return sent

    def _check_aggregated(self) -> None:
        if self._open is not None:
            log(WARNING, _NO_MEDIAN, self._open, self.rounds.api.aggregate_name)
        self._open = None

    def _train(self, server_round: int, replies: Any, step: InnerStep | None) -> tuple[Any, Any]:
        outcome, self._open = self.rounds.train(server_round, replies, step), None
        self.run.reached(TRAIN, server_round)  # at once, since a subclass may now save the run
        return outcome
