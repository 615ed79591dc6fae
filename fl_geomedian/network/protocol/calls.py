"""The operations `aggregate`, `join` and `advance`, as generators that a replica runs."""

from typing import NamedTuple

from fl_geomedian.checks.types import Array
from fl_geomedian.network import notices
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.consensus import Consensus
from fl_geomedian.network.protocol.evidence import complete_report
from fl_geomedian.network.protocol.filtering import PdsFilter
from fl_geomedian.network.protocol.pds import PdsMethod
from fl_geomedian.network.protocol.relay import Relay
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.result import RoundFailed, TooFewFinite
from fl_geomedian.peers.stepwise import Waiting


class Decided(NamedTuple):
    """The outcome of a successful call."""

    round: int
    value: m.Value
    result: Array
    # This is True if the value was computed with this call's update.
    counted: bool
    exchanges: int = 0


def aggregate(replica: Replica, work: Work) -> Waiting[Decided]:
    """Return the median of the next round that is still open.

    A peer that has been offline first enters a round that the others may have decided long ago.
    That round's median is returned only if it includes this call's update, or if this peer saw the
    round in progress. It is never returned if this peer, or most peers in that round, have
    submitted new updates since.
    """
    begun = replica.now
    ledger = replica.ledger
    while True:
        if _has_model(replica):
            raise ValueError(
                "this network keeps a model, which aggregate would replace: use advance"
            )
        if ledger.last and ledger.last.memory:
            yield from _last_result(replica, work, begun)
        round_number = ledger.round
        first_try = ledger.attempt < 0
        attempt, pds = yield from _take_part(replica, work, begun)
        value = ledger.last
        if value is None or ledger.round > round_number + 1:
            continue
        counted = replica.used_update == work.digest
        if replica.ports.me in replica.outdated or 2 * len(replica.outdated) > len(value.submitted):
            replica.ports.warn(notices.EARLIER_TRY, round=round_number)
        elif work.fits(value) and ((first_try and counted) or attempt.pacemaker.seen_under_way):
            result = yield from _last_result(replica, work, begun)
            if ledger.round > round_number + 1:
                continue
            _require_voters(replica, work, value)
            if result is None and pds:
                result = pds.estimate
            if result is None:
                raise RoundFailed("this peer had no part in a round that gave no common result")
            return Decided(round_number, value, result, counted, pds.exchanges if pds else 0)


def join(replica: Replica, work: Work) -> Waiting[Decided]:
    """Return the network's model. If the network has none, agree on a first model."""
    begun = replica.now
    ledger = replica.ledger
    gossip = replica.gossip
    while not _has_model(replica):
        round_number = ledger.round
        yield from _take_part(replica, work, begun)
        if (
            ledger.last
            and replica.ports.me in ledger.last.submitted
            and ledger.round == round_number + 1
        ):
            _require_voters(replica, work, ledger.last)
    pinned = None if ledger.decision else ledger.last
    if pinned and work.fits(pinned) and not replica.holds(pinned):
        # The config pins a model by its digest, and the caller's model may be that one.
        local_model = work.packed_like(pinned)
        if digest_of_blob(local_model) == pinned.result:
            replica.blobs.add(local_model, pinned.result)
    # Neighbours announce any newer model when they connect. If none connects in time, `advance`
    # discovers the newer model later.
    while replica.now < begun + min(replica.ports.timeout, work.span):
        known = gossip.on(m.LINKS).keys()
        expected = set(replica.ports.graph[replica.ports.me])
        all_neighbours = expected - replica.gone <= known & set(gossip.up)
        if all_neighbours or len(gossip.reachable() & known) >= replica.ports.validators.quorum():
            break
        yield
    return (yield from _newest_model(replica, work, begun))


def advance(replica: Replica, work: Work, trained_from: m.Value) -> Waiting[Decided]:
    """Submit a trained model, and return the network's next model.

    The model is submitted only if it was trained from the newest global model. A round that
    reproduced the same bits still counts as newer, and it may have been the final round.
    """
    begun = replica.now
    ledger = replica.ledger
    pds = None
    if (yield from _last_result(replica, work, begun)) is None:
        raise _layout_mismatch()
    last = ledger.last
    if last and _is_same_model(last, trained_from):
        round_number = ledger.round
        _, pds = yield from _take_part(replica, work, begun)
        if ledger.last and ledger.round == round_number + 1:
            _require_voters(replica, work, ledger.last)
    decided = yield from _newest_model(replica, work, begun)
    return decided._replace(exchanges=pds.exchanges if pds else 0)


def _is_same_model(last: m.Value, trained_from: m.Value) -> bool:
    """Return whether `last` is `trained_from`, or a round without voters that carried it over."""
    if last.voters:
        return last.name == trained_from.name
    return last.result == trained_from.result


def _has_model(replica: Replica) -> bool:
    return replica.ledger.last is not None and replica.ledger.last.kind != m.MEDIAN


def _take_part(
    replica: Replica, work: Work, begun: float
) -> Waiting[tuple[Attempt, PdsMethod | None]]:
    attempt = Attempt(replica, work, begun)
    kind_of_pds = PdsFilter if work.settings.defence == "filter" else PdsMethod
    pds = kind_of_pds(attempt) if work.by_pds else None
    try:
        yield from Consensus(attempt, pds or Relay(attempt, work.span / 2)).run()
    finally:
        # The callback closes a reference cycle, which would keep this round's models in memory.
        attempt.pacemaker.must_leave = lambda: False
        if replica.ledger.round == attempt.pacemaker.round:
            _announce_standby(replica)
    complete_report(attempt)
    return attempt, pds


def _announce_standby(replica: Replica) -> None:
    """Broadcast that this peer has no update at present, and that the others should wait."""
    replica.gossip.broadcast(m.UPDATE, replica.ledger.next_attempt(), m.Submission(""))


def _newest_model(replica: Replica, work: Work, begun: float) -> Waiting[Decided]:
    result = yield from _last_result(replica, work, begun)
    last = replica.ledger.last
    if last is None or result is None:
        raise _layout_mismatch()
    if last.submitted and replica.ports.me not in last.submitted:
        _announce_standby(replica)
    return Decided(replica.ledger.round - 1, last, result, replica.used_update == work.digest)


def _last_result(replica: Replica, work: Work, begun: float) -> Waiting[Array | None]:
    """Wait for the last round's result. Return None if there is none of this model's layout."""
    while (last := replica.ledger.last) and work.fits(last) and not replica.holds(last):
        if replica.now >= begun + work.span:
            if replica.ledger.decision:
                raise RoundFailed(
                    "the round was decided, but no neighbour delivered its result in time"
                )
            raise RoundFailed(
                "peer.toml names a model that this peer lacks, and no neighbour delivered it"
            )
        yield
    if last and work.fits(last) and last.result:
        return work.widened(last, replica.blob_of(last.result))
    return None


def _layout_mismatch() -> ValueError:
    return ValueError("the network's model has other keys, shapes or dtypes than this one")


def _require_voters(replica: Replica, work: Work, value: m.Value) -> None:
    """Raise `RoundFailed`, with the cause, if the round was decided without a result."""
    validators = replica.ports.validators
    if value.voters:
        return
    margin = work.margin(whole=not work.by_pds)
    if validators.outvote(value.submitted) and not validators.outvote(
        value.submitted, margin=margin
    ):
        raise RoundFailed(
            "with these weights, the check of pds could not outvote a Byzantine peer: use the "
            'method "relay", or weights that are more even'
        )
    raise TooFewFinite(
        f"too few of the {len(value.submitted)} updates are finite: a majority of the "
        f"{validators.n} peers must be, and enough to outvote any Byzantine peers"
    )
