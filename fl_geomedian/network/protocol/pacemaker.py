"""Timeouts and view changes. They affect only liveness, and cannot cause two decisions."""

import math
from collections.abc import Callable

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.submissions import Submissions
from fl_geomedian.network.result import NoAgreement
from fl_geomedian.peers.stepwise import Waiting


class NextView(Exception):
    """This peer abandons the current view. The text gives the reason."""


class RoundOver(Exception):
    """The round has been decided, so its views end."""


class Pacemaker:
    """The timer that ends a view when its time budget is spent, or nothing moves for a timeout.

    Bytes on any link count as progress, so a slow link is not a fault. Nothing extends the budget,
    so f Byzantine leaders in a row waste only f budgets.
    """

    def __init__(self, replica: Replica, submissions: Submissions) -> None:
        self._replica = replica
        self._submissions = submissions
        self._ports = replica.ports
        self.round = replica.ledger.round
        self.view = -1
        # Each view may last this many seconds.
        self.budget = math.inf
        # The method can set this callback to end a view early.
        self.must_leave: Callable[[], bool] = lambda: False
        # The view is waiting for signed messages from these peers.
        self.awaited: list[int] = []
        self.timeouts = 0
        # The error at the deadline quotes this description of the latest problem.
        self.last_problem = "no view was decided"
        # The round counts as seen in progress once a majority's updates have arrived. Fewer could
        # all come from peers that are late.
        self.seen_under_way = False
        self._begun: float | None = None
        self._moved = 0.0

    def enter(self, view: int) -> None:
        """Reset the timers for a new view. A view of -1 stands for the time between two views."""
        self.view = view
        self._begun = None
        self._replica.fetches_until = math.inf
        self.awaited = []

    def progressed(self) -> None:
        """Record that the view has made progress."""
        self._moved = self._replica.now

    @property
    def patience(self) -> float:
        """The seconds to wait for progress. They grow with each timeout, to suit slow networks."""
        usual = min(self._ports.timeout, self._submissions.span / 4)
        return min(usual * (1 + self.timeouts / (self._ports.validators.tolerate + 2)), self.budget)

    def ahead(self) -> int:
        """Return the highest view that f + 1 peers have entered, at least one of them honest."""
        views = sorted(
            (message.view for message in self._submissions.entering().values()), reverse=True
        )
        return max(views[self._ports.validators.tolerate :], default=-1)

    def entered(self) -> set[int]:
        """Return the peers that have entered this view or a later one."""
        return {
            k for k, message in self._submissions.entering().items() if message.view >= self.view
        }

    def has_begun(self) -> bool:
        """Return whether a quorum has entered this view.

        The timers start only then, because a peer that timed out alone would stay ahead of the
        others for ever.
        """
        return len(self.entered()) >= self._ports.validators.quorum(self._submissions.lenient)

    def wait(self, ready: Callable[[], object], *, most: float = math.inf) -> Waiting[None]:
        """Wait until `ready` returns a true value, or for at most `most` seconds.

        This raises `NextView`, `RoundOver` or `RoundFailed` if the view, the round or the call ends
        first.
        """
        replica = self._replica
        until = self._replica.now + most
        while True:
            if replica.ledger.round != self.round:
                raise RoundOver
            majority = self._ports.validators.quorum(weak=True)
            self.seen_under_way |= len(replica.gossip.on(m.UPDATE)) >= majority
            if self.view >= 0 and (self.ahead() > self.view or self.must_leave()):
                raise NextView
            if ready() or replica.now >= until:
                return
            self._submissions.check_enough_peers()
            if replica.now >= self._submissions.deadline:
                raise NoAgreement(
                    f"the round's deadline has passed. Most recently, {self.last_problem}"
                )
            if self.view >= 0 and self.has_begun():
                self._check_clocks()
            else:
                replica.fetches_until = math.inf
            yield

    def refusal(self, reason: str) -> NextView:
        """Log a warning about the leader, and return the exception that ends its view."""
        leader = self._replica.leader(self.view)
        self._replica.warn_about(leader, reason)
        return NextView(f"{self._ports.names[leader]} led, and {reason}")

    def _check_clocks(self) -> None:
        replica = self._replica
        live = self._submissions.matching().keys() & replica.gossip.reachable()
        proposed = replica.from_leader(m.PROPOSE, self.view)
        if (replica.leader(self.view) not in live and not proposed) or set(self.awaited) - live:
            raise NextView
        if self._begun is None:
            self._begun = replica.now
        replica.fetches_until = min(replica.fetches_until, replica.now)
        moved = max(self._begun, self._moved, replica.gossip.last_heartbeat)
        if replica.now < min(moved + self.patience, self._begun + self.budget):
            return
        self.timeouts += 1
        if not (proposed or replica.from_leader(m.PLAN, self.view)):
            raise self.refusal("it held up the round, and proposed nothing in its turn")
        for peer in self.awaited:
            replica.warn_about(peer, "it held up the check of the result")
        silent = live - replica.gossip.on(m.PREVOTE, self.view).keys()
        names = self._ports.named(silent) or "enough peers"
        raise NextView(f"a view ended with no vote from {names}")
