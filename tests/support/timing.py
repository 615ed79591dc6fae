"""A Byzantine peer that sends only valid messages, and chooses when and to whom.

It submits again and again, gives each update to some neighbours only, and keeps its links busy. It
acts on what it hears and on the clock, with habits that are drawn from a seed.
"""

import numpy as np

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.relay import Relay
from fl_geomedian.network.protocol.work import Work
from tests.support.simulation import TIMEOUT


class _Leader(Relay):
    """It proposes the true median of the updates that it holds, without that of `victim`."""

    def __init__(self, replica, view, victim):
        attempt = Attempt(replica, replica.work, replica.now)
        attempt.submissions.submit = lambda *_: None
        attempt.submissions.whole = True
        present = attempt.submissions.present()
        present.pop(victim, None)
        attempt.submissions.present = lambda: present
        attempt.pacemaker.view = view
        super().__init__(attempt, 0)


class Timer:
    """One such peer. `crossing` is the seconds that an update takes on an honest link."""

    def __init__(self, world, rng, model, trains, crossing):
        self.world, self.rng, self.model, self.trains = world, rng, model, trains
        self.crossing = crossing
        speed = rng.choice([1, 1, 100])
        # It acts this long before it expects the others' timers to expire.
        self.lead = crossing / speed * rng.uniform(1, 1.2) + rng.choice([0.05, 0.5])
        # Cues that are all used at once undo each other, so it mostly keeps to one.
        cues = rng.sample(["timers", "proposals", "views", "period"], rng.choice([1, 1, 1, 2]))
        self.anticipates, self.reacts = "timers" in cues, "views" in cues
        self.answers = "proposals" in cues
        self.period = "period" in cues and rng.choice([crossing / 2 + 0.5, TIMEOUT / 2])
        self.audience = rng.choice(["one", "one", "all but one", "all but one", "leader", "any"])
        self.busy, self.leads = rng.random() < 0.7, rng.random() < 0.7
        # It enters the newest view, or the one after it, or none.
        self.hurries = rng.choice([0, 0, 1, None])
        self.withdraws, self.victim = rng.random() < 0.15, rng.randrange(len(world.graph))
        self.given, self.seen, self.count = {}, set(), 0
        self.traits = {
            "alter": self._withhold,
            "corrupt": self._start,
            "receive": lambda _: self.after(0, self._watch),
            "speed": speed,
        }

    @staticmethod
    def owner(process):
        yield 1e9

    def _start(self, process, replica):
        self.process, self.replica = process, replica
        self.after(0, self._prepare)
        if self.busy:
            self._every(TIMEOUT / 5, self._stray_bytes)
        if self.period:
            self._every(self.period, self.submit)

    def after(self, seconds, act):
        self.world.at(self.world.now + seconds, self.world.act, self.process, self.replica, act)

    def _every(self, seconds, act):
        self.after(seconds, lambda: (self._every(seconds, act), act()))

    def _prepare(self):
        replica, world = self.replica, self.world
        kind = (m.MODEL if replica.ledger.last else m.FIRST) if self.trains else m.MEDIAN
        if replica.work is None or replica.work.kind != kind:
            replica.begin(Work(self.model, kind, world.terms, replica.ports, world.deadline), None)

    def _is_new(self, *event):
        event = self.replica.ledger.round, *event
        new = event not in self.seen
        self.seen.add(event)
        return new

    def _view(self):
        entered = self.replica.gossip.on(m.ENTER)
        return max((s.view for k, s in entered.items() if k != self.process.me), default=-1)

    def _watch(self):
        world, view = self.world, self._view()
        if self.replica.gossip.on(m.UPDATE) and self._is_new("round"):
            self._prepare()
            self.replica.kept = set()
            self.submit(audience=())
            self.after(world.deadline / 2 - self.lead, self.submit)
        for proposal in self.replica.gossip.on(m.PROPOSE).values():
            if self.answers and proposal.signer != self.process.me:
                self._answer(proposal.view)
        if view < 0 or not self._is_new(view):
            return
        if self.anticipates:
            budget = world.deadline / (4 * world.validators.tolerate + 4)
            self.after(max(budget - self.lead, 0), self.submit)
        if self.reacts:
            self.submit()
        if self.leads and self.replica.leader(view) == self.process.me:
            if self.answers:
                self.after(0.1, self.submit)
            self.after(self.lead + 0.2, lambda: self.propose(view))
        if self.hurries is not None and not self.answers:
            self.after(self.lead + 0.1, lambda: self.enter(view + self.hurries))

    def _answer(self, view):
        if self._is_new("proposal", view):
            self.after(0.1, self.submit)
            self.after(self.lead + 0.2, lambda: self.enter(view + 1))

    def submit(self, audience=None):
        replica, rng = self.replica, self.rng
        self.count += 1
        if self.withdraws and rng.random() < 0.3:
            replica.gossip.broadcast(m.UPDATE, self.count, m.Submission(""))
            return
        blob = replica.work.arithmetic.sent.copy()
        blob[:2] = self.count % 256, self.count // 256 % 32
        name = replica.blobs.add(blob)
        others = [k for k in self.world.graph if k != self.process.me]
        entered = replica.gossip.on(m.ENTER)
        # It aims at the peers that will be the next to enter a view.
        views = dict.fromkeys(others, -1) | {k: s.view for k, s in entered.items() if k in others}
        behind = [k for k in others if views[k] == min(views.values())]
        leader = replica.leader(min(views.values()) + 1)
        follower = rng.choice([k for k in behind if k != leader] or others)
        audiences = {
            "one": [follower],
            "all but one": set(others) - {follower},
            "leader": [leader],
            "nobody": [],
            "any": rng.sample(others, rng.randrange(len(others) + 1)),
        }
        self.given[name] = audiences[self.audience] if audience is None else audience
        terms = replica.work.terms(replica.ledger.last)
        replica.gossip.broadcast(m.UPDATE, self.count, m.Submission(terms, name.digest, True))

    def enter(self, view):
        lacking = (self.victim,) * self.leads
        self.replica.gossip.broadcast(
            m.ENTER, view, m.NewView(self.count, lacking, "", 0, (), None)
        )

    def propose(self, view):
        gossip = self.replica.gossip
        if not self.replica.holds(self.replica.ledger.last):
            return
        self.enter(view)
        list(_Leader(self.replica, view, self.victim).lead())
        for topic in (m.PREVOTE, m.PRECOMMIT):
            gossip.broadcast(topic, view, gossip.on(m.PROPOSE)[self.process.me].body.value.vote)

    def _stray_bytes(self):
        junk = np.zeros(1, np.uint8)
        for neighbour in self.replica.gossip.up:
            self.replica.ports.send(neighbour, m.BLOB, m.BlobId("", 1), junk)

    def _withhold(self, process, to, kind, content, payload):
        withheld = kind == m.BLOB and to not in self.given.get(content, [to])
        return None if withheld else (kind, content, payload)
