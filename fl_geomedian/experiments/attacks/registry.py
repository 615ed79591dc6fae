"""The attacks on update vectors, by name."""

import inspect
import math
from collections.abc import Callable
from functools import partial

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.attacks import classic, evasive, stateful, stealth, unequal
from fl_geomedian.experiments.attacks.classic import alie, ipm
from fl_geomedian.experiments.attacks.forms import camouflaged, jittered, searched
from fl_geomedian.experiments.attacks.scene import Attack
from fl_geomedian.experiments.plugins import find

_tracking = partial(searched, rescan=10)  # This needs a third of the trials of a full search.
_either_sign = partial(_tracking, signs=(1, -1))

ATTACKS: dict[str, Attack] = {
    "sign-flip": classic.sign_flip,
    "ipm": ipm,
    "ipm-search": partial(searched, ipm),
    "ipm-jitter": partial(jittered, ipm, strength=0.5),
    "ipm-jitter-search": partial(_tracking, partial(jittered, ipm)),
    "ipm-camouflage": partial(camouflaged, ipm, strength=1.0),
    "ipm-camouflage-search": partial(_tracking, partial(camouflaged, ipm)),
    "alie": alie,
    "alie-search": partial(_either_sign, alie),
    "alie-jitter": partial(jittered, alie, strength=-0.5),
    "alie-jitter-search": partial(_either_sign, partial(jittered, alie)),
    "alie-camouflage": partial(camouflaged, alie, strength=-0.75),
    "alie-camouflage-search": partial(_either_sign, partial(camouflaged, alie)),
    "mimic": classic.mimic,
    "min-max": classic.min_max,
    "min-sum": classic.min_sum,
    "echo": classic.echo,
    "idle": classic.echo,
    "rop": stateful.rop,
    "poisonedfl": stateful.poisoned_fl,
    "sleeper": stateful.sleeper,
    "evasive-undo": partial(evasive.evasive, evasive.undo, 1.8, 0.7),
    "evasive-decay": partial(evasive.evasive, evasive.decay, 1.3, 0.5),
    "evasive-drift": partial(evasive.evasive, evasive.drift, 1.4, 0.0),
    "stealth-undo": partial(stealth.stealthy, evasive.undo),
    "stealth-decay": partial(stealth.stealthy, evasive.decay),
    "stealth-cancel": partial(stealth.stealthy, stealth.cancel),
    "shards": stealth.shards,
    "scatter": stealth.scatter,
    "mirror": unequal.mirror,
    unequal.FALSE_SIZE: unequal.false_size,
    "allowance": partial(unequal.allowance, math.inf),
    "allowance-capped": partial(unequal.allowance, 2.0),  # This is the default `weight_cap`.
    "gaussian": classic.gaussian,
    "nan": classic.nan,
    "huge": classic.huge,
}
# These attacks work for a client that knows only its own update in the current round.
SINGLE_CLIENT_ATTACKS = ("sign-flip", "ipm", "echo", "idle", "gaussian", "nan", "huge")
# Raise an attack's version when its definition changes. A sweep then ignores older results.
_VERSIONS = {"alie-search": 2, "mimic": 2, "allowance": 2}


def attack_version(name: str) -> int:
    """Return the version of an attack's current definition."""
    return _VERSIONS.get(name, 1)


def find_attack(attack: str | Attack, strength: float | None = None) -> Attack:
    """Look up an attack by name or "module:name", and set its strength if it has one."""
    function: Callable[..., Floats] = (
        attack if callable(attack) else find(attack, ATTACKS, "attack")
    )
    if strength is None or "strength" not in inspect.signature(function).parameters:
        return function
    return partial(function, strength=strength)
