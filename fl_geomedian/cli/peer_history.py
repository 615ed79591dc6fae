"""The commands that read a site's history: `peer status`, `peer report` and `peer verify`."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fl_geomedian.checks.quoting import first_few
from fl_geomedian.cli.console import fail, notes, plain_errors, printable
from fl_geomedian.cli.peer_rounds import Config, config_file

if TYPE_CHECKING:
    from fl_geomedian.network.history.audit import Audit

_ADVICE = (
    "This is the record of one site. Under the method pds, each distance is its sender's own "
    "word: it exposes a poisoned trainer, but not a peer that also lies in the protocol. "
    "<code>fl-geomedian peer change</code> removes a site."
)


def status(config: Config) -> None:
    """Show what this site is doing, its last round, and the suspects. It may be running."""
    with plain_errors():
        from fl_geomedian.network.activity import describe_activity

        audit = _audit(config)
        lines = [describe_activity(audit.path.parent), f"Round {audit.ledger.round} is open."]
    if audit.rounds:
        number = max(audit.rounds)
        last = audit.rounds[number]
        result = f"the result {last.value.result}" if last.value.voters else "no new result"
        lines.append(f"Round {number} was decided at {last.time}, with {result}.")
        for name, distance in last.report.distances.items():
            share = last.report.shares[name]
            lines.append(f"  {name}: distance {distance:.3g}, coefficient {share:.1%}")
        lines += [f"  {name}: no vote, since {why}" for name, why in last.report.dropped.items()]
    flagged = defaultdict(list)
    for number, recorded in audit.rounds.items():
        for name in recorded.report.suspects:
            flagged[f"{name} was a suspect"].append(number)
        for name in recorded.report.unusual:
            flagged[f"{name} lost weight as unusual"].append(number)
    for finding, numbers in flagged.items():
        lines.append(
            f"{finding} in {len(numbers)} of {len(audit.rounds)} recorded rounds, first in round "
            f"{numbers[0]} and last in round {numbers[-1]}."
        )
    if audit.problems:
        lines.append("The history is damaged: run `peer verify`.")
    print(*map(printable, lines), sep="\n")


def report(
    config: Config,
    out: Annotated[Path, typer.Option(help="The folder for report.html and nodes.csv.")],
) -> None:
    """Write a page that shows what each site did in each round. The site may be running."""
    with plain_errors():
        from fl_geomedian.aggregate.report.page import write_report
        from fl_geomedian.network.protocol.messages import FIRST

        audit = _audit(config)
        reports = {}
        steps = {}
        for number, recorded in audit.rounds.items():
            if recorded.value.kind == FIRST:
                continue
            reports[number] = recorded.report
            before = audit.rounds.get(number - 1)
            if before and before.value.result == recorded.value.result:
                steps[number] = 0.0
            elif recorded.step is not None:
                steps[number] = recorded.step
        advice = _ADVICE
        if audit.problems:
            warning = "The history is damaged, so rounds may be missing. Run peer verify."
            notes("Warning")(warning)
            advice = f"<b>{warning}</b> {advice}"
        print(f"Report: {write_report(out, reports, steps, advice)}")


def verify(config: Config) -> None:
    """Check this site's history offline. The exit status is 1 if anything in it was altered."""
    with plain_errors():
        audit = _audit(config)
        if not audit.is_begun:
            raise ValueError(
                f"there is no history {audit.path}: it begins when this site next runs"
            )
    for problem in audit.problems:
        print(f"{audit.path}: {problem}.")
    if audit.problems:
        fail("the history has been altered or damaged", status=1)
    print(f"{audit.path} is intact. A quorum signed each of its {len(audit.rounds)} round(s).")
    if audit.rounds:
        number = max(audit.rounds)
        print(f"Compare with another site: round {number} is {audit.rounds[number].value.name}.")
    note = notes()
    missed = [
        str(gap[0]) if len(gap) == 1 else f"{gap[0]} to {gap[-1]}" for gap in audit.missed_rounds()
    ]
    if missed:
        note(f"This site never recorded round(s) {first_few(missed, 10)}. Ask another for them.")
    weak = [str(number) for number, recorded in audit.rounds.items() if recorded.value.weak]
    if weak:
        note(f"Only a bare majority decided round(s) {first_few(weak, 10)}.")
    for other in sorted(set(audit.path.parent.glob("history-*.jsonl")) - {audit.path}):
        note(f"{other} is of another network. To check it, pass the peer.toml that it had.")
    if not audit.has_ledger:
        fail("the ledger is missing, so rounds may have been cut from the end", status=1)


def _audit(config: Path) -> "Audit":
    from fl_geomedian.network.config import read_config
    from fl_geomedian.network.history.audit import Audit

    path = config_file(config)
    return Audit(read_config(path), path.parent)
