"""Attack from within a ClientApp, which knows only its own update."""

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
from fl_geomedian.experiments.attacks.registry import ATTACKS, SINGLE_CLIENT_ATTACKS, find_attack
from fl_geomedian.experiments.attacks.scene import Attack, Scene
from fl_geomedian.experiments.grids import copy_record
from fl_geomedian.flower.messages.records import to_record

ClientAppCall = Callable[[Message, Context], Message]


def attack_mod(
    attack: str | Attack,
    *,
    byzantine: int | None = None,
    strength: float | None = None,
    seed: int = 0,
) -> Callable[[Message, Context, ClientAppCall], Message]:
    """Make a mod that turns a ClientApp into an attacker.

    The mod cannot see other clients, so the client's own update stands in for the honest updates.

    Parameters
    ----------
    attack
        The name of an attack, or a function from a `Scene` to the malicious update.
    byzantine
        If given, only nodes whose `partition-id` is below this number attack.
    strength
        The strength to use in place of the attack's default.
    seed
        The seed for attacks that draw random numbers.

    Returns
    -------
    callable
        A mod for `ClientApp(mods=[...])`.

    Examples
    --------
    ::

        app = ClientApp(mods=[attack_mod("sign-flip", byzantine=4)])
    """
    if attack in ATTACKS and attack not in SINGLE_CLIENT_ATTACKS:
        raise ValueError(f"{attack} needs the honest updates, which only AttackGrid sees")
    forge = None if attack == MALFORMED else find_attack(attack, strength)

    def mod(message: Message, context: Context, call_next: ClientAppCall) -> Message:
        honest = byzantine is not None and int(context.node_config["partition-id"]) >= byzantine
        if honest or not message.metadata.message_type.startswith("train"):
            return call_next(message, context)
        sent = copy_record(arrays_of(message.content))  # Training may empty the record.
        rng = np.random.default_rng([seed, context.node_id, round_of(message)])
        reply = call_next(message, context)
        if reply.has_error():
            return reply
        if forge is None:
            reply.content = malform(reply.content, rng)
        else:
            trained = model_of(arrays_of(reply.content))
            flat = Flattener(model_of(sent), trained)
            update = flat.updates([trained])
            forged = forge(
                Scene(update, 1, rng, own=update, round=round_of(message), model=flat.global_vector)
            )
            reply.content = with_arrays(reply.content, to_record(flat.model(forged.ravel())))
        return reply

    return mod
