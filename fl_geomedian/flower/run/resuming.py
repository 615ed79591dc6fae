"""A whole run: how far it has come, and how it is saved and resumed."""

import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from logging import INFO, WARNING
from pathlib import Path
from typing import Any

from flwr.common import log

from fl_geomedian.aggregate.baseline import Roles
from fl_geomedian.aggregate.journal import Journal
from fl_geomedian.aggregate.screening import read_model
from fl_geomedian.files.archive import read_archive, write_archive
from fl_geomedian.flower.round.dispatch import Rounds
from fl_geomedian.flower.round.optimiser import NO_OPTIMISER
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.model.layout import same_values, shapes_of

_KIND, _FORMAT = "saved run", 2
_CHANGED = (
    "The model came back other than the strategy returned it. If one of Flower's wrappers for "
    "differential privacy added noise, its guarantee is void: the noise is set for a mean, and one "
    "client can move a median much farther. For privacy, train with DP-SGD on the clients"
)


@dataclass(frozen=True)
class SavedRun:
    """Where a loaded run stands.

    Attributes
    ----------
    model
        An `ArrayRecord` or, in the legacy API, `Parameters`.
    round
        The last round of training that it has behind it.
    """

    model: Any
    round: int


class Run:
    """Follows a strategy through its rounds.

    A loaded run resumes by passing over the rounds that it has behind it, with no messages. So it
    works under any loop that counts from one, and every round keeps its number.
    """

    def __init__(self, rounds: Rounds) -> None:
        self.rounds = rounds
        self._round, self._evaluated = 0, True  # how far the run has come
        self._sampling: Any = None  # a loaded state of `random`, until the run resumes
        self._weighted = False  # whether the loaded run had `node_weights`
        self._returned: dict[str, bytes] = {}  # the model that the strategy last gave its caller

    @property
    def resuming(self) -> bool:
        """Whether a run was loaded, and has not sent anything since."""
        return self._sampling is not None

    def is_past(self, stage: str, server_round: int) -> bool:
        """Whether a loaded run has this stage behind it."""
        pending = stage == EVALUATE and server_round == self._round and not self._evaluated
        return self.resuming and server_round <= self._round and not pending

    def open(self, model: Any, last_round: object = None) -> None:
        """Start afresh from one of the API's models, unless a run was loaded."""
        if not self.resuming:
            self._forget()
            if model is not None:
                self.see(model)
        elif isinstance(last_round, int) and last_round <= self._round:
            log(
                WARNING,
                "The loaded run has %d rounds behind it, so num_rounds=%d leaves none to train. "
                "It counts from the start of the whole run",
                self._round,
                last_round,
            )

    def see(self, model: Any) -> None:
        """Take one of the API's models as the newest."""
        self.rounds.model = read_model(self.rounds.api.data_of(model))

    def before_sampling(self, stage: str, server_round: int) -> None:
        """Take up a loaded run, or notice that a caller's own loop has begun a new one."""
        if self.resuming:
            log(INFO, "Resuming the loaded run in round %d", server_round)
            if self._weighted and self.rounds.options.node_weights is None:
                log(WARNING, "The saved run had node_weights, and this has none: no one is banned")
            random.setstate(self._sampling)
            self._sampling = None
        elif stage == TRAIN and server_round == 1 and self._round:
            self._forget()

    def begin_round(self, model: Any, sent: Sequence[Any]) -> None:
        """Note the model that was given for a round of training, or the one that went out."""
        api = self.rounds.api
        data = api.data_of(model)
        carried = [api.data_of(one) for one in {id(c): c for c in api.carried(sent)}.values()]
        if carried and carried[0].keys() == data.keys() and all(c == carried[0] for c in carried):
            data = carried[0]  # a subclass may send a model of its own
        self.rounds.begin(read_model(data), len(sent))

    def reached(self, stage: str, server_round: int, model: Any = None) -> None:
        """Note that a round has been trained and gave `model`, or its evaluators sampled."""
        self._round, self._evaluated = server_round, stage == EVALUATE
        self._returned = self.rounds.api.data_of(model) if model else {}
        if model:  # a subclass may have changed the median
            self.see(model)

    def compare_with_returned(self, model: Any) -> None:
        """Warn if the caller has changed the last model's values, as a wrapper that adds noise."""
        returned, self._returned = self._returned, {}
        if returned and returned != (data := self.rounds.api.data_of(model)):
            before, after = read_model(returned), read_model(data)
            alike = shapes_of(before) == shapes_of(after)
            if alike and not all(same_values(before[key], after[key]) for key in before):
                self.rounds.journal.once(WARNING, "privacy", _CHANGED)

    def compare_nodes(self, connected: Callable[[], Iterable[Any]]) -> None:
        """Warn if nodes that a loaded run remembers seem to have come back under new ids."""
        known, loss = self.rounds.aggregator.remembered()
        present = set(connected()) if known else set()
        if known - present and present - known:
            log(
                WARNING,
                f"{len(known - present)} of the {len(known)} nodes that the loaded run knows are "
                f"not connected, and {len(present - known)} new ones are. {loss} A SuperNode gets "
                "a new id at each start, unless you use Flower's node authentication",
            )

    def save(self, path: Path) -> None:
        """See `GeoMedian.save`."""
        rounds = self.rounds
        if rounds.model is None:
            raise ValueError("there is no run to save: the strategy has not seen a model yet")
        state = {
            "round": self._round,
            "evaluated": self._evaluated,
            "model": rounds.model,
            "roles": rounds.roles and rounds.roles.state(),
            "optimiser": rounds.optimiser and rounds.optimiser.state(),
            "aggregator": rounds.aggregator.state(),
            "journal": rounds.journal.state(),
            "weighted": bool(rounds.options.node_weights),
            "sampling": self._sampling or random.getstate(),  # Flower samples nodes from it
        }
        write_archive(path, _KIND, _FORMAT, state)

    def load(self, path: Path) -> SavedRun:
        """See `GeoMedian.load`. If it fails, nothing has changed."""
        state, rounds = read_archive(path, _KIND, _FORMAT), self.rounds
        try:
            saved = SavedRun(rounds.api.to_api(state["model"]), int(state["round"]))
            version, words, spare = state["sampling"]
            random.Random().setstate(sampling := (version, tuple(words), spare))
            roles = state["roles"] and Roles.restored(state["roles"])
            journal = Journal(rounds.options)
            journal.restore(state["journal"])
            evaluated, memory = bool(state["evaluated"]), dict(state["aggregator"])
            self._restore_optimiser(state["optimiser"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} cannot be resumed: {error}") from error
        rounds.reset()
        rounds.aggregator.restore(memory)
        rounds.model, rounds.roles, rounds.journal = state["model"], roles, journal
        self._round, self._evaluated, self._sampling = saved.round, evaluated, sampling
        self._returned, self._weighted = {}, bool(state.get("weighted"))
        return saved

    def _restore_optimiser(self, state: dict[str, Any] | None) -> None:
        state = state or {"kind": NO_OPTIMISER, "moments": {}, "overflowed": False}
        if self.rounds.optimiser:
            self.rounds.optimiser.restore(state)
        elif state["kind"] != NO_OPTIMISER:
            raise ValueError(f"it was saved with {state['kind']!r}: load it under Robust")

    def _forget(self) -> None:
        self.rounds.reset()
        self.reached(EVALUATE, 0)
