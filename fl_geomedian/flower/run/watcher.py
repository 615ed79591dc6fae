"""Keep track of what a subclass does with the calls that Flower's loop makes.

A subclass may write its own `configure_train`, filter what ours returns, or pass on only some
replies. So each class's methods are wrapped as it is defined, and the outermost call tells the run
what really went out and came back.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Sequence
from logging import WARNING
from typing import Any, ClassVar

from flwr.common import log

from fl_geomedian.flower.round.rounds import Rounds
from fl_geomedian.flower.round.screening import BadReply
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.progress import Run

_NO_MEDIAN = (
    "The model of round %s is not robust: the subclass made it without the median. Have it call "
    "super().%s, and not FedAvg's"
)


class Call:
    """One call of a strategy's method, whose arguments can be read and replaced."""

    def __init__(
        self, method: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any], depth: int
    ) -> None:
        self._method, self._args, self._kwargs = method, list(args), kwargs
        self._names = list(inspect.signature(method).parameters)
        self.outermost = not depth

    def __call__(self) -> Any:
        return self._method(*self._args, **self._kwargs)

    @property
    def round(self) -> Any:
        """The argument `server_round`."""
        return self.get(0, "server_round")

    def get(self, place: int, name: str) -> Any:
        """The argument that Flower's own method has at this place and under this name."""
        key = self._key(place, name)
        if isinstance(key, int):
            return self._args[key] if key < len(self._args) else None
        return self._kwargs[key]

    def set(self, place: int, name: str, value: Any) -> None:
        """Replace an argument that `get` has found."""
        key = self._key(place, name)
        if isinstance(key, int):
            self._args[key] = value
        else:
            self._kwargs[key] = value

    def _key(self, place: int, name: str) -> int | str:
        if name in self._kwargs:
            return name
        place = self._names.index(name) if name in self._names else place  # it may have moved
        renamed = place < len(self._names) and self._names[place] in self._kwargs
        return self._names[place] if renamed else place


class Watcher:
    """Stands around a strategy's methods, with a method of the same name for each."""

    model_name: ClassVar[str]  # of the argument of `configure_*`

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.run = rounds, Run(rounds)
        self._depths: Counter[str] = Counter()
        self._begun = False

    def watch(
        self, name: str, method: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """Make a call of the strategy's method `name`, as some class in its lineage defines it."""
        call = Call(method, args, kwargs, self._depths[name])
        if not call.outermost and not name.startswith("configure"):
            return call()
        self._depths[name] += 1
        try:
            return getattr(self, name)(call)
        finally:
            self._depths[name] -= 1

    def configure(self, stage: str, call: Call) -> list[Any]:
        """Note the model and who is asked, or send nothing in a round that a loaded run is past."""
        if self.run.is_past(stage, call.round):
            sent = list(call())  # a subclass may change its config as the rounds go by
            return [] if call.outermost else sent
        if call.outermost:
            self.run.before_sampling(stage, call.round)
            self._begun = False
        sent, model = list(call()), call.get(1, self.model_name)
        self.rounds.sent[stage] = call.round, list(sent)
        if stage == EVALUATE:
            self.run.see(model)
            self.run.reached(stage, call.round)
        elif not self._begun:  # the innermost call knows best what model goes out
            self.run.begin_round(model, sent)
            self._begun = True
        return sent

    def aggregate(self, stage: str, call: Call, replies: Any) -> Any:
        """Note which replies a subclass could pass on, so as not to miss those it holds back."""
        answers = self.rounds.answers(stage, call.round, replies)
        self.rounds.at_hand = {node for node, raw in answers if not isinstance(raw, BadReply)}
        before = self.rounds.trainings
        try:
            result = call()
        finally:
            self.rounds.at_hand = set()
        if stage == TRAIN:
            if answers and self.rounds.trainings == before and _holds_model(result):
                log(WARNING, _NO_MEDIAN, call.round, self.rounds.api.aggregate_name)
            self.run.reached(stage, call.round)
        return result


def _holds_model(result: Any) -> bool:
    return isinstance(result, tuple | list) and any(model is not None for model in result[:1])
