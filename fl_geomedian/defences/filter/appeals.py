"""Let the server's own data restore the suspects that make the model better."""

import math
from collections.abc import Callable

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.defences.filter.history import History
from fl_geomedian.defences.filter.view import View

Loss = Callable[[Floats], float]  # of a combination of the rows
MOST_CALLS = 16  # of the loss in a round: one, and one for each party
_ALIKE = 0.2  # the mean likeness at which suspects are heard as one party
_DECAY = 0.7  # of the running mean of gains
# A party must lower the loss by this share of it, times a power of its share of the weight: 1% for
# one client in twenty. With a third of that, backdoors won their appeals.
_MARGIN, _POWER = 0.08, 0.7
_SLIGHT = 0.9  # of its weight: a point that keeps more is no suspect


def hear_appeals(
    view: View, whole: Floats, trust: Floats, past: History, loss: Loss
) -> tuple[History, Floats]:
    """Give each point the share `trust` of its weight in `whole`, or on appeal all of it.

    Suspects that are alike win or lose together, since one member would be enough to plant their
    backdoor. Each party is judged against a mean that holds the parties which have been winning.
    """
    trust = np.where(trust < _SLIGHT, trust, 1)
    parties = _parties(np.flatnonzero((trust < 1) & (whole > 0)), past.likeness)
    if not parties:
        return past, trust
    merit, granted, standing = past.merit.copy(), trust.copy(), trust.copy()

    def deserves(party: Indices) -> bool:
        return bool(merit[party].mean() > _MARGIN * view.weights[party].sum() ** _POWER)

    def loss_of(shares: Floats) -> float:
        return loss(view.mean(whole * shares)) if (whole * shares).any() else math.nan

    for party in filter(deserves, parties):
        standing[party] = 1
    usual = loss_of(standing)
    for party in parties:
        changed, is_in = standing.copy(), deserves(party)
        changed[party] = trust[party] if is_in else 1
        other = loss_of(changed)
        gain = _gain(*((other, usual) if is_in else (usual, other))) / (1 - trust[party].mean())
        merit[party] = _DECAY * merit[party] + (1 - _DECAY) * np.clip(gain, -1, 1)
        if gain > 0 and deserves(party):
            granted[party] = 1
    return past._replace(merit=merit), granted


def _gain(without: float, including: float) -> float:
    """The share by which a party lowers the loss. A loss that is not finite is the worst."""
    if not (math.isfinite(without) and math.isfinite(including)):
        return 1.0 if math.isfinite(including) else -1.0
    return (without / 2 - including / 2) / (max(abs(without), abs(including)) / 2 or 1)


def _parties(suspects: Indices, likeness: Array) -> list[Indices]:
    """Clusters by average likeness, merged further if there would be too many."""
    from scipy.cluster.hierarchy import linkage  # slow to import, and seldom needed

    parties = dict(enumerate(suspects[:, None]))
    if len(suspects) > 1:
        unlike = 1 - likeness[np.ix_(suspects, suspects)][np.triu_indices(len(suspects), 1)]
        merges = linkage(np.nan_to_num(unlike, nan=1).clip(0, 2), "average")
        for name, (one, other, distance, _) in enumerate(merges, len(suspects)):
            if distance > 1 - _ALIKE and len(parties) < MOST_CALLS:
                break
            parties[name] = np.append(parties.pop(int(one)), parties.pop(int(other)))
    return list(parties.values())
