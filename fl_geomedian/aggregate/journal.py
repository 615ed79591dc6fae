"""The record of a run: its reports by round, its log, and a table by node at the end."""

import logging
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import astuple, dataclass, replace
from typing import Any

from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.round_report import Proposal, RoundReport
from fl_geomedian.aggregate.screening import Screened, in_order, node_name
from fl_geomedian.checks.notices import Notice
from fl_geomedian.model.layout import Model, distance_between

_FIRST_ROUNDS = 3  # If most nodes have one structural fault in this many rounds, the run ends.
_TABLE_ROWS = 50
DROPPED = Notice("reply-dropped", "Dropped the reply of node {node}: {reason}", once=False)
ALL_BANNED = Notice(
    "all-banned", "Round {round} gives no model: all nodes that were asked are banned", once=False
)
NO_MODEL = Notice(
    "no-model", "Round {round} gives no model, so the last stays: {cause}", once=False
)
NEVER_TRAINED = Notice(
    "never-trained",
    "Nothing was aggregated in {rounds} rounds: the model is untrained. In the last, {cause}",
    logging.ERROR,
    once=False,
)
MOST_MISSING = Notice(
    "most-missing",
    "{what} goes on with only {good} of the {asked} nodes asked, so a malicious minority could be "
    "most of its replies. To rule that out, set min_good_replies to more than twice the number of "
    "malicious nodes",
)


class RunStopped(RuntimeError):
    """Round after round gives no model, so the run should not go on."""


@dataclass
class _Tally:
    accepted: int = 0
    dropped: int = 0
    suspect: int = 0
    shares: float = 0.0


class Journal:
    """One run's record. `logger` is the name of the logger that it writes to."""

    def __init__(self, options: Options, logger: str) -> None:
        self._options, self._logger = options, logging.getLogger(logger)
        self.reports: dict[int, RoundReport] = {}
        self.will_close = False  # The end of the run is known, so that `close` will be called.
        self._moves: dict[int, float] = {}
        self._unmeasured_move: tuple[int, Model, Model] | None = None
        self._tallies: dict[Any, _Tally] = {}
        self._said: set[Hashable] = set()
        self._attempts = self._models = self._failed_in_a_row = 0
        self._first_faults: list[str] = []  # Each first round has most nodes' remedy, or "".
        self._last_failure = ""

    def say(self, notice: Notice, topic: Hashable = None, **fields: Any) -> None:
        """Log a notice. One that is logged only once comes again for each new `topic`."""
        if notice.once and (notice.code, topic) in self._said:
            return
        self._said.add((notice.code, topic))
        notice.log(self._logger, **fields)

    def not_yet_named(self, notice: Notice, nodes: Iterable[Any]) -> list[Any]:
        """Those of some nodes that no notice of this kind has named. They now count as named."""
        unnamed = [node for node in nodes if (notice.code, node) not in self._said]
        self._said.update((notice.code, node) for node in unnamed)
        return unnamed

    def log_drops(self, screened: Screened) -> None:
        """Log one line for each dropped reply."""
        for drop in screened.dropped:
            self.say(DROPPED, node=node_name(drop.node), reason=drop.reason)

    def warn_if_most_are_missing(self, what: str, screened: Screened) -> None:
        """Warn once for training and once for evaluation, which `what` begins with."""
        asked, good = len(screened.asked), len(screened.good)
        if asked > 2 and 2 * good <= asked and not self._options.min_good_replies:
            self.say(MOST_MISSING, topic=what.split()[0], what=what, good=good, asked=asked)

    def shortfall(self, screened: Screened) -> str:
        """Why these replies are not aggregated, or nothing if they may be."""
        asked, good = len(screened.asked), len(screened.good)
        needed = self._options.quorum(asked)
        if screened.veto or good >= needed:
            return screened.veto
        text = f"only {good} of {asked} nodes gave a good reply, and min_good_replies is {needed}"
        for reason, count in Counter(screened.reasons().values()).most_common(1):
            text += f". The commonest cause, for {count}: {reason}"
        fault = screened.structural_fault()
        return f"{text}. {fault.remedy}" if fault else text

    def record(self, proposal: Proposal, failure: str) -> None:
        """Enter a round, which gave a model unless there is a `failure`. May raise `RunStopped`."""
        number, screened = proposal.number, proposal.screened
        # A subclass of a strategy may aggregate several subgroups in one round.
        is_new = number not in self.reports
        dropped = {**proposal.report.dropped, **screened.reasons()}
        self._enter(number, screened, replace(proposal.report, dropped=dropped))
        if not screened.asked:
            if screened.banned:
                self.say(ALL_BANNED, round=number)
            return
        self._attempts += is_new
        if failure:
            self._failed_in_a_row += is_new
            self._last_failure = failure
            # If `close` will not tell that the model is untrained, this line must stand out.
            level = logging.WARNING if self._models or self.will_close else logging.ERROR
            NO_MODEL.log(self._logger, level, round=number, cause=failure)
        else:
            self._models += 1
            self._failed_in_a_row = 0
        if is_new and self._attempts <= _FIRST_ROUNDS:
            self._stop_on_structural_fault(screened, failure)
        if self._failed_in_a_row == self._options.max_failed_rounds:
            raise RunStopped(
                f"{self._failed_in_a_row} rounds in a row gave no model, which is "
                f"max_failed_rounds. In the last, {failure}"
            )

    def note_move(self, number: int, before: Model, after: Model) -> None:
        """Keep two models, whose distance is measured later so that no round waits for it."""
        self._unmeasured_move = number, before, after

    def moves(self) -> dict[int, float]:
        """By round, how far the model moved."""
        if self._unmeasured_move:
            number, before, after = self._unmeasured_move
            self._moves[number], self._unmeasured_move = distance_between(before, after), None
            if len(self._moves) > self._options.max_reports:
                del self._moves[next(iter(self._moves))]
        return self._moves

    def close(self) -> None:
        """Log the table by node, and an error if no round gave a model."""
        if not self._attempts:
            return
        tallies = self._tallies
        worst = sorted(tallies, key=lambda node: -tallies[node].dropped - tallies[node].suspect)
        rows = [["node", "accepted", "dropped", "suspect", "mean share"]]
        for node in worst[:_TABLE_ROWS]:
            *counts, shares = astuple(tallies[node])
            rows.append([node_name(node), *map(str, counts), f"{shares / max(counts[0], 1):.3f}"])
        self._logger.info("Rounds of training by node, of which %d gave a model:", self._models)
        width = max(len(row[0]) for row in rows)
        for name, *cells in rows:
            self._logger.info("\t%s%s", name.rjust(width), "".join(c.rjust(12) for c in cells))
        if len(worst) > _TABLE_ROWS:
            self._logger.info("\tand %d more, none of them worse", len(worst) - _TABLE_ROWS)
        if not self._models:
            self.say(NEVER_TRAINED, rounds=self._attempts, cause=self._last_failure)

    def state(self) -> dict[str, Any]:
        """What a saved run holds: the counts, but not the reports."""
        return {
            "nodes": {node: astuple(tally) for node, tally in self._tallies.items()},
            "counts": [self._attempts, self._models],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Undo `state`."""
        self._tallies = {node: _Tally(*row) for node, row in state["nodes"].items()}
        self._attempts, self._models = state["counts"]

    def _enter(self, number: int, screened: Screened, report: RoundReport) -> None:
        for node in in_order(screened.asked):
            tally = self._tallies.setdefault(node, _Tally())
            tally.accepted += node in screened.good
            tally.dropped += node not in screened.good
            tally.suspect += node in report.suspects
            tally.shares += report.shares.get(node, 0.0)
        if number in self.reports:
            earlier = vars(self.reports[number])
            report = RoundReport(**{k: {**earlier[k], **v} for k, v in vars(report).items()})
        self.reports[number] = report
        if len(self.reports) > self._options.max_reports:
            del self.reports[next(iter(self.reports))]

    def _stop_on_structural_fault(self, screened: Screened, failure: str) -> None:
        fault = screened.structural_fault()
        allowed = self._options.min_good_replies is not None and not failure
        self._first_faults.append(fault.remedy if fault and not allowed else "")
        if fault and self._first_faults == [fault.remedy] * _FIRST_ROUNDS:
            hint = "" if failure else " To train on the other nodes alone, set min_good_replies."
            raise RunStopped(
                f"in each of the first {_FIRST_ROUNDS} rounds, most replies were dropped for the "
                f"same cause. For node {node_name(fault.node)}, {fault.reason}. "
                f"{fault.remedy}{hint}"
            )
