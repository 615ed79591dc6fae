"""Measure each site's effect on the validation loss, and compare the sites with each other.

An effect is the loss of the result with a site, less the loss without it. Only ratios of effects
are used, so no shift or scale of the loss changes a decision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fl_geomedian.checks.types import Floats, Indices, Mask
from fl_geomedian.defences.filter import constants
from fl_geomedian.defences.filter.view import ramp
from fl_geomedian.defences.memory import Records

FIELDS = {"effect": 1, "excess_effect": 1, "measurements": 1, "rounds_unmeasured": 1}


@dataclass(frozen=True)
class Evidence:
    """Running means of each site's effect, and of its excess over the round's median effect."""

    memory: Records

    @property
    def effect(self) -> Floats:
        """This is negative for a site that lowers the loss."""
        return self.memory["effect"]

    @property
    def excess(self) -> Floats:
        """This is positive for a site that is worse than most."""
        return self.memory["excess_effect"]

    @property
    def useful(self) -> Floats:
        """From zero to one, how clearly each site lowers the loss."""
        return ramp(self.effect, constants.USEFUL)

    @property
    def harmful(self) -> Floats:
        """From zero to one, how clearly each site is worse than most and also raises the loss."""
        return ramp(np.minimum(self.excess, self.effect + 0.5), constants.HARMFUL)

    def applied_to(self, kept: Floats) -> Floats:
        """Restore the weight of the useful sites, and take that of the harmful ones."""
        return np.asarray((kept + (1 - kept) * self.useful) * (1 - self.harmful))


def choose_groups(clusters: list[Indices], doubted: Mask, evidence: Evidence) -> list[Indices]:
    """The sites to measure: doubted clusters as a whole, then doubted sites, then others in turn.

    A cluster is judged as a whole, because one member would be enough to plant its backdoor.
    """
    alone = np.setdiff1d(np.arange(len(doubted)), np.concatenate([[], *clusters])).astype(int)
    waiting = evidence.memory["rounds_unmeasured"][alone]
    # A doubted site's turn comes sooner, but no number of them can keep another from its own.
    urgency = (waiting + 1) * np.where(doubted[alone], 10, 1)
    in_turn = alone[np.argsort(-urgency, kind="stable")]
    return [*clusters, *in_turn[:, None]][: constants.MAX_LOSS_CALLS - 1]


def measure(
    groups: list[Indices], kept: Floats, valid: Floats, loss_of: Callable[[Floats], float]
) -> Floats:
    """Each group's effect, from one call of the loss with the group switched in or out.

    `kept` is each site's present fraction of its weight, and `valid` is the most that it can have.
    """
    present, effects = loss_of(kept), []
    for members in groups:
        fraction = kept[members].sum() / (valid[members].sum() or 1)
        switched = kept.copy()
        if fraction > 0.5:
            switched[members] = 0
            effects.append(_difference(present, loss_of(switched)) / fraction)
        else:
            switched[members] = valid[members]
            effects.append(_difference(loss_of(switched), present) / (1 - fraction))
    return np.array(effects)


def remember(
    evidence: Evidence, groups: list[Indices], effects: Floats, weights: Floats
) -> Evidence:
    """Add one round's effects to the running means."""
    per_weight = effects / [weights[members].sum() for members in groups]
    finite = per_weight[np.isfinite(per_weight)]
    usual, unit = (np.median(finite), np.median(abs(finite))) if finite.size else (0.0, 0.0)
    bounds = -constants.MAX_EFFECT, constants.MAX_EFFECT
    today = {
        "effect": np.nan_to_num(per_weight / unit).clip(*bounds),
        "excess_effect": np.nan_to_num((per_weight - usual) / unit).clip(*bounds),
    }
    memory = {name: evidence.memory[name].copy() for name in FIELDS}
    memory["rounds_unmeasured"] += 1
    for place, members in enumerate(groups):
        count = constants.EFFECT_DECAY * memory["measurements"][members] + 1
        for name, values in today.items():
            memory[name][members] += (values[place] - memory[name][members]) / count
        memory["measurements"][members], memory["rounds_unmeasured"][members] = count, 0
    return Evidence(memory)


def _difference(including: float, without: float) -> float:
    """A loss that is not finite is worse than any other."""
    if math.isfinite(including) and math.isfinite(without):
        return including - without
    return -math.inf if math.isfinite(including) else math.inf if math.isfinite(without) else 0.0
