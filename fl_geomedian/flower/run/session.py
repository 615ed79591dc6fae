"""Drive the coordinator from Flower's calls, whatever a subclass or a wrapper does around them."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from flwr.serverapp.exception import AggregationError

from fl_geomedian.aggregate.baseline import Baseline
from fl_geomedian.aggregate.coordinator import Coordinator
from fl_geomedian.aggregate.journal import Journal, RunStopped
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.round_report import Proposal
from fl_geomedian.aggregate.run_access import SavedRun
from fl_geomedian.aggregate.screening import Reply, Screened, node_names
from fl_geomedian.checks.combinations import SERVER_OPTIMISER, check_combination
from fl_geomedian.checks.notices import Notice
from fl_geomedian.flower.round.arrays import read_model
from fl_geomedian.flower.round.client_metrics import ClientMetrics, Metrics
from fl_geomedian.flower.round.dispatch import Dispatch
from fl_geomedian.flower.round.optimiser import Overflow, ServerOptimiser
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN, Translation
from fl_geomedian.flower.run import notices
from fl_geomedian.flower.run.overrides import Call
from fl_geomedian.flower.run.resuming import Position
from fl_geomedian.flower.run.sampling import waiting_for_nodes
from fl_geomedian.model.layout import Model, same_values, shapes_of

# This puts the inner strategy at a start, and has it aggregate one reply with the round's metrics.
InnerStep = Callable[[Reply, Metrics, Model | None], tuple[Model | None, Metrics]]
Connected = Callable[[], Iterable[Any]]
Caveat = tuple[Notice, dict[str, Any]]


class Session:
    """A strategy's state. Each of the strategy's `methods` runs inside the one of the same name.

    A subclass for each of Flower's APIs has those methods.
    """

    fedavg: ClassVar[Any]  # This is the FedAvg of the API.
    methods: ClassVar[tuple[str, ...]]
    node_source: ClassVar[tuple[str, tuple[str, ...]]]  # An argument, and its methods, know nodes.
    baseline: Baseline | None  # The last round of training went out with this.
    _returned: dict[str, bytes]  # The strategy last gave its caller this model.

    def __init__(
        self,
        api: Translation,
        options: Options,
        caveats: Sequence[Caveat],
        optimiser: ServerOptimiser | None = None,
    ) -> None:
        check_combination(options.features() | {SERVER_OPTIMISER: optimiser and optimiser.active})
        self.api, self.optimiser, self.caveats = api, optimiser, caveats
        self.coordinator = Coordinator(options, "flwr")
        self.position = Position(self.coordinator, optimiser)
        self.client_metrics = ClientMetrics(api, self.coordinator)
        self.extra_options: dict[str, Any] = {}  # These belong to one kind of strategy.
        self.running: set[str] = set()  # These methods are being called.
        self._trainings = 0
        self._has_begun = False  # `begin` was called within the present `configure`.
        self._unaggregated: int | None = None  # This round went out, and has not come back since.
        self._forget_instructions()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"running": set()}  # A strategy may pickle itself in any method.

    @property
    def journal(self) -> Journal:
        """The record of the present run."""
        return self.coordinator.journal

    def summary(self) -> None:
        """Log the options that are not at their defaults, in the manner of Flower's strategies."""
        changed = self.coordinator.options.changed()
        if self.optimiser and self.optimiser.bypass:
            changed["bypass"] = self.optimiser.bypass
        settings = ", ".join(f"{name}={value!r}" for name, value in changed.items())
        logging.getLogger("flwr").info(
            "\t├──> Geometric median: %s", settings or "default settings"
        )

    def load(self, path: Path) -> SavedRun:
        """Take up a saved run."""
        saved = self.position.load(path, self.api)
        self._forget_instructions()
        return saved

    def open(self, model: Any, last_round: object = None) -> None:
        """Start afresh from one of the API's models, unless a run was loaded."""
        done = self.coordinator.round
        if not self.position.resuming:
            self._forget_run()
            if model is not None:
                self.see(model)
        elif isinstance(last_round, int) and last_round <= done:
            self.journal.say(notices.NOTHING_TO_TRAIN, done=done, last=last_round)

    def see(self, model: Any) -> None:
        """Take one of the API's models as the newest."""
        self.coordinator.model = read_model(self.api.data_of(model))

    def configure(self, stage: str, call: Call, model: Any, connected: Connected) -> list[Any]:
        """Note the model and who is asked, or send nothing in a round that a loaded run is past."""
        number, resuming = call["server_round"], self.position.resuming
        if self.position.is_past(stage, number):
            list(call())  # A subclass may change its config as the rounds go by.
            return []
        self.check_aggregated()
        if resuming:
            self.journal.say(notices.RESUMING, round=number)
            self.position.resume()
        elif stage == TRAIN and number == 1 and self.coordinator.round:
            self._forget_run()  # A loop of the user's has begun a new run.
        self._compare_with_returned(model)
        self._has_begun = False
        sent = self._sample(stage, call)
        if resuming:
            self._compare_nodes(connected)
        if stage == EVALUATE:
            self.see(model)
            self.position.reach(stage, number)
        else:
            self.coordinator.admit(connected)
            if not self._has_begun:  # The subclass did not call `super()`.
                self.begin(number, model, sent)
            self._unaggregated = number if sent and "start" in self.running else None
        self._expect(stage, number, sent)
        return sent

    def begin(self, number: int, model: Any, sent: Iterable[Any]) -> list[Any]:
        """Note the model that goes out for training. Returns the instructions."""
        sent, self._has_begun = list(sent), True
        if not self.position.is_past(TRAIN, number):
            self.take_global_model(model, sent)
            self._expect(TRAIN, number, sent)
        return sent

    def take_global_model(self, model: Any, sent: Sequence[Any] = ()) -> None:
        """Keep the model that was given, or the one that a subclass has sent in its place."""
        data = self.api.data_of(model)
        distinct = {id(carried): carried for carried in self.api.carried(sent)}
        carried = [self.api.data_of(one) for one in distinct.values()]
        if carried and carried[0].keys() == data.keys() and all(c == carried[0] for c in carried):
            data = carried[0]
        self.baseline = self.coordinator.begin(read_model(data))
        if self.optimiser:  # A typo in this option should fail before any training.
            self.baseline.matching(self.optimiser.bypass, "bypass")

    def aggregate(self, stage: str, call: Call, replies: Any) -> Any:
        """Note the replies that a subclass gets, so as to know what it holds back or changes."""
        number, trainings_before = call["server_round"], self._trainings
        for notice, fields in self.caveats:
            self.journal.say(notice, topic=tuple(fields.values()), **fields)
        self._unaggregated = None
        with self.dispatch.offering(stage, number, replies) as any_replies:
            result = call()
        if stage == TRAIN:
            model = result[0] if isinstance(result, tuple | list) and result else None
            if any_replies and self._trainings == trainings_before and model is not None:
                self._warn_not_robust(number)
            self.position.reach(stage, number)
            self._returned = self.api.data_of(model) if model else {}
            if model:  # A subclass may have changed the aggregate.
                self.see(model)
        return result

    def train(
        self, number: int, replies: Any, inner_step: InnerStep | None
    ) -> tuple[Model | None, Metrics]:
        """The next model, or None where the last must stay, and the round's metrics."""
        self._trainings, self._unaggregated = self._trainings + 1, None
        coordinator, baseline = self.coordinator, self._baseline_for(number)
        options = coordinator.options
        screened = self.dispatch.screen_training(number, replies, baseline, options.node_weights)
        proposal = coordinator.propose(number, baseline, screened, self.api.to_evaluate)
        if not options.max_staleness and screened.has_silent_nodes():
            self.journal.say(notices.NODES_SILENT)
        model, metrics, failure = proposal.next_model(), dict(screened.counts()), ""
        if model is not None:
            if options.weighting == "equal" and self.dispatch.sizes_were_changed(screened):
                self.journal.say(notices.SIZES_IGNORED)
            metrics = self.client_metrics.of_round(TRAIN, screened) | metrics | {**proposal.metrics}
            if inner_step:
                model, metrics, failure = self._optimise(proposal, model, metrics, inner_step)
        try:
            coordinator.commit(proposal, model, failure)
        except RunStopped as stop:
            raise AggregationError(str(stop)) from None
        self.position.reach(TRAIN, number)  # A subclass may save the run as soon as this returns.
        return model, metrics if screened.asked or screened.banned else {}

    def screen_evaluation(self, number: int, replies: Any) -> Screened:
        """Sort the replies to an evaluation. Its `veto` says if there are too few good ones."""
        weights = self.coordinator.options.node_weights
        screened = self.dispatch.screen_evaluation(number, replies, weights)
        self.journal.log_drops(screened)
        screened.veto = self.journal.shortfall(screened)
        if not screened.veto:
            self.journal.warn_if_most_are_missing(f"Evaluation in round {number}", screened)
        elif screened.asked:
            self.journal.say(notices.NO_EVALUATION, round=number, cause=screened.veto)
        busy = self.dispatch.busy_evaluators(number)
        if busy:
            self.journal.say(notices.EVALUATORS_BUSY, round=number, nodes=node_names(busy))
        return screened

    def check_aggregated(self) -> None:
        """Warn if the last round that `start` sent out never came to `train`."""
        if self._unaggregated is not None:
            self._warn_not_robust(self._unaggregated)
        self._unaggregated = None

    def _warn_not_robust(self, number: int) -> None:
        self.journal.say(notices.NOT_ROBUST, round=number, method=self.api.aggregate_name)

    def _sample(self, stage: str, call: Call) -> list[Any]:
        """Make the call that samples nodes, once as many are connected as the options ask for."""
        argument, methods = self.node_source
        source = call[argument]
        with waiting_for_nodes(source, methods, self.api.nodes_needed(stage)) as view:
            call[argument] = view
            sent = list(call())
        call[argument] = source
        return sent

    def _expect(self, stage: str, number: int, sent: Sequence[Any]) -> None:
        self.dispatch.expect(stage, number, sent, self.baseline.start if self.baseline else None)

    def _baseline_for(self, number: int) -> Baseline:
        coordinator, method = self.coordinator, self.api.configure_name
        if self.baseline and self.dispatch.addresses(TRAIN, number) is not None:
            again = number in self.journal.reports  # A subclass aggregates another subgroup.
            return coordinator.begin(self.baseline.model) if again else self.baseline
        if coordinator.model is None:
            raise RuntimeError(
                f"replies are screened against the server's model: call super().{method} in each "
                "round"
            )
        self.journal.say(notices.MODEL_NOT_SEEN, round=number, method=method)
        return coordinator.begin(coordinator.model)

    def _optimise(
        self, proposal: Proposal, target: Model, metrics: Metrics, inner_step: InnerStep
    ) -> tuple[Model | None, Metrics, str]:
        """The inner strategy's model and metrics, and why there is no model if there is none."""
        screened = proposal.screened
        averages = self.api.reported(self.client_metrics.averages(screened)[1] | metrics)

        def step(start: Model | None, arrays: Model) -> Model | None:
            nonlocal metrics
            reply = replace(next(iter(screened.good.values())), arrays=arrays, metrics=averages)
            model, metrics = inner_step(reply, dict(metrics), start)
            return model

        assert self.optimiser
        try:
            model = self.optimiser.step(proposal.baseline, target, step, self.journal)
        except Overflow as overflow:
            return None, metrics, str(overflow)
        return model, metrics, "the inner strategy returned none" if model is None else ""

    def _compare_with_returned(self, model: Any) -> None:
        """Warn if the caller has changed the last model's values, as a wrapper that adds noise."""
        returned, self._returned = self._returned, {}
        if not returned or returned == self.api.data_of(model):
            return
        before, after = read_model(returned), read_model(self.api.data_of(model))
        same_shapes = shapes_of(before) == shapes_of(after)
        if same_shapes and not all(same_values(before[key], after[key]) for key in before):
            self.journal.say(notices.MODEL_CHANGED)

    def _compare_nodes(self, connected: Connected) -> None:
        """Warn if nodes that a loaded run remembers seem to have come back under new ids."""
        known, consequence = self.coordinator.rule.known_clients()
        present = set(connected()) if known else set()
        if known - present and present - known:
            counts = {
                "gone": len(known - present),
                "known": len(known),
                "new": len(present - known),
            }
            self.journal.say(notices.NEW_IDS, consequence=consequence, **counts)

    def _forget_run(self) -> None:
        self.coordinator.reset()
        self.position.reach(EVALUATE, 0)
        self._forget_instructions()

    def _forget_instructions(self) -> None:
        self.dispatch = Dispatch(self.api, self.coordinator.options.max_staleness)
        self.baseline, self._returned = None, {}
