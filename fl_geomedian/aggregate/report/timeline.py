"""A run's reports arranged by node, with a summary of each node."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.aggregate.screening import BANNED, SILENT
from fl_geomedian.checks.types import Array

Reports = Mapping[int, RoundReport]
_REDUCED_BELOW = 0.9  # A node that keeps less than this fraction of its weight is marked.
# An episode is unlikely to be chance once its flagged rounds outnumber its others by this many.
_LASTING_EXCESS = 3
# Nodes are ranked as if each had been asked in at least this many rounds. Otherwise the nodes that
# were asked once and stood out by chance would come before a node that attacks for half of the run.
_FEWEST_ROUNDS = 30


class Status(IntEnum):
    """What became of a node in a round. From `IDLE` on, there is evidence of harm or of a fault."""

    NOT_ASKED = 0
    ACCEPTED = 1
    LATE = 2
    SILENT = 3
    BANNED = 4
    REDUCED = 5
    IDLE = 6
    SUSPECT = 7
    DROPPED = 8

    @property
    def word(self) -> str:
        """The name of the status, as the page and the table show it."""
        return self.name.lower().replace("_", " ")


_SEVERITY = {
    Status.NOT_ASKED: 0,
    Status.ACCEPTED: 0,
    Status.LATE: 0.02,
    Status.SILENT: 0.05,
    Status.BANNED: 0.05,
    Status.REDUCED: 0.25,
    Status.IDLE: 1,
    Status.SUSPECT: 1,
    Status.DROPPED: 1,
}


class Episode(NamedTuple):
    """The rounds over which a node stood out most, and in how many of them it did."""

    first: int
    last: int
    rounds: int
    lasting: bool


class Row(NamedTuple):
    """One node in one round. The fields are the columns of `nodes.csv`."""

    round: int
    node: Any
    status: Status
    distance: float | None
    share: float | None
    kept: float | None
    rounds_late: int | None
    reason: str
    loss_effect: float | None = None


def rows_of(number: int, report: RoundReport) -> Iterator[Row]:
    """Yield a row for each node that took part in a round."""
    for node in {**report.distances, **report.dropped}:
        if node not in report.distances:
            reason = report.dropped[node]
            status = {SILENT: Status.SILENT, BANNED: Status.BANNED}.get(reason, Status.DROPPED)
            yield Row(number, node, status, None, None, None, None, reason)
            continue
        kept, late = report.kept.get(node, 1.0), report.late.get(node, 0)
        status = Status.LATE if late else Status.ACCEPTED
        if kept < _REDUCED_BELOW:
            status = Status.REDUCED
        reason = report.reasons.get(node, "")
        if node in report.suspects:
            status, reason = Status.SUSPECT, reason or "it lies far from the median"
        if node in report.idle:
            status, reason = Status.IDLE, "its update is zero or nearly zero"
        distance, share = report.distances[node], report.shares[node]
        yield Row(
            number, node, status, distance, share, kept, late, reason, report.loss_effects.get(node)
        )


class Entries(NamedTuple):
    """Parallel arrays, with one entry for each round in which a node was asked."""

    place: Array  # This is the node's index in `Timeline.nodes`.
    column: Array  # This is the round's index in `Timeline.rounds`.
    status: Array
    distance: Array  # This is relative to the round's median distance, or NaN if there is none.


class Timeline:
    """The entries of a run, ordered by node and then by round.

    There is no table of nodes by rounds. If node ids change from round to round, such a table is
    nearly empty, and it grows with the square of the number of rounds.
    """

    def __init__(self, reports: Reports) -> None:
        self.rounds = sorted(reports)
        self.nodes = list(
            dict.fromkeys(
                node for report in reports.values() for node in (*report.distances, *report.dropped)
            )
        )
        self.reasons = defaultdict[int, Counter[str]](Counter)  # These count the flagged rounds.
        self.unusual = defaultdict[int, Counter[str]](Counter)  # These count those of `REDUCED`.
        self.loss_effects = defaultdict[int, list[float]](list)
        places = {node: place for place, node in enumerate(self.nodes)}
        by_round = []
        for column, number in enumerate(self.rounds):
            rows = list(rows_of(number, reports[number]))
            by_round.append(
                Entries(
                    place=np.array([places[row.node] for row in rows], np.int32),
                    column=np.full(len(rows), column, np.int32),
                    status=np.array([row.status for row in rows], np.uint8),
                    distance=_relative(np.array([row.distance for row in rows], float)),
                )
            )
            for row in rows:
                if row.status >= Status.REDUCED:
                    reasons = self.reasons if row.status > Status.REDUCED else self.unusual
                    reasons[places[row.node]][row.reason] += 1
                if row.loss_effect is not None:
                    self.loss_effects[places[row.node]].append(row.loss_effect)
        joined = Entries(*map(np.concatenate, zip(*by_round, strict=True)))
        by_node = np.argsort(joined.place, kind="stable")
        self.entries = Entries(*(values[by_node] for values in joined))
        self._starts = np.searchsorted(self.entries.place, np.arange(len(self.nodes) + 1))
        self.usual_distances = np.array(
            [_known_median(self.of_node(place).distance) for place in range(len(self.nodes))]
        )

    def of_node(self, place: int) -> Entries:
        """One node's entries."""
        start, stop = self._starts[place : place + 2]
        return Entries(*(values[start:stop] for values in self.entries))

    def counts(self, status: Status) -> Array:
        """For each node, the number of rounds in which it had this status."""
        places = self.entries.place[self.entries.status == status]
        return np.bincount(places, minlength=len(self.nodes))

    def episode(self, place: int) -> Episode | None:
        """Find the stretch in which a node's flagged rounds most outnumber its others."""
        if place not in self.reasons:
            return None
        _, columns, statuses, _ = self.of_node(place)
        replied = (statuses != Status.SILENT) & (statuses != Status.BANNED)
        judged, flagged = columns[replied], statuses[replied] > Status.REDUCED
        # This is the maximum subarray, with +1 for a flagged round and -1 for any other.
        sums = np.concatenate([[0], np.cumsum(np.where(flagged, 1, -1))])
        excess = sums - np.minimum.accumulate(sums)
        end = int(excess.argmax())
        start = int(np.flatnonzero(sums[:end] == sums[:end].min())[-1])
        needed = max(min(_LASTING_EXCESS, len(judged)), len(judged) / 10)
        lasting = excess[end] >= needed
        first, last = (self.rounds[judged[k]] for k in (start, end - 1))
        return Episode(first, last, int(flagged[start:end].sum()), bool(lasting))

    def worst_first(self) -> list[int]:
        """Rank the nodes by how often they were flagged or absent, and then by distance."""
        weights = np.array([_SEVERITY[status] for status in Status])[self.entries.status]
        asked = np.diff(self._starts).clip(min=_FEWEST_ROUNDS)
        severity = np.bincount(self.entries.place, weights) / asked
        return list(np.lexsort([-np.nan_to_num(self.usual_distances), -severity]))


def _known_median(distances: Array) -> float:
    """The median of the distances that are not NaN, or NaN if there are none."""
    known = distances[~np.isnan(distances)]
    return float(np.median(known)) if known.size else np.nan


@np.errstate(all="ignore")
def _relative(distances: Array) -> Array:
    """One round's distances in units of their median."""
    ratios = distances / (_known_median(distances) or np.finfo(float).tiny)
    return np.asarray(ratios.clip(max=1e30), np.float32)
