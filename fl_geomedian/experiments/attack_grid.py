"""Attack any strategy, on any Grid, by rewriting some nodes' replies."""

from collections.abc import Collection, Iterable

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from fl_geomedian.experiments.attacks import ATTACKS, Attack, Scene
from fl_geomedian.experiments.flat import Flattener, arrays_of, with_arrays
from fl_geomedian.experiments.grids import GridWrapper
from fl_geomedian.updates.arguments import read_count
from fl_geomedian.updates.names import check_name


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
    seed
        For attacks that draw at random.
    """

    def __init__(
        self, grid: Grid, attack: str | Attack, *, byzantine: int | Collection[int], seed: int = 0
    ) -> None:
        super().__init__(grid)
        self._attack = (
            attack if callable(attack) else ATTACKS[check_name(attack, ATTACKS, "attack")]
        )
        if not isinstance(byzantine, Collection):
            read_count(byzantine, "byzantine")
        self._byzantine = byzantine
        self._rng = np.random.default_rng(seed)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        messages = list(messages)
        replies = list(super().send_and_receive(messages, timeout=timeout))
        if not messages or not messages[0].metadata.message_type.startswith("train"):
            return replies
        if not isinstance(self._byzantine, Collection):  # by now the nodes have connected
            self._byzantine = sorted(self.get_node_ids())[: self._byzantine]
        trained = [reply for reply in replies if reply.has_content()]
        trained.sort(key=lambda reply: reply.metadata.src_node_id)
        hostile = [reply for reply in trained if reply.metadata.src_node_id in self._byzantine]
        honest = [reply for reply in trained if reply.metadata.src_node_id not in self._byzantine]
        if hostile:
            self._strike(messages[0], honest or hostile, hostile)
        return replies

    def _strike(self, sent: Message, honest: list[Message], hostile: list[Message]) -> None:
        flat = Flattener(arrays_of(sent), arrays_of(honest[0]))
        with np.errstate(all="ignore"):  # a ruined model makes honest updates NaN
            updates = np.stack([flat.update(arrays_of(reply)) for reply in honest])
            forged = self._attack(Scene(updates, len(hostile), self._rng))
            rows = np.broadcast_to(forged, (len(hostile), updates.shape[1]))
            for reply, row in zip(hostile, rows, strict=True):
                reply.content = with_arrays(reply.content, flat.record(row))
