"""What `aggregate`, `join` and `advance` do, as calls of a replica."""

from typing import NamedTuple

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.consensus import Consensus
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


def aggregate(replica: Replica, work: Work) -> Waiting[Decided]:
    """The median of the next round that is still open.

    A peer that has been away first enters a round that the others may have long decided. That
    round's median is the answer only if this call's update is in it, or it was seen under way.
    It is never the answer if this peer, or most of those in it, have put in new updates since.
    """
    begun, ledger = replica.now, replica.ledger
    while True:
        if _has_model(replica):
            raise ValueError(
                "this network keeps a model, which aggregate would replace: use advance"
            )
        if ledger.last and ledger.last.memory:
            yield from _last_result(replica, work, begun)
        number, first_try = ledger.round, ledger.attempt < 0
        attempt, pds = yield from _take_part(replica, work, begun)
        if (value := ledger.last) is None or ledger.round > number + 1:
            continue
        counted = replica.used_update == work.digest
        if replica.ports.me in replica.outdated or 2 * len(replica.outdated) > len(value.submitted):
            replica.ports.warn(
                f"Round {number} was settled with the updates of an earlier try, so this call "
                "goes on to the next round"
            )
        elif work.fits(value) and ((first_try and counted) or attempt.pacemaker.seen_under_way):
            result = yield from _last_result(replica, work, begun)
            if ledger.round > number + 1:
                continue
            _require_voters(replica, work, value)
            result = pds.estimate if pds and result is None else result
            if result is None:
                raise RoundFailed("this peer had no part in a round that gave no common result")
            return Decided(number, value, result, counted, pds.exchanges if pds else 0)


def join(replica: Replica, work: Work) -> Waiting[Decided]:
    """The network's model. If it has none, agree on one."""
    begun, ledger, gossip = replica.now, replica.ledger, replica.gossip
    while not _has_model(replica):
        number = ledger.round
        yield from _take_part(replica, work, begun)
        if ledger.last and replica.ports.me in ledger.last.submitted and ledger.round == number + 1:
            _require_voters(replica, work, ledger.last)
    if ledger.last and not ledger.decision and not replica.holds(ledger.last):
        own = work.arithmetic.own  # the config names a model, and this may be the one
        if digest_of_blob(own) == ledger.last.result:
            replica.blobs.add(own, ledger.last.result)
    # Neighbours tell of a later model as they connect. If none does, `advance` finds out.
    while replica.now < begun + min(replica.ports.timeout, work.span):
        known, expected = gossip.on(m.LINKS).keys(), set(replica.ports.graph[replica.ports.me])
        all_neighbours = expected - replica.gone <= known & set(gossip.up)
        if all_neighbours or len(gossip.reachable() & known) >= replica.ports.validators.quorum():
            break
        yield
    return (yield from _newest_model(replica, work, begun))


def advance(replica: Replica, work: Work, trained_from: m.Value) -> Waiting[Decided]:
    """The next model. A model that was trained from any but the newest is never submitted.

    A round that made the same bits again has made a newer model, and it may have been the last.
    """
    begun, ledger, pds = replica.now, replica.ledger, None
    if (yield from _last_result(replica, work, begun)) is None:
        raise _other_model()
    if (last := ledger.last) and (
        last.name == trained_from.name if last.voters else last.result == trained_from.result
    ):
        number = ledger.round
        _, pds = yield from _take_part(replica, work, begun)
        if ledger.last and ledger.round == number + 1:
            _require_voters(replica, work, ledger.last)
    decided = yield from _newest_model(replica, work, begun)
    return decided._replace(exchanges=pds.exchanges if pds else 0)


def _has_model(replica: Replica) -> bool:
    return replica.ledger.last is not None and replica.ledger.last.kind != m.MEDIAN


def _take_part(replica: Replica, work: Work, begun: float) -> Waiting[tuple[Attempt, Pds | None]]:
    attempt = Attempt(replica, work, begun)
    pds = Pds(attempt) if work.by_pds else None
    try:
        yield from Consensus(attempt, pds or Relay(attempt, work.span / 2)).run()
    finally:
        if replica.ledger.round == attempt.pacemaker.round:
            _stand_by(replica)
    return attempt, pds


def _stand_by(replica: Replica) -> None:
    """Tell the others that this peer has no update in now, and is to be waited for."""
    replica.gossip.say(m.UPDATE, replica.ledger.next_attempt(), m.Submission(""))


def _newest_model(replica: Replica, work: Work, begun: float) -> Waiting[Decided]:
    result, last = (yield from _last_result(replica, work, begun)), replica.ledger.last
    if last is None or result is None:
        raise _other_model()
    if last.submitted and replica.ports.me not in last.submitted:
        _stand_by(replica)
    return Decided(replica.ledger.round - 1, last, result, replica.used_update == work.digest)


def _last_result(replica: Replica, work: Work, begun: float) -> Waiting[Array | None]:
    while (last := replica.ledger.last) and work.fits(last) and not replica.holds(last):
        if replica.now >= begun + work.span:
            pinned = "peer.toml names a model that this peer lacks, and no neighbour delivered it"
            late = "the round was decided, but no neighbour delivered its result in time"
            raise RoundFailed(late if replica.ledger.decision else pinned)
        yield
    if last and work.fits(last) and last.result:
        return work.widened(last, replica.blob_of(last.result))
    return None


def _other_model() -> ValueError:
    return ValueError("the network's model has other keys, shapes or dtypes than this one")


def _require_voters(replica: Replica, work: Work, value: m.Value) -> None:
    validators = replica.ports.validators
    if value.voters:
        return
    if validators.outvote(value.submitted) > validators.outvote(
        value.submitted, margin=work.margin(whole=not work.by_pds)
    ):
        raise RoundFailed(
            "under these weights, the check of pds could not outvote a liar: use the method "
            '"relay", or weights that are more even'
        )
    raise RoundFailed(
        f"too few of the {len(value.submitted)} updates are finite: a majority of the "
        f"{validators.n} peers must be, and enough to outvote any liars"
    )
