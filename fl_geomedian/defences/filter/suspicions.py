"""Tests that single out the points most like attackers, given how many may be hostile.

A point loses weight if it lies far from the median, if it moves with a group that is much more
alike than other groups are, or if it keeps opposing the others or steering the model. Honest
clients with unusual data fail these tests too.
"""

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Mask
from fl_geomedian.defences.filter.groups import leading_groups
from fl_geomedian.defences.filter.history import History
from fl_geomedian.defences.filter.limits import FAR, OPPOSES, STEERS
from fl_geomedian.defences.filter.view import DECAY, NEGLIGIBLE, Tests, View, ramp

# In each pair, a point starts to lose weight at the first value and has none at the second. Lower
# values leave attackers less room, and cost more honest clients their weight.
_FAR = 2.0, 4.0  # spreads from the median
_OPPOSED = 1.5, 2.5  # robust deviations below the usual alignment with the others' mean
_OFF_TREND = 2.0, 3.0  # the same, below or above, for alignment with the model's recent progress
# A group's density over the usual one. A backdoor is learnt within a few rounds, and an honest
# group is soon made up for, so new groups are judged strictly. Later, an honest group that was left
# out would grow more alike for that very reason, and never return.
_ALIKE_AT_FIRST, _ALIKE_LATER = (1.5, 1.9), (2.3, 2.7)
_ALIKE_SUDDENLY = 2.4, 2.7  # in one round, whatever the group's past
_TRIAL = 4.7, 8.1  # rounds together, as they are counted, in the 6th round and in the 16th

_CLIPPED = 1.25  # spreads: no point pulls harder than one this far out
# Of suspicions that fade once a node is left out, though it has not changed. Higher keeps attackers
# out for longer, and honest nodes too.
_ALARM_DECAY = 0.92
_LEAST_DENSITY = 0.125  # for each member: where data are alike, no honest group sets the scale
_LEAST_DEVIATION = 0.03, 0.1  # of alignments, likewise: in the long run, and in one round
_TWINS = 0.5  # of the usual distance between points


def suspect(view: View, hostile: int, past: History) -> tuple[History, Tests]:
    """Up to `hostile` points fail each test, or twice as many that for groups."""
    likeness = _likeness(view)
    likeness[view.trusted] = likeness[:, view.trusted] = 0  # so that no place goes to one of them
    past, together = _judge_groups(likeness, hostile, past)
    votes = view.weights * together * (1 - past.opposition) / np.maximum(view.distances, 1)
    past = _judge_alignment(view, votes, hostile, past)
    near = _CLIPPED / np.maximum(view.distances, _CLIPPED)
    farthest = _highest(view.distances * ~view.trusted, hostile)
    near[farthest] *= 1 - ramp(view.distances[farthest], _FAR)
    return past, {
        FAR: near,
        "moves with a group": together,
        OPPOSES: 1 - past.opposition,
        STEERS: 1 - past.steering.clip(max=1),
    }


def _highest(values: Floats, count: int) -> Mask:
    marks = np.zeros(len(values), bool)
    marks[np.argsort(-values, kind="stable")[:count]] = True
    return marks


def _faded(alarm: Floats) -> Floats:
    return np.where(alarm < 0.1, 0, _ALARM_DECAY * alarm)


def _likeness(view: View) -> Array:
    """Cosines about the median or, for near twins, their closeness: those may lie on the median."""
    n, gaps = view.n, view.gaps
    rank = min(n // 2 + 1, n - 1)  # beyond any minority
    usual = max(float(np.median(np.partition(gaps, rank)[:, rank])), NEGLIGIBLE)
    likeness, twins = view.cosines.astype(np.float32), gaps < _TWINS * usual
    likeness[twins] = np.maximum(likeness[twins], 1 - gaps[twins] / usual)
    return likeness


def _judge_groups(likeness: Array, hostile: int, past: History) -> tuple[History, Floats]:
    """Remember this round's likeness. Give each point the share of its weight that it keeps."""
    n, rounds = len(likeness), DECAY * past.rounds_together + 1
    remembered = past.likeness + (likeness - past.likeness) / rounds
    lost, alarm = np.zeros(n), _faded(past.alarm)
    if hostile > 1:
        groups, usual = leading_groups(remembered, hostile, min(2 * hostile, (n - 1) // 2))
        usual = max(usual, _LEAST_DENSITY * min(hostile, n / 5))
        for members, density in groups:
            known = ramp(rounds[np.ix_(members, members)].mean(), _TRIAL)
            ends = (1 - known) * np.array(_ALIKE_AT_FIRST) + known * np.array(_ALIKE_LATER)
            lost[members] = ramp(density / usual, ends)
        groups, today = leading_groups(likeness, hostile, hostile)
        for members, density in groups:
            sudden = ramp(density / max(usual, today), _ALIKE_SUDDENLY, top=2)
            alarm[members] = np.maximum(alarm[members], sudden)
    past = past._replace(likeness=remembered, rounds_together=rounds, alarm=alarm)
    return past, 1 - np.maximum(lost, alarm).clip(max=1)


def _judge_alignment(view: View, votes: Floats, hostile: int, past: History) -> History:
    """Judge steps by their cosines with the mean of the others' `votes`, and with recent progress.

    Honest steps hardly lean either way along the progress, which they have made together. A node
    that leans against it undoes it, and one that leans with it has made too much of it alone.
    """
    steps, progress = view.steps, view.progress
    parts, rounds = steps * votes[:, None], DECAY * past.rounds + 1
    alignment, support = _tracked(steps, parts.sum(axis=0) - parts, past.alignment, rounds)
    trend, lead = _tracked(steps, progress, past.trend, rounds)
    opposition = np.maximum(ramp(-support, _OPPOSED), ramp(-lead, _OFF_TREND))
    steering = np.maximum(_faded(past.steering), ramp(lead, _OFF_TREND, top=2))
    opposition[view.trusted] = steering[view.trusted] = 0
    return past._replace(
        alignment=alignment,
        trend=trend,
        rounds=rounds,
        opposition=opposition * _highest(opposition, hostile),
        steering=steering * _highest(steering, hostile),
    )


def _tracked(steps: Floats, along: Floats, mean: Floats, rounds: Floats) -> tuple[Floats, Floats]:
    """The new running mean of some cosines, and the same in robust deviations from the usual."""
    lengths = np.linalg.norm(steps, axis=1) * np.linalg.norm(along, axis=-1)
    cosines = np.nan_to_num((steps * along).sum(axis=1) / lengths).clip(-1, 1)
    # Less the round's usual value, since all fall as training settles.
    mean = mean + (cosines - np.median(cosines) - mean) / rounds
    offsets = mean - np.median(mean)
    least = np.maximum(_LEAST_DEVIATION[0], _LEAST_DEVIATION[1] / np.sqrt(rounds))
    return mean, offsets / np.maximum(1.4826 * np.median(abs(offsets)), least)
