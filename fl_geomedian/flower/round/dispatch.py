"""Remember which nodes were asked, and trace their replies back to them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from fl_geomedian.aggregate.baseline import Baseline
from fl_geomedian.aggregate.node_options import NodeWeights, weights_of
from fl_geomedian.aggregate.screening import BadReply, Reply, Screened, screen
from fl_geomedian.flower.round.arrays import UNKNOWN
from fl_geomedian.flower.round.backlog import Answer, Backlog
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN, Translation
from fl_geomedian.model.layout import Model


class Dispatch:
    """The instructions of one run, in either of Flower's APIs."""

    def __init__(self, api: Translation, max_staleness: int) -> None:
        self._api = api
        self.backlog = Backlog(api, max_staleness) if max_staleness else None
        self._sent: dict[str, tuple[int, list[Any]]] = {}  # A stage has a round and its addresses.
        self._offered: dict[Any, float | None] = {}  # A subclass was given these sizes, by node.

    def expect(self, stage: str, number: int, sent: Sequence[Any], start: Model | None) -> None:
        """Note the instructions that go out, and the model that they carry."""
        addresses = self._api.addresses(sent)
        self._sent[stage] = number, addresses
        if stage == TRAIN and self.backlog:
            self.backlog.add(number, addresses, start)

    def addresses(self, stage: str, number: int) -> list[Any] | None:
        """Where a round's instructions went, if the strategy has seen them."""
        configured, addresses = self._sent.get(stage, (None, None))
        return addresses if configured == number else None

    def busy_evaluators(self, number: int) -> set[Any]:
        """The nodes that were sampled to evaluate but were sent nothing, as they still train."""
        addresses = self.addresses(EVALUATE, number) or []
        sampled = set(map(self._api.node_at, addresses))
        return sampled - self._api.asked(addresses) if self.backlog else set()

    @contextmanager
    def offering(self, stage: str, number: int, replies: Any) -> Iterator[bool]:
        """While a subclass holds these replies, to pass on or not. Tells if there are any."""
        answers = self._api.answers(replies, self.addresses(stage, number))
        for node, raw in answers:
            if not isinstance(raw, BadReply) and self._offered.setdefault(node) is None:
                with suppress(BadReply):
                    self._offered[node] = self._api.claim(raw)
        try:
            yield bool(answers)
        finally:
            self._offered = {}

    def sizes_were_changed(self, screened: Screened) -> bool:
        """Whether a subclass has rewritten any reply's number of examples."""
        offered = ((self._offered.get(node), reply) for node, reply in screened.good.items())
        return any(size and size != reply.examples for size, reply in offered)

    def screen_training(
        self, number: int, replies: Any, baseline: Baseline, node_weights: NodeWeights | None
    ) -> Screened:
        """Sort the replies to a round of training."""
        read = partial(self._read_update, baseline)
        return self._screen(TRAIN, number, replies, read, node_weights)

    def screen_evaluation(
        self, number: int, replies: Any, node_weights: NodeWeights | None
    ) -> Screened:
        """Sort the replies to an evaluation."""
        read = partial(self._api.read, EVALUATE, frozen=())
        return self._screen(EVALUATE, number, replies, read, node_weights)

    def _screen(
        self,
        stage: str,
        number: int,
        replies: Any,
        read: Callable[[Any], Reply],
        node_weights: NodeWeights | None,
    ) -> Screened:
        addresses = self.addresses(stage, number)
        expected = set() if addresses is None else self._api.asked(addresses)
        late: dict[int, Answer] = {}
        if stage == TRAIN and self.backlog and addresses is not None:
            expected |= self._still_training(self.backlog, addresses)
            traced = self.backlog.answers(number, replies)
            answers = [(answer.node, answer.raw) for answer in traced]
            late = {id(answer.raw): answer for answer in traced if answer.age}
            expected |= {answer.node for answer in late.values()}
        else:
            answers = self._api.answers(replies, addresses)

        asked = {node for node, _ in answers}
        if addresses is not None:  # A node whose reply a subclass has held back is not silent.
            asked = expected - (self._offered.keys() - asked)

        def read_with_age(raw: Any) -> Reply:
            answer = late.get(id(raw))
            if answer is None:
                return read(raw)
            return replace(read(raw), age=answer.age, trained_from=answer.trained_from)

        screened = screen(
            answers, asked, weights_of(node_weights, asked - {UNKNOWN}), read_with_age
        )
        banned = set(screened.banned)
        screened.veto = self._api.veto([raw for node, raw in answers if node not in banned])
        return screened

    def _still_training(self, backlog: Backlog, addresses: list[Any]) -> set[Any]:
        """The nodes with an unanswered instruction that count in this round.

        Under sampling, only this round's sample counts. Otherwise the silent nodes of several
        samples would add up, and outweigh the replies of one.
        """
        busy = set(map(self._api.node_at, backlog.awaited()))
        return busy & set(map(self._api.node_at, addresses)) if self._api.samples() else busy

    def _read_update(self, baseline: Baseline, raw: Any) -> Reply:
        schema = baseline.schema
        if not (self._api.by_position and schema.frozen):
            return self._api.read(TRAIN, raw, schema.frozen)
        reply, layout = self._api.read(TRAIN, raw, ()), schema.layout
        if len(reply.arrays) == len(layout):  # These are only the trained arrays, in their order.
            return replace(reply, arrays=dict(zip(layout, reply.arrays.values(), strict=True)))
        if len(reply.arrays) == len(baseline.model):
            arrays = {key: reply.arrays[key] for key in layout}
            return replace(reply, arrays=arrays, unused=reply.arrays)
        remedy = "Clients must send the whole model, or just the arrays in trained_keys."
        raise BadReply(f"it holds {len(reply.arrays)} arrays, not {len(layout)}", remedy)
