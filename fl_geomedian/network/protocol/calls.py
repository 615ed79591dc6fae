"""What `aggregate`, `join` and `advance` do, as calls of a replica."""

from typing import NamedTuple

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attendance import Attendance
from fl_geomedian.network.protocol.contest import Contest
from fl_geomedian.network.protocol.pds import Pds
from fl_geomedian.network.protocol.relay import Relay
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.result import RoundFailed
from fl_geomedian.peers.stepwise import Waiting


class Decided(NamedTuple):
    """How a call ends well."""

    round: int
    value: m.Value
    result: Array
    counted: bool  # whether the value was made with this call's update
    exchanges: int = 0


def aggregate(replica: Replica, work: Work, span: float) -> Waiting[Decided]:
    """The median of the next round that is still open.

    A peer that has been away first enters a round that the others may have long decided. That
    round's median is the answer only if this call's update is in it, or it was seen under way.
    It is never the answer if this peer, or most of those in it, have put in new updates since.
    """
    begun = replica.now
    while True:
        if (last := replica.ledger.last) and last.kind != m.MEDIAN:
            raise ValueError(
                "this network keeps a model, which aggregate would replace: use advance"
            )
        if last and last.memory and last.layout == work.layout:
            yield from _last_result(replica, work, begun + span)
        number, first_try = replica.ledger.round, replica.ledger.attempt < 0
        contest, pds = yield from _take_part(replica, work, begun, span)
        value = replica.ledger.last
        if value is None or replica.ledger.round > number + 1 or value.layout != work.layout:
            continue
        counted = replica.used_update == work.digest
        if replica.ports.me in replica.outdated or 2 * len(replica.outdated) > len(value.submitted):
            replica.ports.warn(
                f"Round {number} was settled with the updates of an earlier try, so this call "
                "goes on to the next round"
            )
        elif (first_try and counted) or contest.seen_under_way:
            result = yield from _last_result(replica, work, begun + span)
            if replica.ledger.round > number + 1:
                continue
            _require_voters(replica, value)
            if not value.result and pds:
                result = pds.estimate
            if result is None:
                raise RoundFailed("this peer had no part in a round that gave no common result")
            return Decided(number, value, result, counted, pds.exchanges if pds else 0)


def join(replica: Replica, work: Work, span: float) -> Waiting[Decided]:
    """The network's model. If it has none, agree on one."""
    begun, neighbours = replica.now, replica.ports.graph[replica.ports.me]
    while not _has_model(replica):
        number = replica.ledger.round
        yield from _take_part(replica, work, begun, span)
        if (
            (last := replica.ledger.last)
            and replica.ports.me in last.submitted
            and replica.ledger.round == number + 1
        ):
            _require_voters(replica, last)
    # Neighbours tell of a later model as they connect. If none does, `advance` finds out.
    while replica.now < begun + min(replica.ports.timeout, span) and not all(
        k in replica.board.on(m.LINKS) and k in replica.board.up
        for k in neighbours
        if k not in replica.gone
    ):
        if (
            len(replica.board.reachable() & replica.board.on(m.LINKS).keys())
            >= replica.ports.council.quorum()
        ):
            break
        yield
    return (yield from _newest_model(replica, work, begun + span))


def advance(replica: Replica, work: Work, span: float, trained_from: str) -> Waiting[Decided]:
    """The next model. A model that was trained from any but the newest is never submitted."""
    begun, last, pds = replica.now, replica.ledger.last, None
    if last and last.result == trained_from:
        number = replica.ledger.round
        _, pds = yield from _take_part(replica, work, begun, span)
        if (last := replica.ledger.last) and replica.ledger.round == number + 1:
            _require_voters(replica, last)
    decided = yield from _newest_model(replica, work, begun + span)
    return decided._replace(exchanges=pds.exchanges if pds else 0)


def _has_model(replica: Replica) -> bool:
    return replica.ledger.last is not None and replica.ledger.last.kind != m.MEDIAN


def _take_part(
    replica: Replica, work: Work, begun: float, span: float
) -> Waiting[tuple[Contest, Pds | None]]:
    contest = Contest(replica, work, attendance := Attendance(replica, work, begun, span))
    pds = Pds(contest) if work.by_pds else None
    try:
        yield from contest.run(pds or Relay(contest))
    finally:
        if replica.ledger.round == contest.round:
            attendance.withdraw()
    return contest, pds


def _newest_model(replica: Replica, work: Work, deadline: float) -> Waiting[Decided]:
    result = yield from _last_result(replica, work, deadline)
    assert replica.ledger.last is not None and result is not None
    counted = replica.used_update == work.digest
    return Decided(replica.ledger.round - 1, replica.ledger.last, result, counted)


def _last_result(replica: Replica, work: Work, deadline: float) -> Waiting[Array | None]:
    while (last := replica.ledger.last) and last.layout == work.layout and not replica.holds(last):
        if replica.now >= deadline:
            raise RoundFailed(
                "the round was decided, but no neighbour delivered its result in time"
            )
        yield
    if last and last.layout != work.layout and work.kind != m.MEDIAN:
        raise ValueError("the network's model has other keys, shapes or dtypes than this one")
    return replica.blobs.held.get(last.result) if last else None


def _require_voters(replica: Replica, value: m.Value) -> None:
    if not value.voters:
        raise RoundFailed(
            f"too few of the {len(value.submitted)} updates are finite: a majority of the "
            f"{replica.ports.council.n} peers must be, and enough to outvote any liars"
        )
