"""The filter for a known number f of Byzantine clients, which singles out the f likeliest.

An update loses weight if it lies far from the median, if it moves with a cluster that is much
denser than other clusters are, or if it keeps opposing the others or steering the model. Honest
clients with unusual data fail these tests too. A release fixed these numbers, so they stay.
"""

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Mask
from fl_geomedian.defences.filter import constants
from fl_geomedian.defences.filter.clusters import leading_clusters
from fl_geomedian.defences.filter.view import (
    NEGLIGIBLE,
    Tests,
    View,
    cosines,
    product,
    ramp,
    reason_of,
)
from fl_geomedian.defences.geometry import APART_FROM_EQUALS, Decision, Finding, Geometry
from fl_geomedian.defences.memory import Records
from fl_geomedian.model.weights import majority_radius

# Each pair is a ramp: an update starts to lose weight at the first value, and has none at the
# second. Lower values leave attackers less room, and cost more honest clients their weight.
_FAR = 2.0, 4.0  # These are spreads from the median.
_OPPOSED = 1.5, 2.5  # These are robust deviations below the usual cosine with the others' mean.
_OFF_TREND = 2.0, 3.0  # These are the same, below or above, for the model's recent progress.
# These are a cluster's density over the usual one. A backdoor is learnt within a few rounds, and an
# honest cluster is soon made up for, so new clusters are judged strictly. Later, an honest cluster
# that was left out would grow denser for that very reason, and never return.
_DENSE_AT_FIRST, _DENSE_LATER = (1.5, 1.9), (2.3, 2.7)
_DENSE_SUDDENLY = 2.4, 2.7  # This applies to one round, whatever the cluster's past.
_PROBATION = 4.7, 8.1  # These are the decayed counts of rounds together in rounds 6 and 16.

_CLIP = 1.25  # No update pulls harder than one this many spreads out.
_DECAY = 0.9  # Running means decay by this in each round.
# Suspicions fade by this once a node is left out, though it has not changed. A higher value keeps
# attackers out for longer, and honest nodes too.
_ALARM_DECAY = 0.92
_LEAST_DENSITY = 0.125  # This is for each member. On IID data, no honest cluster sets the scale.
_LEAST_DEVIATION = 0.03, 0.1  # These are the like for cosines: in the long run, and in one round.
_TWINS = 0.5  # Two updates are twins within this fraction of the usual distance between updates.
_SUSPECT_BELOW = 0.5  # A client that keeps less of its weight than this is named in the log.


def filtered_with_count(geometry: Geometry, f: int) -> Decision:
    """The mean of what passes, within one spread of the median. `f` is under half."""
    n, median = len(geometry.weights), geometry.median
    rows = geometry.rows - median @ geometry.updates
    distances = np.linalg.norm(rows[:n], axis=1)
    spread = majority_radius(distances, geometry.weights)
    if not spread > 0:  # Most of the weight lies on the median.
        return Decision(median, _findings({APART_FROM_EQUALS: 1.0 * (distances == 0)}))
    view, memory = View(np.nan_to_num(rows / spread), n), dict(geometry.memory)
    tests = _apply_tests(view, geometry.weights, geometry.trusted, f, memory)
    kept = geometry.weights * product(tests)
    if not kept.any():
        return Decision(median, _findings(tests), memory)
    offset = kept / kept.sum() - median
    reach = float(np.linalg.norm(offset @ view.rows[:n]))
    return Decision(median + offset / max(reach, 1), _findings(tests), memory)


def _findings(tests: Tests) -> dict[int, Finding]:
    return {
        index: Finding(kept, reason_of(tests, index), kept < _SUSPECT_BELOW)
        for index, kept in enumerate(product(tests).tolist())
        if kept < 1
    }


def _apply_tests(view: View, weights: Floats, trusted: Mask, f: int, memory: Records) -> Tests:
    """Up to f updates fail each test, or 2f that for clusters. This updates `memory`."""
    similarity = _similarity(view)
    similarity[trusted] = similarity[:, trusted] = 0  # No place in a cluster goes to one of them.
    outside_clusters = _judge_clusters(similarity, f, memory)
    votes = weights * outside_clusters * (1 - memory["opposition"]) / np.maximum(view.distances, 1)
    _judge_alignment(view, votes, trusted, f, memory)
    near = _CLIP / np.maximum(view.distances, _CLIP)
    farthest = _highest(view.distances * ~trusted, f)
    near[farthest] *= 1 - ramp(view.distances[farthest], _FAR)
    if_trusted = constants.CLIP_IF_TRUSTED / np.maximum(view.distances, constants.CLIP_IF_TRUSTED)
    return {
        "lies far from the median": np.where(trusted, if_trusted, near),
        "moves with a group": np.where(trusted, 1, outside_clusters),
        "opposes the others": 1 - memory["opposition"],
        "steers the model": 1 - memory["steering"].clip(max=1),
    }


def _highest(values: Floats, count: int) -> Mask:
    marks = np.zeros(len(values), bool)
    marks[np.argsort(-values, kind="stable")[:count]] = True
    return marks


def _faded(alarm: Floats) -> Floats:
    return np.where(alarm < 0.1, 0, _ALARM_DECAY * alarm)


def _gaps(view: View) -> Array:
    """The distance between each pair of updates."""
    lengths = np.clip(view.distances, NEGLIGIBLE, 1e100)
    gaps = view.similarities * (-2 * lengths) * lengths[:, None]
    squares = np.diag(gaps) / -2
    gaps += squares
    gaps += squares[:, None]
    return np.asarray(np.sqrt(gaps.clip(0, 1e30, out=gaps), dtype=np.float32))


def _similarity(view: View) -> Array:
    """Cosines about the median or, for near twins, their closeness: those may lie on the median."""
    n, gaps = view.n, _gaps(view)
    rank = min(n // 2 + 1, n - 1)  # This neighbour lies beyond any minority.
    usual = max(float(np.median(np.partition(gaps, rank)[:, rank])), NEGLIGIBLE)
    similarity, twins = view.similarities.astype(np.float32), gaps < _TWINS * usual
    similarity[twins] = np.maximum(similarity[twins], 1 - gaps[twins] / usual)
    return similarity


def _judge_clusters(today: Array, f: int, memory: Records) -> Floats:
    """Remember this round's similarities. Returns the fraction of each weight that is left."""
    n, rounds = len(today), _DECAY * memory["rounds_together"] + 1
    remembered = memory["similarity"] + (today - memory["similarity"]) / rounds
    lost, alarm = np.zeros(n), _faded(memory["alarm"])
    if f > 1:
        clusters, usual = leading_clusters(remembered, f, min(2 * f, (n - 1) // 2))
        usual = max(usual, _LEAST_DENSITY * min(f, n / 5))
        for members, density in clusters:
            known = ramp(rounds[np.ix_(members, members)].mean(), _PROBATION)
            ends = (1 - known) * np.array(_DENSE_AT_FIRST) + known * np.array(_DENSE_LATER)
            lost[members] = ramp(density / usual, ends)
        clusters, usual_today = leading_clusters(today, f, f)
        for members, density in clusters:
            sudden = ramp(density / max(usual, usual_today), _DENSE_SUDDENLY, top=2)
            alarm[members] = np.maximum(alarm[members], sudden)
    memory.update(similarity=remembered, rounds_together=rounds, alarm=alarm)
    return np.asarray(1 - np.maximum(lost, alarm).clip(max=1))


def _judge_alignment(view: View, votes: Floats, trusted: Mask, f: int, memory: Records) -> None:
    """Judge steps by their cosines with the mean of the others' `votes`, and with recent progress.

    Honest steps hardly lean either way along the progress, which they have made together. A node
    that leans against it undoes it, and one that leans with it has made too much of it alone.
    """
    steps, rounds = view.steps, _DECAY * memory["rounds"] + 1
    parts = steps * votes[:, None]
    alignment, support = _tracked(steps, parts.sum(axis=0) - parts, memory["alignment"], rounds)
    trend, lead = _tracked(steps, view.progress, memory["trend"], rounds)
    opposition = np.maximum(ramp(-support, _OPPOSED), ramp(-lead, _OFF_TREND))
    steering = np.maximum(_faded(memory["steering"]), ramp(lead, _OFF_TREND, top=2))
    opposition[trusted] = steering[trusted] = 0
    memory.update(
        alignment=alignment,
        trend=trend,
        rounds=rounds,
        opposition=opposition * _highest(opposition, f),
        steering=steering * _highest(steering, f),
    )


def _tracked(steps: Floats, along: Floats, mean: Floats, rounds: Floats) -> tuple[Floats, Floats]:
    """The new running mean of some cosines, and the same in robust deviations from the usual."""
    today = cosines(steps, along)
    # The round's usual value is taken off, since all cosines fall as training settles.
    mean = mean + (today - np.median(today) - mean) / rounds
    offsets = mean - np.median(mean)
    least = np.maximum(_LEAST_DEVIATION[0], _LEAST_DEVIATION[1] / np.sqrt(rounds))
    return mean, offsets / np.maximum(1.4826 * np.median(abs(offsets)), least)
