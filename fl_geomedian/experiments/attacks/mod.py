"""Attack from within a ClientApp, knowing only the client's own update."""

from collections.abc import Callable

import numpy as np
from flwr.app import Context, Message

from fl_geomedian.experiments.attacks.flat import Flattener, arrays_of, round_of, with_arrays
from fl_geomedian.experiments.attacks.malformed import MALFORMED, malform
from fl_geomedian.experiments.attacks.vectors import Attack, Scene, find_attack
from fl_geomedian.experiments.grids import copy_record

Call = Callable[[Message, Context], Message]
_NEED_OTHERS = ("alie", "alie-search", "ipm-search", "mimic", "min-max", "min-sum")


def attack_mod(
    attack: str | Attack,
    *,
    byzantine: int | None = None,
    strength: float | None = None,
    seed: int = 0,
) -> Callable[[Message, Context, Call], Message]:
    """A mod for `ClientApp(mods=[...])`. The client's own update stands in for the honest ones.

    With `byzantine`, only nodes whose `partition-id` is below it attack.
    """
    if attack in _NEED_OTHERS:
        raise ValueError(f"{attack} needs the honest updates, which only AttackGrid sees")
    strike = None if attack == MALFORMED else find_attack(attack, strength)

    def mod(message: Message, context: Context, call_next: Call) -> Message:
        honest = byzantine is not None and int(context.node_config["partition-id"]) >= byzantine
        if honest or not message.metadata.message_type.startswith("train"):
            return call_next(message, context)
        sent = copy_record(arrays_of(message.content))  # training may empty the record
        rng = np.random.default_rng([seed, context.node_id, round_of(message)])
        reply = call_next(message, context)
        if reply.has_error():
            return reply
        if strike is None:
            reply.content = malform(reply.content, rng)
        else:
            flat = Flattener(sent, arrays_of(reply.content))
            forged = strike(Scene(flat.update(arrays_of(reply.content))[None], 1, rng))
            reply.content = with_arrays(reply.content, flat.record(forged.ravel()))
        return reply

    return mod
