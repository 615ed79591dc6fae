"""The spectral filter: a mean of the points that pass its tests, kept near their median.

A point loses weight if it lies far from the median, if it moves with a group that is much more
alike than other groups are, or if it keeps opposing the others or steering the model. A point that
passes keeps its whole weight, so with no suspects the result is the mean.
"""

from dataclasses import dataclass

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Mask
from fl_geomedian.defences.groups import leading_groups
from fl_geomedian.defences.memory import History
from fl_geomedian.updates.weights import majority_radius, shares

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
_DECAY = 0.9  # of the running means, each round. Higher is steadier, and slower to notice a change
# Of suspicions that fade once a node is left out, though it has not changed. Higher keeps attackers
# out for longer, and honest nodes too.
_ALARM_DECAY = 0.92
_LEAST_DENSITY = 0.125  # for each member: where data are alike, no honest group sets the scale
_LEAST_DEVIATION = 0.03, 0.1  # of alignments, likewise: in the long run, and in one round
_AT_THE_MEDIAN = 0.05  # spreads, within which a direction is mostly rounding
_TWINS = 0.5  # of the usual distance between points
APART_FROM_EQUALS = "differs where most are equal"  # the reason where no spread gives a scale


@dataclass(frozen=True)
class Verdict:
    """The result as coefficients of the points, and what each test left of each point's weight."""

    coefficients: Floats
    tests: dict[str, Floats]  # by the reason that a test gives
    history: History

    @property
    def kept(self) -> Floats:
        """From 0 to 1."""
        return np.asarray(np.prod([np.ones(len(self.coefficients)), *self.tests.values()], axis=0))

    def reason(self, point: int) -> str:
        """Why a point lost weight, the weightiest cause first."""
        causes = sorted(self.tests, key=lambda cause: self.tests[cause][point])
        return " and ".join(cause for cause in causes if self.tests[cause][point] < 1)


def spectral_filter(
    rows: Floats, weights: Floats, median: Floats, hostile: int, past: History
) -> Verdict:
    """Filter points with positive weights, of which up to `hostile`, under half, may be hostile.

    `rows` are their coordinates followed by the origin's and, if the run has a past, by those of an
    average of earlier origins. `median` is their median as coefficients. The result lies within
    one spread of it.
    """
    n = len(weights)
    centred, landmarks = np.split(rows - median @ rows[:n], [n])
    distances = np.linalg.norm(centred, axis=1)
    spread = majority_radius(distances, weights)
    if not spread > 0:  # most of the weight lies on the median
        return Verdict(median, {APART_FROM_EQUALS: 1.0 * (distances == 0)}, past)
    distances, scale = distances / spread, 1 / np.maximum(distances, _AT_THE_MEDIAN * spread)
    directions = centred * scale[:, None]
    past, together = _judge_groups(_likeness(directions @ directions.T, distances), hostile, past)
    trusted = weights * together * (1 - past.opposition) / np.maximum(distances, 1)
    steps, progress = (centred - landmarks[0]) / spread, (landmarks[0] - landmarks[-1]) / spread
    past = _judge_alignment(steps, trusted, progress, hostile, past)
    near, farthest = _CLIPPED / np.maximum(distances, _CLIPPED), _highest(distances, hostile)
    near[farthest] *= 1 - _ramp(distances[farthest], _FAR)
    tests = {
        "lies far from the median": near,
        "moves with a group": together,
        "opposes the others": 1 - past.opposition,
        "steers the model": 1 - past.steering.clip(max=1),
    }
    kept = weights * Verdict(median, tests, past).kept
    if not kept.any():
        return Verdict(median, tests, past)
    mean = shares(kept)
    reach = float(np.linalg.norm(mean @ centred)) / spread
    return Verdict(median + (mean - median) / max(reach, 1), tests, past)


def _ramp(values: Floats | float, ends: tuple[float, float] | Floats, top: float = 1) -> Floats:
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, top))


def _highest(values: Floats, count: int) -> Mask:
    marks = np.zeros(len(values), bool)
    marks[np.argsort(-values, kind="stable")[:count]] = True
    return marks


def _faded(alarm: Floats) -> Floats:
    return np.where(alarm < 0.1, 0, _ALARM_DECAY * alarm)


def _likeness(cosines: Floats, distances: Floats) -> Array:
    """Cosines about the median or, for near twins, their closeness: those may lie on the median."""
    n, lengths = len(distances), np.clip(distances, _AT_THE_MEDIAN, 1e100)
    gaps = cosines * (-2 * lengths) * lengths[:, None]
    squares = np.diag(gaps) / -2
    gaps += squares
    gaps += squares[:, None]
    gaps = np.sqrt(gaps.clip(0, 1e30, out=gaps), dtype=np.float32)
    rank = min(n // 2 + 1, n - 1)  # beyond any minority
    usual = max(float(np.median(np.partition(gaps, rank)[:, rank])), _AT_THE_MEDIAN)
    likeness, twins = cosines.astype(np.float32), gaps < _TWINS * usual
    likeness[twins] = np.maximum(likeness[twins], 1 - gaps[twins] / usual)
    return likeness


def _judge_groups(likeness: Array, hostile: int, past: History) -> tuple[History, Floats]:
    """Remember this round's likeness. Give each point the share of its weight that it keeps."""
    n, rounds = len(likeness), _DECAY * past.rounds_together + 1
    remembered = past.likeness + (likeness - past.likeness) / rounds
    lost, alarm = np.zeros(n), _faded(past.alarm)
    if hostile > 1:
        groups, usual = leading_groups(remembered, hostile, min(2 * hostile, (n - 1) // 2))
        usual = max(usual, _LEAST_DENSITY * min(hostile, n / 5))
        for members, density in groups:
            known = _ramp(rounds[np.ix_(members, members)].mean(), _TRIAL)
            ends = (1 - known) * np.array(_ALIKE_AT_FIRST) + known * np.array(_ALIKE_LATER)
            lost[members] = _ramp(density / usual, ends)
        groups, today = leading_groups(likeness, hostile, hostile)
        for members, density in groups:
            sudden = _ramp(density / max(usual, today), _ALIKE_SUDDENLY, top=2)
            alarm[members] = np.maximum(alarm[members], sudden)
    past = past._replace(likeness=remembered, rounds_together=rounds, alarm=alarm)
    return past, 1 - np.maximum(lost, alarm).clip(max=1)


def _judge_alignment(
    steps: Floats, trusted: Floats, progress: Floats, hostile: int, past: History
) -> History:
    """Judge steps by their cosines with the other trusted ones' mean, and with recent progress.

    Honest steps hardly lean either way along the progress, which they have made together. A node
    that leans against it undoes it, and one that leans with it has made too much of it alone.
    """
    parts, rounds = steps * trusted[:, None], _DECAY * past.rounds + 1
    alignment, support = _tracked(steps, parts.sum(axis=0) - parts, past.alignment, rounds)
    trend, lead = _tracked(steps, progress, past.trend, rounds)
    opposition = np.maximum(_ramp(-support, _OPPOSED), _ramp(-lead, _OFF_TREND))
    steering = np.maximum(_faded(past.steering), _ramp(lead, _OFF_TREND, top=2))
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
