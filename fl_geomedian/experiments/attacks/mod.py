"""Attack from within a ClientApp, knowing only the client's own update."""

from collections.abc import Callable

import numpy as np
from flwr.app import Context, Message

from fl_geomedian.experiments.attacks.flat import (
    Flattener,
    arrays_of,
    model_of,
    round_of,
    with_arrays,
)
from fl_geomedian.experiments.attacks.malformed import MALFORMED, malform
from fl_geomedian.experiments.attacks.registry import ATTACKS, SOLITARY, find_attack
from fl_geomedian.experiments.attacks.scene import Attack, Scene
from fl_geomedian.experiments.grids import copy_record
from fl_geomedian.flower.messages.records import to_record

Call = Callable[[Message, Context], Message]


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
    if attack in ATTACKS and attack not in SOLITARY:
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
            trained = model_of(arrays_of(reply.content))
            flat = Flattener(model_of(sent), trained)
            own = flat.updates([trained])
            forged = strike(Scene(own, 1, rng, own=own, round=round_of(message), model=flat.origin))
            reply.content = with_arrays(reply.content, to_record(flat.model(forged.ravel())))
        return reply

    return mod
