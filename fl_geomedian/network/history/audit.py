"""Read a site's history with no network, and check its chain, its signatures and its end."""

from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.history import entries
from fl_geomedian.network.history.entries import Entry, Line
from fl_geomedian.network.protocol.messages import PRECOMMIT, SignedMessage, Value
from fl_geomedian.network.reports import named_report


@dataclass
class RecordedRound:
    """A decided round. The report has only `dropped` if the site did not see the updates."""

    time: str
    value: Value
    report: RoundReport
    step: float | None = None


class Audit:
    """The rounds of a history whose signatures hold, and the `problems` that it has.

    It takes no lock and writes nothing, so the site may be running.
    """

    def __init__(self, config: PeerConfig, folder: Path) -> None:
        self._config = config
        self.path = entries.history_path(folder, config)
        self.rounds: dict[int, RecordedRound] = {}
        self.problems: list[str] = []
        # The ledger is read first, because a running site writes it after the history.
        driver = Driver(config, 1, "", folder)
        self._ports = driver.ports
        self.ledger = driver.ledger
        stored = driver.ports.storage.read()
        self.has_ledger = stored is not None
        ledger_head = (stored or {}).get("history", "")
        # A folder from an earlier release has no history until its site runs again.
        self.is_begun = bool(ledger_head) or self.path.exists()
        self.head = ""
        reached_head = not ledger_head
        for line in entries.read_lines(self.path):
            if not line.is_torn:
                self._read(line)
                self.head = line.digest
                reached_head |= self.head == ledger_head
        if not reached_head:
            self.problems.append("the last line that the ledger knows of is missing or changed")
        self._check_last_decision()

    def missed_rounds(self) -> list[range]:
        """Return the stretches of this network's rounds that the history lacks, up to its last."""
        numbers = [self._config.start[0] - 1, *sorted(self.rounds)]
        return [range(a + 1, b) for a, b in pairwise(numbers) if b > a + 1]

    def _read(self, line: Line) -> None:
        entry = line.entry
        if entry is None:
            self.problems.append(f"line {line.number} is not an entry of a history")
            return
        place = f"line {line.number}, of round {entry['round']}"
        if entry["after"] != self.head:
            self.problems.append(f"{place}: a line before it was changed, dropped or moved")
        try:
            text = entries.signed_text(self._config, entry)
            if not self._ports.keys.verify(self._config.me, text, entry["signature"]):
                problem = "it was changed, since this site's signature does not fit"
            elif entry["kind"] == entries.DECISION:
                problem = self._add_decision(entry)
            else:
                problem = self._add_observation(entry)
        except (ValueError, TypeError, KeyError, AttributeError):
            problem = "its fields are malformed"
        if problem:
            self.problems.append(f"{place}: {problem}")

    def _add_decision(self, entry: Entry) -> str:
        ports = self._ports
        number, view, value, votes = entries.decision_in(entry, ports.names)
        for signer, signature in votes:
            text = SignedMessage(signer, number, PRECOMMIT, view, value.vote).text
            if not ports.keys.verify(signer, ports.scope + text, signature):
                return f"{ports.names[signer]} did not sign this decision"
        if len(votes) < ports.validators.quorum(value.weak and ports.validators.lenient):
            return f"its {len(votes)} signatures are not a quorum"
        if number <= next(reversed(self.rounds), -1):
            return "it comes after the same round or a later one"
        before = self.rounds.get(number - 1)
        report = named_report(RoundReport(), value, ports.names)
        self.rounds[number] = RecordedRound(entry["time"], value, report)
        if before and value.previous != before.value.name:
            return "it does not build on the round before it"
        return ""

    def _add_observation(self, entry: Entry) -> str:
        recorded = self.rounds.get(entry["round"])
        if recorded is None:
            return "no valid decision of its round comes before it"
        if entry["kind"] == entries.STEP:
            recorded.step = float(entry["length"])
        else:
            tables = entry["report"]
            names = [part.name for part in fields(RoundReport)]
            recorded.report = RoundReport(**{name: dict(tables.get(name, {})) for name in names})
        return ""

    def _check_last_decision(self) -> None:
        decision = self.ledger.decision
        if decision is None or not self.is_begun:
            return
        recorded = self.rounds.get(decision.round)
        if recorded is None:
            self.problems.append(f"round {decision.round}, the ledger's last, is missing")
        elif recorded.value.name != decision.value.name:
            self.problems.append(f"round {decision.round} differs from the ledger's")
