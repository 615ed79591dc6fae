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
    size_of,
    with_arrays,
)
from fl_geomedian.experiments.attacks.malformed import MALFORMED, malform
from fl_geomedian.experiments.attacks.registry import find_attack
from fl_geomedian.experiments.attacks.scene import Attack, Scene
from fl_geomedian.experiments.attacks.unequal import FALSE_SIZE, with_false_size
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
        The name of an attack, or a function from a `Scene` to the malicious update.
    byzantine
        The ids of the Byzantine nodes, or their number. A number selects the lowest ids.
    strength
        The strength to use in place of the attack's default.
    defence
        The strategy in use. The searched attacks try their updates on copies of it.
    seed
        The seed for attacks that draw random numbers.
    first_round
        The round in which the attack begins. Until then, the Byzantine nodes are honest.

    Examples
    --------
    ::

        attacked = AttackGrid(grid, "alie-search", byzantine=4, defence=strategy)
        result = strategy.start(attacked, initial_arrays, num_rounds=10)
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
        self._reports_false_size = attack == FALSE_SIZE
        if not isinstance(byzantine, Collection):
            read_count(byzantine, "byzantine")
        self._byzantine = byzantine
        self._defence = defence
        self._rng = np.random.default_rng(seed)
        self._memory: dict[Any, Any] = {}
        self._last_model: Floats | None = None
        self._rounds = 0
        self._first_round = read_count(first_round, "first_round", 1)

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
        if not isinstance(self._byzantine, Collection):  # The nodes have connected by now.
            self._byzantine = sorted(self.get_node_ids())[: self._byzantine]
        trained = {r.metadata.src_node_id: r for r in replies if r.has_content()}
        contents = {node: trained[node].content for node in sorted(trained)}
        attackers = [node for node in contents if node in self._byzantine]
        if attackers:
            with np.errstate(all="ignore"):
                requests = {message.metadata.dst_node_id: message for message in sent}
                for node, content in self._forge(requests, contents, attackers).items():
                    trained[node].content = content
        return replies

    def _forge(
        self, requests: Mapping[int, Message], contents: dict[int, RecordDict], attackers: list[int]
    ) -> dict[int, RecordDict]:
        """Return the content that each attacker sends in place of its honest reply."""
        if self._attack is None:
            return {node: malform(contents[node], self._rng) for node in attackers}
        if self._reports_false_size:
            contents = contents | {node: with_false_size(contents[node]) for node in attackers}
        sent = requests[attackers[0]]
        honest = [node for node in contents if node not in attackers]
        models = {node: model_of(arrays_of(content)) for node, content in contents.items()}
        flat = Flattener(model_of(arrays_of(sent.content)), models[attackers[0]])
        updates = flat.updates([models[node] for node in honest or attackers])
        if not np.isfinite(updates).all():  # Training has already diverged.
            return {}

        def malicious_contents(forged: Floats) -> dict[int, RecordDict]:
            rows = np.broadcast_to(forged, (len(attackers), updates.shape[1]))
            if forged.ndim < 2:  # All attackers send the same update, so it is encoded only once.
                rows = rows[:1]
            records = itertools.cycle([to_record(flat.model(row)) for row in rows])
            return {
                node: with_arrays(contents[node], copy_record(next(records))) for node in attackers
            }

        copies: dict[int, Message] = {}

        def simulate_defence(forged: Floats) -> Floats:
            for node, content in (contents | malicious_contents(forged)).items():
                # Some strategies empty the records that they read, so they get copies. A copy that
                # is still intact is reused in the next trial.
                if node not in copies or not _same_arrays(copies[node].content, content):
                    copied = with_arrays(content, copy_record(arrays_of(content)))
                    copies[node] = Message(copied, reply_to=requests[node])
            replies = list(copies.values())
            with quiet_flower():
                arrays, _ = self._copy_of_defence(requests).aggregate_train(round_of(sent), replies)
            return np.asarray(flat.updates([model_of(arrays or arrays_of(sent.content))])[0])

        last_step = None
        if self._last_model is not None and self._last_model.shape == flat.global_vector.shape:
            last_step = flat.global_vector - self._last_model
        self._last_model = flat.global_vector
        scene = Scene(
            updates,
            len(attackers),
            self._rng,
            simulate_defence if self._defence else None,
            own=flat.updates([models[node] for node in attackers]),
            nodes=attackers,
            round=self._rounds,
            model=flat.global_vector,
            last_step=last_step,
            memory=self._memory,
            honest_nodes=honest or attackers,
            shapes=[models[attackers[0]][key].shape for key in flat.keys],
            sizes={node: size_of(content) for node, content in contents.items()},
        )
        return malicious_contents(np.asarray(self._attack(scene)))

    def _copy_of_defence(self, requests: Mapping[int, Message]) -> Any:
        """Return a deep copy of the strategy.

        The copy shares messages and reports with the original, because they never change and are
        slow to copy.
        """
        shared = [*requests.values(), *getattr(self._defence, "reports", {}).values()]
        return copy.deepcopy(self._defence, {id(item): item for item in shared})


def _same_arrays(one: RecordDict, other: RecordDict) -> bool:
    first, second = ([id(array) for array in arrays_of(c).values()] for c in (one, other))
    return first == second
