"""The method "pds": peers find the median over the graph, and then check the leader's estimate."""

from functools import partial

import networkx as nx
import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.checking import is_median
from fl_geomedian.network.protocol.contest import Contest, Method, NextView
from fl_geomedian.network.protocol.lockstep import Lockstep
from fl_geomedian.network.protocol.messages import Plan, Proposal, Value
from fl_geomedian.network.protocol.relay import Relay
from fl_geomedian.network.result import NoAgreement
from fl_geomedian.peers.certificate import margin, measure
from fl_geomedian.peers.full import full_median
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Census, Waiting
from fl_geomedian.peers.summed import LONG, Mean, summed_median
from fl_geomedian.updates.weights import majority_radius

_TRIES = 2  # views that fail, before the method is given up
_TO_LINK = 2.0  # seconds in which a link may follow the last. Longer would delay a first round


class Pds:
    """A `Method`. A short run that certifies nothing returns `estimate`, which is this peer's."""

    def __init__(self, contest: Contest) -> None:
        self._contest, self._replica = contest, contest.replica
        work, last = contest.work, contest.last
        self._base = (
            self._replica.blobs.held[last.result] if last and work.kind == m.MODEL else None
        )
        self._share, self._refuted = "", 0
        self._lockstep: Lockstep | None = None
        self._dropped: set[frozenset[int]] = set()  # links that have stalled a view
        self._stalled: set[int] = set()  # peers that have stalled a check
        self.estimate: Array | None = None
        self.exchanges, self.converged = 0, False
        contest.attendance.submit(*work.entry(last, False, self._base))

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        self._share, last, self._lockstep = self._contest.ports.keys.random(), self._lockstep, None
        return m.digest_of(self._share), last.step if last else 0, last.silent if last else ()

    def failed(self) -> None:
        contest, tolerate = self._contest, self._contest.ports.council.tolerate
        self._stalled.update(contest.awaited if len(contest.awaited) <= tolerate else ())
        if self._refuted >= _TRIES and not contest.work.settings.fallback:
            raise NoAgreement(
                "the result of pds failed its check twice: a peer lies, or PDS did not converge. "
                'Use the method "relay", or fallback = "relay" in peer.toml'
            )

    def for_view(self, view: int) -> Method:
        """Never for dead leaders alone. All follow the first peer, or it might wait alone."""
        contest = self._contest
        if not contest.work.settings.fallback:
            return self
        begun = any(said.body.whole for said in contest.attendance.matching().values())
        if not begun and view < contest.ports.council.tolerate + _TRIES:
            return self
        contest.ports.warn("pds has failed in this round: every update now goes to every peer")
        return Relay(contest)

    def lead(self) -> Waiting[None]:
        contest, attendance = self._contest, self._contest.attendance
        yield from contest.wait(
            lambda: (
                not attendance.on_their_way()
                and attendance.live() <= contest.entered()
                and nx.is_connected(contest.board.live_graph(attendance.live()))
            ),
            most=contest.patience / 2,
        )
        yield from contest.wait(self._links_have_settled, most=min(_TO_LINK, contest.patience / 4))
        self._note_stalls()
        entering, entries = contest.board.on(m.ENTER, contest.view), attendance.present()
        graph = contest.board.live_graph(
            attendance.live() & entering.keys() - (self._stalled - {contest.ports.me})
        )
        graph.remove_edges_from((min(link), max(link)) for link in self._dropped)
        me = contest.ports.me
        members = sorted(nx.node_connected_component(graph, me)) if me in graph else []
        if len(members) < contest.ports.council.quorum(contest.lenient):
            self._dropped, self._stalled = set(), set()  # some of them were only slow
            raise NextView("too few peers are linked to each other")
        commitments = tuple(entering[k].body.commitment for k in members)
        plan = Plan(
            tuple(entries[k] for k in members), commitments, tuple(graph.subgraph(members).edges())
        )
        contest.board.say(m.PLAN, contest.view, plan)

    def follow(self) -> Waiting[Value]:
        contest, held, me = self._contest, self._replica.blobs.held, self._contest.ports.me
        yield from contest.wait(lambda: contest.from_leader(m.PLAN))
        contest.progressed()
        self._note_stalls()
        entries, commitments, graph = self._read_plan()
        yield from contest.wait(lambda: all(entry.blob in held for entry in entries.values()))
        sound = contest.work.has_finite_counters
        voters = tuple(
            k for k, entry in entries.items() if entry.finite and sound(held[entry.blob])
        )
        needed = margin(contest.work.update.length)
        blank = contest.value(tuple(entries), voters, ("", ""), False, needed)
        if not blank.voters or not (self._dropped or self._stalled):
            contest.insist_on_all(set(entries), always=not blank.voters)
        if not blank.voters:
            return blank
        counters = contest.work.counters({k: held[entries[k].blob] for k in voters})
        if me in entries:
            seed = m.digest_of([*commitments.values()])  # unknown when the updates were made
            change = yield from self._find(graph, entries, voters, seed)
            self.estimate = contest.work.update.moved(self._base, change, counters)
            del change
            contest.trouble = "the result of pds was still being checked"
            # After sums, all hold the leader's bits, and none need fetch them.
            self._replica.kept.add(digest := self._replica.blobs.add(self.estimate))
            if self._replica.leader(contest.view) == me:
                own = blank._replace(result=digest, converged=self.converged)
                contest.board.say(m.PROPOSE, contest.view, Proposal(own))
        yield from contest.wait(lambda: contest.from_leader(m.PROPOSE))
        said = contest.from_leader(m.PROPOSE)
        assert said is not None
        value: Value = said.body.value
        if not value.result or value._replace(result="", converged=False) != blank:
            raise contest.refuse("its proposal does not follow its plan")
        yield from contest.fetch(value, said)
        contest.progressed()
        result = held[value.result]
        if np.array_equal(result[contest.work.update.measured_size :], counters) and (
            yield from is_median(contest, value, result, commitments, self._share)
        ):
            return value
        if contest.work.settings.is_short and contest.work.kind == m.MEDIAN:
            return blank  # every peer keeps its own estimate
        self._refuted += 1
        raise NextView("the result of pds failed its check")

    def _find(
        self, graph: Graph, entries: dict[int, m.Entry], voters: tuple[int, ...], seed: str
    ) -> Waiting[Array]:
        """This peer's estimate of the median, less the last model if there is one."""
        contest, work, base = self._contest, self._contest.work, self._base
        update, terms = work.update, work.settings
        facts = [(contest.ports.council.weights[k], e.reach, e.peak) for k, e in entries.items()]
        census = Census(*np.array(facts).T * [k in voters for k in entries])
        own = work.own if contest.ports.me in voters else np.zeros_like(work.own)
        self._lockstep = wire = Lockstep(contest, graph)
        try:
            if update.length > LONG and not terms.is_short:
                dtype = np.float32 if update.rounding > 1e-8 else np.float64
                mean = Mean(wire, partial(update.block, own, base), update.length, dtype)
                size = majority_radius(census.reaches, census.weights)
                size += 0 if base is None else measure(update.blocks(base))[0]
                steps = summed_median(
                    wire, mean, census, seed, terms.tol, update.rounding * size / 3
                )
                self.converged = yield from steps
                if self.converged:
                    return mean.value
                del mean
            vector = np.concatenate([*update.blocks(own, base)])
            options = terms.tol, terms.max_exchanges, terms.edge_cap
            found, self.converged = yield from full_median(wire, vector, census, *options)
            return found
        finally:
            self.exchanges += wire.exchanges

    def _links_have_settled(self) -> bool:
        """A plan that lacks links takes more exchanges, and its edge caps protect less."""
        board, live = self._contest.board, self._contest.attendance.live()
        if all(board.is_live(*edge) for edge in self._contest.ports.graph.subgraph(live).edges()):
            return True
        changed = max(board.arrival(said)[1] for said in board.on(m.LINKS).values())
        return self._contest.replica.now >= changed + _TO_LINK

    def _read_plan(self) -> tuple[dict[int, m.Entry], dict[int, str], Graph]:
        contest, said = self._contest, self._contest.from_leader(m.PLAN)
        assert said is not None
        plan: Plan = said.body
        entries = contest.read_entries(plan.entries, whole=False)
        graph: Graph = nx.empty_graph(list(entries))
        graph.add_edges_from(plan.edges)
        commitments, me = dict(zip(entries, plan.commitments, strict=False)), contest.ports.me
        sound = len(graph) == len(entries) == len(commitments) > 0 and nx.is_connected(graph)
        sound = sound and all(contest.ports.graph.has_edge(*edge) for edge in plan.edges)
        own = contest.board.on(m.UPDATE)[me].body, m.digest_of(self._share)
        if not sound or (me in entries and (entries[me], commitments[me]) != own):
            raise contest.refuse("its plan makes no sense")
        return entries, commitments, graph

    def _note_stalls(self) -> None:
        """Drop the links on which the last view stalled, unless the far end was waiting too.

        A peer that waits is at an earlier step than those that wait for it. So each link that is
        dropped has a faulty end, and honest peers never cut each other because of a third.
        """
        contest = self._contest
        reports = {k: said.body for k, said in contest.board.on(m.ENTER, contest.view).items()}
        for peer, report in reports.items():
            for other in report.silent:
                theirs, link = reports.get(other), frozenset((peer, other))
                waited = theirs is not None and theirs.silent and theirs.step < report.step
                if (
                    not waited
                    and link not in self._dropped
                    and contest.ports.graph.has_edge(peer, other)
                ):
                    self._dropped.add(link)
                    name = contest.ports.names[peer]
                    self._replica.complain(
                        other, f"it held up {name}, so pds goes without that link"
                    )
