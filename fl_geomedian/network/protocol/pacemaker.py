"""When a view ends. Time bears only on progress: no rule here can cause two decisions."""

import math
from collections.abc import Callable

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.submissions import Submissions
from fl_geomedian.network.result import NoAgreement
from fl_geomedian.peers.stepwise import Waiting


class NextView(Exception):
    """This view will decide nothing here, for the reason given."""


class RoundOver(Exception):
    """The round is decided."""


class Pacemaker:
    """A view ends when its budget is spent, or when nothing has moved for a timeout.

    Bytes on any link count as movement, so a slow link is no fault. Nothing adds to the budget, so
    f lying leaders in a row waste only f budgets.
    """

    def __init__(self, replica: Replica, submissions: Submissions) -> None:
        self._replica, self._submissions, self._ports = replica, submissions, replica.ports
        self.round, self.view = replica.ledger.round, -1
        self.budget = math.inf  # seconds for each view
        self.must_leave: Callable[[], bool] = lambda: False  # as the method decides
        self.awaited: list[int] = []  # peers whose statements the view is waiting for
        self.timeouts = 0
        self.trouble = "no view was decided"  # for the error at the deadline
        self.seen_under_way = False  # by a majority's updates: fewer may all be latecomers
        self._begun: float | None = None
        self._moved = 0.0

    def enter(self, view: int) -> None:
        """Start the clocks anew. A view of -1 is the time between two."""
        self.view, self._begun, self.awaited = view, None, []

    def progressed(self) -> None:
        """Something has moved."""
        self._moved = self._replica.now

    @property
    def patience(self) -> float:
        """For a sign of movement. It grows, so that a network with long delays finishes too."""
        usual = min(self._ports.timeout, self._submissions.span / 4)
        return min(usual * (1 + self.timeouts / (self._ports.validators.tolerate + 2)), self.budget)

    def ahead(self) -> int:
        """The highest view that f + 1 peers have entered, so that liars alone can move no one."""
        views = sorted((said.view for said in self._submissions.entering().values()), reverse=True)
        return max(views[self._ports.validators.tolerate :], default=-1)

    def entered(self) -> set[int]:
        """The peers that are in this view or beyond."""
        return {k for k, said in self._submissions.entering().items() if said.view >= self.view}

    def has_begun(self) -> bool:
        """Whether a quorum has entered. A peer that timed out alone would never meet the others."""
        return len(self.entered()) >= self._ports.validators.quorum(self._submissions.lenient)

    def wait(self, ready: Callable[[], object], *, most: float = math.inf) -> Waiting[None]:
        """Until `ready`, or for `most` seconds. Raises when the view, round or call must end."""
        replica, until = self._replica, self._replica.now + most
        while True:
            if replica.ledger.round != self.round:
                raise RoundOver
            majority = self._ports.validators.quorum(weak=True)
            self.seen_under_way |= len(replica.gossip.on(m.UPDATE)) >= majority
            if self.view >= 0 and (self.ahead() > self.view or self.must_leave()):
                raise NextView
            if ready() or replica.now >= until:
                return
            self._submissions.check_numbers()
            if replica.now >= self._submissions.deadline:
                raise NoAgreement(f"the round's deadline has passed. Last, {self.trouble}")
            if self.view >= 0 and self.has_begun():
                self._check_clocks()
            yield

    def refusal(self, reason: str) -> NextView:
        """Name the leader in the log."""
        self._replica.complain(leader := self._replica.leader(self.view), reason)
        return NextView(f"{self._ports.names[leader]} led, and {reason}")

    def _check_clocks(self) -> None:
        replica = self._replica
        live = self._submissions.matching().keys() & replica.gossip.reachable()
        proposed = replica.from_leader(m.PROPOSE, self.view)
        if (replica.leader(self.view) not in live and not proposed) or set(self.awaited) - live:
            raise NextView
        self._begun = replica.now if self._begun is None else self._begun
        moved = max(self._begun, self._moved, replica.gossip.last_pulse)
        if replica.now < min(moved + self.patience, self._begun + self.budget):
            return
        self.timeouts += 1
        if not (proposed or replica.from_leader(m.PLAN, self.view)):
            raise self.refusal("it held up the round, and proposed nothing in its turn")
        for peer in self.awaited:
            replica.complain(peer, "it held up the check of the result")
        silent = live - replica.gossip.on(m.PREVOTE, self.view).keys()
        raise NextView(f"a view ended with no vote from {self._ports.named(silent) or 'enough'}")
