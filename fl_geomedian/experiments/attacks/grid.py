"""Attack any strategy, on any Grid, by rewriting some nodes' replies."""

import copy
import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from flwr.app import Message, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fl_geomedian.checks.arguments import read_count
from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks.flat import (
    Flattener,
    arrays_of,
    model_of,
    round_of,
    with_arrays,
)
from fl_geomedian.experiments.attacks.malformed import MALFORMED, malform
from fl_geomedian.experiments.attacks.registry import find_attack
from fl_geomedian.experiments.attacks.scene import Attack, Scene
from fl_geomedian.experiments.grids import GridWrapper, copy_record
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.flower.messages.records import to_record


class AttackGrid(GridWrapper):
    """A Grid whose Byzantine nodes see the honest updates of a round before they reply.

    Parameters
    ----------
    grid
        The Grid to wrap. Only training replies to `send_and_receive` are changed.
    attack
        A name, or a function from a `Scene` to the hostile update.
    byzantine
        The hostile node ids, or how many of the lowest ids are hostile.
    strength
        In place of the attack's own.
    defence
        The strategy in use, for the searched attacks, which try their updates on copies of it.
    seed
        For attacks that draw at random.
    first_round
        Before it, the Byzantine nodes are honest.
    """

    def __init__(
        self,
        grid: Grid,
        attack: str | Attack,
        *,
        byzantine: int | Collection[int],
        strength: float | None = None,
        defence: Strategy | None = None,
        seed: int = 0,
        first_round: int = 1,
    ) -> None:
        super().__init__(grid)
        self._attack = None if attack == MALFORMED else find_attack(attack, strength)
        if not isinstance(byzantine, Collection):
            read_count(byzantine, "byzantine")
        self._byzantine, self._defence = byzantine, defence
        self._rng = np.random.default_rng(seed)
        self._memory: dict[Any, Any] = {}
        self._last_model: Floats | None = None
        self._rounds, self._first_round = 0, read_count(first_round, "first_round", 1)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        sent = list(messages)
        replies = list(super().send_and_receive(sent, timeout=timeout))
        if not sent or not sent[0].metadata.message_type.startswith("train"):
            return replies
        self._rounds += 1
        if self._rounds < self._first_round:
            return replies
        if not isinstance(self._byzantine, Collection):  # by now the nodes have connected
            self._byzantine = sorted(self.get_node_ids())[: self._byzantine]
        trained = {r.metadata.src_node_id: r for r in replies if r.has_content()}
        contents = {node: trained[node].content for node in sorted(trained)}
        if hostile := [node for node in contents if node in self._byzantine]:
            with np.errstate(all="ignore"):
                asked = {message.metadata.dst_node_id: message for message in sent}
                for node, content in self._forge(asked, contents, hostile).items():
                    trained[node].content = content
        return replies

    def _forge(
        self, asked: Mapping[int, Message], contents: dict[int, RecordDict], hostile: list[int]
    ) -> dict[int, RecordDict]:
        if self._attack is None:
            return {node: malform(contents[node], self._rng) for node in hostile}
        sent, honest = asked[hostile[0]], [node for node in contents if node not in hostile]
        models = {node: model_of(arrays_of(content)) for node, content in contents.items()}
        flat = Flattener(model_of(arrays_of(sent.content)), models[hostile[0]])
        updates = flat.updates([models[node] for node in honest or hostile])
        if not np.isfinite(updates).all():  # the model is ruined already
            return {}

        def sending(forged: Floats) -> dict[int, RecordDict]:
            rows = np.broadcast_to(forged, (len(hostile), updates.shape[1]))
            distinct = [
                to_record(flat.model(row)) for row in rows[: 1 if forged.ndim < 2 else None]
            ]
            pairs = zip(hostile, itertools.cycle(distinct))
            return {node: with_arrays(contents[node], copy_record(own)) for node, own in pairs}

        copies: dict[int, Message] = {}

        def rehearse(forged: Floats) -> Floats:
            for node, content in (contents | sending(forged)).items():
                # Of copied records, since some strategies empty them. The others can be used again.
                if node not in copies or not _same_arrays(copies[node].content, content):
                    own = with_arrays(content, copy_record(arrays_of(content)))
                    copies[node] = Message(own, reply_to=asked[node])
            replies = list(copies.values())
            with quiet_flower():
                arrays, _ = self._copy_of_defence(asked).aggregate_train(round_of(sent), replies)
            return np.asarray(flat.updates([model_of(arrays or arrays_of(sent.content))])[0])

        last, self._last_model = self._last_model, flat.origin
        scene = Scene(
            updates,
            len(hostile),
            self._rng,
            rehearse if self._defence else None,
            own=flat.updates([models[node] for node in hostile]),
            nodes=hostile,
            round=self._rounds,
            model=flat.origin,
            last_step=None
            if last is None or last.shape != flat.origin.shape
            else flat.origin - last,
            memory=self._memory,
        )
        return sending(np.asarray(self._attack(scene)))

    def _copy_of_defence(self, asked: Mapping[int, Message]) -> Any:
        """A copy of the defence. Messages and reports never change, and are slow to copy."""
        shared = [*asked.values(), *getattr(self._defence, "reports", {}).values()]
        return copy.deepcopy(self._defence, {id(item): item for item in shared})


def _same_arrays(one: RecordDict, other: RecordDict) -> bool:
    first, second = ([id(array) for array in arrays_of(c).values()] for c in (one, other))
    return first == second
