"""Tell the operator what happened: reports by round, warnings, and a table by node at the end."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from logging import ERROR, INFO, WARNING
from typing import Any

import numpy as np
from flwr.common import log
from flwr.serverapp.exception import AggregationError

from fl_geomedian.aggregate.coordinator import Aggregate, RoundReport
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.screening import SILENT, Model, Screened, node_name, node_names
from fl_geomedian.checks.quoting import first_few
from fl_geomedian.model.layout import distance_between
from fl_geomedian.model.weights import TIE, majority_radius, shares

_FIRST_ROUNDS = 3  # in which one structural fault of most nodes ends the run
_NAMED = 10  # suspects in a log line
_FAR_MORE = 1.5  # Idle nodes that hold this many times their share of the weight get a warning.
_OTHER_SIDE = 10  # Updates this many spreads from the result have had no say in it.
_ROWS = 50  # of the table
_LATE = (
    "Some nodes did not reply in time. If they are only slow, set max_staleness, and their replies "
    "count in a later round"
)


@dataclass
class _Tally:
    accepted: int = 0
    dropped: int = 0
    suspect: int = 0
    shares: float = 0.0


class Journal:
    """The record of one run."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.reports: dict[int, RoundReport] = {}
        self.moves: dict[int, float] = {}  # by round, how far the model moved
        self._unmeasured: tuple[int, Model, Model] | None = None
        self.will_close = False  # the run's end is known, so that `close` will be called
        self._nodes: dict[Any, _Tally] = {}
        self._said: set[str] = set()
        self._attempts = self._models = self._failed_in_a_row = 0
        self._faults: list[str] = []  # in each of the first rounds, most nodes' structural fault
        self._last_failure = ""

    def once(self, level: int, topic: str, text: str) -> None:
        """Log a line, unless this run has had one on that topic."""
        if topic not in self._said:
            self._said.add(topic)
            log(level, "%s", text)

    def shortfall(self, screened: Screened) -> str:
        """Why these replies are not aggregated, or nothing if they may be."""
        asked, good = len(screened.asked), len(screened.good)
        if screened.veto or good >= (needed := self._options.quorum(asked)):
            return screened.veto
        text = f"only {good} of {asked} nodes gave a good reply, and min_good_replies is {needed}"
        for reason, count in Counter(screened.reasons().values()).most_common(1):
            text += f". The commonest cause, for {count}: {reason}"
        fault = screened.structural_fault()
        return f"{text}. {fault.remedy}" if fault else text

    def record(
        self, server_round: int, screened: Screened, found: Aggregate | None, failure: str
    ) -> None:
        """Enter a round of training, which gave a model unless there is a `failure`.

        Raises `AggregationError` if the run should not go on.
        """
        again = self._enter(server_round, screened, found)
        if screened.banned and not screened.asked:
            log(
                WARNING,
                "Round %d gives no model: all nodes that were asked are banned",
                server_round,
            )
        if not screened.asked:
            return
        if (
            not self._options.max_staleness
            and SILENT in self.reports[server_round].dropped.values()
        ):
            self.once(WARNING, "late", _LATE)
        if found:
            self._warn_of_suspects(server_round, found.report.suspects)
            self._warn_of_idle(server_round, screened, found.report)
            self._warn_if_contested(server_round, screened, found.report)
            self._warn_if_few(len(screened.good))
            self._warn_if_most_are_missing(server_round, screened)
            self._warn_if_one_decides(screened)
        self._attempts += not again
        self._models += not failure
        self._failed_in_a_row = self._failed_in_a_row + (not again) if failure else 0
        if failure:
            self._last_failure = failure
            level = WARNING if self._models or self.will_close else ERROR
            log(level, "Round %d gives no model, so the last stays: %s", server_round, failure)
        if not again and self._attempts <= _FIRST_ROUNDS:
            self._stop_on_structural_fault(screened, failure)
        if self._failed_in_a_row == self._options.max_failed_rounds:
            raise AggregationError(
                f"{self._failed_in_a_row} rounds in a row gave no model, which is "
                f"max_failed_rounds. In the last, {failure}"
            )

    def note_move(self, server_round: int, before: Model, after: Model) -> None:
        """It is measured later, so that aggregation does not wait for it."""
        self._unmeasured = server_round, before, after

    def measure_move(self) -> None:
        """Bring `moves` up to date."""
        if self._unmeasured:
            (server_round, before, after), self._unmeasured = self._unmeasured, None
            self.moves[server_round] = distance_between(before, after)
            if len(self.moves) > self._options.max_reports:
                del self.moves[next(iter(self.moves))]

    def close(self) -> None:
        """Log the table by node, and an error if no round gave a model."""
        if not self._attempts:
            return
        worst = sorted(self._nodes, key=lambda k: -self._nodes[k].dropped - self._nodes[k].suspect)
        rows = [["node", "accepted", "dropped", "suspect", "mean share"]]
        for node in worst[:_ROWS]:
            *counts, total = astuple(self._nodes[node])
            rows.append([node_name(node), *map(str, counts), f"{total / max(counts[0], 1):.3f}"])
        log(INFO, "Rounds of training by node, of which %d gave a model:", self._models)
        width = max(len(row[0]) for row in rows)
        for name, *cells in rows:
            log(INFO, "\t%s%s", name.rjust(width), "".join(cell.rjust(12) for cell in cells))
        if len(worst) > _ROWS:
            log(INFO, "\tand %d more, none of them worse", len(worst) - _ROWS)
        if not self._models:
            log(
                ERROR,
                "Nothing was aggregated in %d rounds: the model is untrained. In the last, %s",
                self._attempts,
                self._last_failure,
            )

    def state(self) -> dict[str, Any]:
        """For a saved run: the counts, but not the reports."""
        return {
            "nodes": {node: astuple(tally) for node, tally in self._nodes.items()},
            "counts": [self._attempts, self._models],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Undo `state`."""
        self._nodes = {node: _Tally(*row) for node, row in state["nodes"].items()}
        self._attempts, self._models = state["counts"]

    def _enter(self, server_round: int, screened: Screened, found: Aggregate | None) -> bool:
        """Add to the reports and the table. Say whether the round had an entry, for a subgroup."""
        report = replace(found.report if found else RoundReport(), dropped=screened.reasons())
        for node in sorted(screened.asked):
            tally = self._nodes.setdefault(node, _Tally())
            tally.accepted += node in screened.good
            tally.dropped += node not in screened.good
            tally.suspect += node in report.suspects
            tally.shares += report.shares.get(node, 0.0)
        if before := self.reports.get(server_round):
            report = RoundReport(**{k: {**vars(before)[k], **v} for k, v in vars(report).items()})
        self.reports[server_round] = report
        if len(self.reports) > self._options.max_reports:
            del self.reports[next(iter(self.reports))]
        return before is not None

    @staticmethod
    def _warn_of_suspects(server_round: int, suspects: Mapping[Any, str]) -> None:
        if suspects:
            named = [f"node {node_name(node)} ({why})" for node, why in suspects.items()]
            log(WARNING, "Suspects in round %d: %s", server_round, first_few(named, _NAMED))

    def _warn_of_idle(self, server_round: int, screened: Screened, report: RoundReport) -> None:
        if not report.idle:
            return
        names = node_names(report.idle)
        log(
            WARNING,
            "Nodes with an update of zero or nearly zero in round %d: %s",
            server_round,
            names,
        )
        held = sum(report.shares[node] for node in report.idle)
        options = self._options
        weight = options.share_of(screened, report.idle) / options.share_of(screened, screened.good)
        if held > _FAR_MORE * weight:
            remedy = "Ban them in node_weights"
            if not options.spectral_filter:
                remedy = "Use spectral_filter=True, or ban them in node_weights"
            self.once(
                WARNING,
                "idle share",
                f"The idle nodes {names} have {weight:.0%} of the weight, but make up {held:.0%} "
                f"of the result in round {server_round}, which slows or stops training. {remedy}",
            )

    def _warn_if_contested(
        self, server_round: int, screened: Screened, report: RoundReport
    ) -> None:
        if not screened.awaited:
            return
        distances = np.array([report.distances[node] for node in screened.good])
        spread = majority_radius(distances, shares(self._options.weights(screened)))
        far = [node for node in screened.good if report.distances[node] > _OTHER_SIDE * spread]
        if far and self._options.share_of(screened, {*far, *screened.awaited}) >= 0.5 - TIE:
            log(
                WARNING,
                "In round %d, the distant nodes %s may be the honest side: with the awaited nodes "
                "%s they hold half of the weight. The model moves no farther than either side "
                "does, and may stand still. Give the nodes more time",
                server_round,
                node_names(far),
                node_names(sorted(screened.awaited)),
            )

    def _warn_if_most_are_missing(self, server_round: int, screened: Screened) -> None:
        asked, good = len(screened.asked), len(screened.good)
        if asked > 2 and 2 * good <= asked and not self._options.min_good_replies:
            self.once(
                WARNING,
                "most missing",
                f"Round {server_round} goes on with only {good} of the {asked} nodes asked, so a "
                "malicious minority could be most of its replies. To rule that out, set "
                "min_good_replies to more than twice the number of malicious nodes",
            )

    def _warn_if_few(self, good: int) -> None:
        assumed = max(self._options.num_malicious_nodes, 1)
        if good > 2 * assumed:
            return
        lead = {1: "With one reply, the model is that reply. "}
        if self._options.weighting == "equal":
            lead[2] = "With two replies, the median is their mean. "
        self.once(
            WARNING,
            f"{good} replies",
            f"{lead.get(good, '')}{good} cannot outvote {assumed} hostile: ask more nodes, or set "
            "min_good_replies",
        )

    def _warn_if_one_decides(self, screened: Screened) -> None:
        votes = shares(self._options.weights(screened))
        if len(votes) > 1 and votes.max() > 0.5:
            node = node_name(list(screened.good)[votes.argmax()])
            self.once(
                WARNING,
                "majority",
                f"Node {node} holds {votes.max():.0%} of the weight, so its update alone is the "
                'median. For the others to count, use weighting="equal", or "capped" with a low '
                "weight_cap, and even out any node_weights",
            )

    def _stop_on_structural_fault(self, screened: Screened, failure: str) -> None:
        fault = screened.structural_fault()
        allowed = self._options.min_good_replies is not None and not failure
        self._faults.append(fault.remedy if fault and not allowed else "")
        if fault and self._faults == [fault.remedy] * _FIRST_ROUNDS:
            raise AggregationError(
                f"in each of the first {_FIRST_ROUNDS} rounds, most replies were dropped for "
                f"the same cause. For node {node_name(fault.node)}, {fault.reason}. {fault.remedy}"
                + ("" if failure else " To train on the other nodes alone, set min_good_replies.")
            )
