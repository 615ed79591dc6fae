"""The report of a round whose decision reached this peer before it had checked the value itself."""

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.checking import report_of_checks
from fl_geomedian.network.protocol.messages import Submission, Value


def complete_report(attempt: Attempt) -> None:
    """Make the missing report of the round that has just ended, if its last messages suffice."""
    ledger, reports = attempt.replica.ledger, attempt.work.reports
    value = ledger.last
    if value is None or ledger.round != attempt.pacemaker.round + 1:
        return
    if value.name in reports or not value.voters or not attempt.work.fits(value):
        return
    messages = attempt.replica.closing[m.UPDATE]
    updates = {k: messages[k].body for k in value.voters if k in messages}
    terms = attempt.work.terms(attempt.last)
    if len(updates) < len(value.voters) or any(one.terms != terms for one in updates.values()):
        return
    if all(update.whole for update in updates.values()):
        report = _from_updates(attempt, value, updates)
    elif attempt.work.settings.defence == "filter":
        # Every peer of the plan has run the filter before the others can decide.
        return
    else:
        report = _from_checks(attempt, value, updates)
    if report:
        reports[value.name] = report


def _from_updates(
    attempt: Attempt, value: Value, updates: dict[int, Submission]
) -> RoundReport | None:
    held = {k: attempt.submissions.blob(update) for k, update in updates.items()}
    blobs = {k: blob for k, blob in held.items() if blob is not None}
    if len(blobs) < len(held):
        return None
    solved = attempt.work.arithmetic.solve(blobs, attempt.base(), attempt.memory())
    return solved.report if solved and digest_of_blob(solved.result) == value.result else None


def _from_checks(
    attempt: Attempt, value: Value, updates: dict[int, Submission]
) -> RoundReport | None:
    replica = attempt.replica
    shares, checks = replica.closing[m.SHARE], replica.closing[m.CHECK]
    if not (set(value.submitted) <= shares.keys() and updates.keys() <= checks.keys()):
        return None
    seed = m.digest_of([shares[k].body for k in value.submitted])
    bodies = {k: checks[k].body for k in value.voters}
    if any(check.subject != m.digest_of([value.name, seed]) for check in bodies.values()):
        return None
    if not replica.holds(value):
        return None
    distances = {k: check.distance for k, check in bodies.items()}
    return report_of_checks(attempt, replica.blob_of(value.result), distances, updates)
