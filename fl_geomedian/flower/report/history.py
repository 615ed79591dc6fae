"""A run's reports as tables of nodes by rounds, and what they say of each node."""

from collections import Counter
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.flower.round.aggregator import RoundReport
from fl_geomedian.flower.round.screening import BANNED, SILENT

Reports = Mapping[int, RoundReport]
_SLIGHT = 0.9  # of its weight: a node that keeps more has lost nothing to speak of
_LASTING = 3  # rounds of trouble beyond those without, from which it is no longer chance


class Status(IntEnum):
    """What became of a node in a round. From `REDUCED` on, it did something that stands out."""

    NOT_ASKED = 0
    ACCEPTED = 1
    LATE = 2
    SILENT = 3
    BANNED = 4
    REDUCED = 5
    SUSPECT = 6
    DROPPED = 7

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
        yield number, node, status, report.distances[node], report.shares[node], kept, late, reason


class History:
    """`status` and `distance` have a row for each of `nodes`, and a column for each of `rounds`.

    Distances are in units of the round's usual one, and NaN where a node has none.
    """

    def __init__(self, reports: Reports) -> None:
        self.rounds = sorted(reports)
        self.nodes = list({k: 0 for r in reports.values() for k in (*r.distances, *r.dropped)})
        places = {k: i for i, k in enumerate(self.nodes)}
        shape = len(self.nodes), len(self.rounds)
        self.status, self.distance = np.zeros(shape, np.uint8), np.full(shape, np.nan, np.float32)
        self.reasons = [Counter[str]() for _ in self.nodes]
        for column, number in enumerate(self.rounds):
            rows = list(rows_of(number, reports[number]))
            at, distances = [places[row[1]] for row in rows], np.array([r[3] for r in rows], float)
            self.status[at, column] = [row[2] for row in rows]
            if (known := ~np.isnan(distances)).any():
                with np.errstate(all="ignore"):
                    ratios = distances / (np.median(distances[known]) or np.finfo(float).tiny)
                self.distance[at, column] = ratios.clip(max=1e30)
            for place, row in zip(at, rows, strict=True):
                if row[2] >= Status.REDUCED:
                    self.reasons[place][row[-1]] += 1

    def spell(self, place: int) -> Spell | None:
        """The stretch in which a node's rounds of trouble most outnumber its others."""
        own = self.status[place]
        judged = np.flatnonzero(
            (own >= Status.REDUCED) | np.isin(own, [Status.ACCEPTED, Status.LATE])
        )
        if not (trouble := own[judged] >= Status.REDUCED).any():
            return None
        sums = np.concatenate([[0], np.cumsum(np.where(trouble, 1, -1))])
        gains = sums - np.minimum.accumulate(sums)
        end = int(gains.argmax())
        start = int(np.flatnonzero(sums[:end] == sums[:end].min())[-1])
        lasting = gains[end] >= min(_LASTING, len(judged)) and 10 * gains[end] >= len(judged)
        first, last = (self.rounds[judged[k]] for k in (start, end - 1))
        return Spell(first, last, int(trouble[start:end].sum()), bool(lasting))

    def worst_first(self) -> list[int]:
        """By the share of rounds in which a node stood out, then was away, and then by distance."""
        asked = (self.status > Status.NOT_ASKED).sum(axis=1).clip(1)
        severity = np.array([0, 0, 0.02, 0.05, 0.05, 0.5, 1, 1])[self.status].sum(axis=1) / asked
        return list(np.lexsort([-np.nan_to_num(self.usual_distances()), -severity]))

    def usual_distances(self) -> Array:
        """Each node's median over the rounds, or NaN."""
        known = (row[~np.isnan(row)] for row in self.distance)
        return np.array([np.median(row) if row.size else np.nan for row in known])
