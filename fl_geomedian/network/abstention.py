"""When a site whose trainer has failed submits its empty update.

An update starts the round's clock. A trainer can fail in a second while the others need an hour,
so the site holds its update back until a site that has trained has started the clock.
"""

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.replica import Replica

# A submission without terms asks the others to wait. This one also tells them that no trained model
# will follow, so that sites whose trainers have all failed do not wait for each other.
_ABSTAINING = m.Submission("", blob=m.digest_of("abstaining"))


def announce(replica: Replica, round_number: int) -> None:
    """Tell the other sites that this one will have no vote in a round, if that is still open."""
    if replica.ledger.round == round_number:
        replica.gossip.broadcast(m.UPDATE, replica.ledger.next_attempt(), _ABSTAINING)


def is_due(replica: Replica, round_number: int, waited: float) -> bool:
    """Return whether an empty update can no longer cut short a round that would succeed."""
    if replica.ledger.round > round_number:
        return True
    validators = replica.ports.validators
    submissions = {k: message.body for k, message in replica.gossip.on(m.UPDATE).items()}
    # Byzantine peers alone must not start the clock.
    if sum(bool(submission.terms) for submission in submissions.values()) > validators.tolerate:
        return True
    may_vote = {k for k in range(validators.n) if submissions.get(k) != _ABSTAINING}
    if waited > replica.ports.timeout:
        may_vote &= replica.gossip.reachable()
    return not validators.outvote(may_vote, weak=True)
