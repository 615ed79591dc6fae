"""A run's reports arranged by node, and what they say of each node."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.aggregate.screening import BANNED, SILENT
from fl_geomedian.checks.types import Array

Reports = Mapping[int, RoundReport]
_SLIGHT = 0.9  # of its weight: a node that keeps more has lost nothing to speak of
_LASTING = 3  # rounds of trouble beyond those without, from which it is no longer chance
# Nodes are ranked as if each had been asked in at least this many rounds. Otherwise the nodes that
# were asked once and stood out by chance would come before a node that attacks for half of the run.
_FEWEST_ROUNDS = 30


class Status(IntEnum):
    """What became of a node in a round. From `REDUCED` on, it did something that stands out."""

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
        """For the page and the table."""
        return self.name.lower().replace("_", " ")


class Spell(NamedTuple):
    """The rounds over which a node stood out most, and in how many of them it did."""

    first: int
    last: int
    rounds: int
    lasting: bool


def rows_of(number: int, report: RoundReport) -> Iterator[tuple[Any, ...]]:
    """For each node: round, node, status, distance, share, kept, rounds late, and the reason."""
    for node in {**report.distances, **report.dropped}:
        if node not in report.distances:
            reason = report.dropped[node]
            status = {SILENT: Status.SILENT, BANNED: Status.BANNED}.get(reason, Status.DROPPED)
            yield number, node, status, None, None, None, None, reason
            continue
        kept, late = report.kept.get(node, 1.0), report.late.get(node, 0)
        status = Status.REDUCED if kept < _SLIGHT else Status.LATE if late else Status.ACCEPTED
        reason = report.reasons.get(node, "")
        if node in report.suspects:
            status, reason = Status.SUSPECT, reason or "it lies far from the median"
        if node in report.idle:
            status, reason = Status.IDLE, "its update is zero or nearly zero"
        yield number, node, status, report.distances[node], report.shares[node], kept, late, reason


class Entries(NamedTuple):
    """Parallel arrays, with one entry for each round in which a node was asked."""

    place: Array  # the node's index in `History.nodes`
    column: Array  # the round's index in `History.rounds`
    status: Array
    distance: Array  # in units of the round's usual distance, or NaN if the node has none


class History:
    """The entries of a run, ordered by node and then by round.

    There is no table of nodes by rounds. If node ids change from round to round, such a table is
    nearly empty, and it grows with the square of the number of rounds.
    """

    def __init__(self, reports: Reports) -> None:
        self.rounds = sorted(reports)
        self.nodes = list({k: 0 for r in reports.values() for k in (*r.distances, *r.dropped)})
        self.reasons = defaultdict[int, Counter[str]](Counter)
        places = {node: place for place, node in enumerate(self.nodes)}
        by_round = []
        for column, number in enumerate(self.rounds):
            rows = list(rows_of(number, reports[number]))
            by_round.append(
                Entries(
                    place=np.array([places[row[1]] for row in rows], np.int32),
                    column=np.full(len(rows), column, np.int32),
                    status=np.array([row[2] for row in rows], np.uint8),
                    distance=_relative(np.array([row[3] for row in rows], float)),
                )
            )
            for _, node, status, *_, reason in rows:
                if status >= Status.REDUCED:
                    self.reasons[places[node]][reason] += 1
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

    def spell(self, place: int) -> Spell | None:
        """The stretch in which a node's rounds of trouble most outnumber its others."""
        if place not in self.reasons:
            return None
        _, columns, statuses, _ = self.of_node(place)
        replied = (statuses != Status.SILENT) & (statuses != Status.BANNED)
        judged, trouble = columns[replied], statuses[replied] >= Status.REDUCED
        sums = np.concatenate([[0], np.cumsum(np.where(trouble, 1, -1))])
        gains = sums - np.minimum.accumulate(sums)
        end = int(gains.argmax())
        start = int(np.flatnonzero(sums[:end] == sums[:end].min())[-1])
        lasting = gains[end] >= min(_LASTING, len(judged)) and 10 * gains[end] >= len(judged)
        first, last = (self.rounds[judged[k]] for k in (start, end - 1))
        return Spell(first, last, int(trouble[start:end].sum()), bool(lasting))

    def worst_first(self) -> list[int]:
        """By the share of rounds in which a node stood out, then was away, and then by distance."""
        weights = np.array([0, 0, 0.02, 0.05, 0.05, 0.5, 1, 1, 1])[self.entries.status]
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
