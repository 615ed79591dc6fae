"""A networked peer, which takes part in one round after another."""

import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.quoting import listed
from fl_geomedian.model.schema import Schema
from fl_geomedian.network import notices
from fl_geomedian.network.config import PeerConfig, read_config
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.history import entries
from fl_geomedian.network.masks import agreed_masks, mask_ballot
from fl_geomedian.network.protocol import calls
from fl_geomedian.network.protocol.calls import Decided
from fl_geomedian.network.protocol.messages import FIRST, MEDIAN, MODEL, Value
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.reports import named_report
from fl_geomedian.network.result import RoundResult, TooFewFinite
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.update import Update
from fl_geomedian.peers.stepwise import Waiting

log = logging.getLogger("fl_geomedian")
_TIMEOUTS_PER_DEADLINE = 10  # This sets the default deadline.


class Node:
    """A peer's connections and rounds.

    Without a `folder` no votes are stored, so the same `session` must never be used again.
    """

    def __init__(
        self,
        config: PeerConfig,
        terms: Terms,
        timeout: float,
        session: str,
        folder: Path | None,
        deadline: float | None = None,
    ) -> None:
        timeout = read_positive(timeout, "timeout")
        if deadline is None:
            self._deadline = _TIMEOUTS_PER_DEADLINE * timeout
        else:
            self._deadline = read_positive(deadline, "deadline")
        tolerate = config.validators.tolerate
        if 0 < terms.num_malicious_nodes < tolerate and terms.defence == "median":
            raise ValueError(
                f"num_malicious_nodes must be at least tolerate, which is {tolerate}: mixing would "
                "spread any further Byzantine peer's update to all"
            )
        if config.validators.sizes and not terms.uses_sizes:
            notices.SIZES_UNUSED.log(log)
        self._config = config
        self._awaits_absent = False  # `Work` explains this.
        self._terms = replace(terms, fallback=config.fallback and terms.method == "pds")
        self._driver = Driver(config, timeout, session, folder)
        # The caller of `aggregate` has missed a round if the next result is of a later one.
        self._next_round = self._driver.ledger.round
        # These describe the model that `join` or `advance` last returned.
        self._model: Value | None = None
        self._model_round = 0
        self._schema: Schema | None = None
        self._first_masks: Collection[str] = ()

    def __enter__(self) -> Self:
        self._driver.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        interrupted = kind is not None and not issubclass(kind, Exception)
        self._driver.stop(at_once=interrupted)

    def aggregate(self, update: Any) -> RoundResult:
        """Take part in the next round, and return the median of the peers' updates.

        The network keeps no model. For a training run, use `join` and `advance`.

        Parameters
        ----------
        update
            An array, a tensor, a list of them or a state dict. If it has masks, the method "pds"
            takes three rounds, because the peers must first agree on which arrays those are.

        Returns
        -------
        RoundResult
            Its `median` has the container type, shapes and dtypes of `update`.

        Raises
        ------
        RoundFailed
            If this peer gets no result. It can then try again, with the same update or a new one.

        Examples
        --------
        Every peer of the network runs::

            with Peer("ann/peer.toml") as peer:
                median = peer.aggregate(gradient).median
        """
        work = self._work(update, MEDIAN)
        self._warn_of_unnamed_statistics(work)
        expected_round = self._next_round
        try:
            decided, result = self._call(work, calls.aggregate)
        except TooFewFinite:
            masks = self._agree_on_masks(work)
            if not masks:
                raise
            expected_round += 2
            work = self._work(update, MEDIAN, work.update.schema.with_masks(masks))
            decided, result = self._call(work, calls.aggregate)
        self._report(decided, result.report)
        self._next_round = result.round + 1
        if result.round > expected_round:
            notices.MISSED_ROUNDS.warn(UserWarning, count=result.round - expected_round)
        return result

    def join(self, first_model: Any) -> Any:
        """Return the network's model, and agree on a first one if the network has none.

        A new network takes the model that `peer.toml` pins. If none is pinned, the peers derive
        one from their first models. If most of them hold the same model, that is the result.

        Parameters
        ----------
        first_model
            This peer's initial model: an array, a tensor, a list of them or a state dict.

        Returns
        -------
        The network's newest model, with the container type, shapes and dtypes of `first_model`.

        Examples
        --------
        Every peer of the network runs::

            with Peer("ann/peer.toml") as peer:
                net.load_state_dict(peer.join(net.state_dict()))
        """
        own = Update(first_model).as_sent()
        self._first_masks = own.find_masks([own.pack()])
        work = self._work(first_model, FIRST)
        decided, result = self._call(work, calls.join)
        self._adopt_model(decided, work, first_model)
        if decided.value.weak:
            notices.NOT_CERTIFIED.warn(UserWarning, round=decided.round)
        return result.median

    def advance(self, model: Any) -> RoundResult:
        """Submit a trained model, and return the network's next model.

        The model is not used if the other peers have moved on meanwhile, or if the round was
        decided with an earlier model from this peer. The result then holds the network's newest
        model, and names this peer in `missing`.

        Parameters
        ----------
        model
            The model that `join` or `advance` last returned, after local training.

        Returns
        -------
        RoundResult
            Its `model` is the next global model.

        Raises
        ------
        RoundFailed
            If the round gives no model. The last model still stands, and the call can be repeated.

        Examples
        --------
        After `join`, every peer repeats::

            train(net)
            net.load_state_dict(peer.advance(net.state_dict()).model)
        """
        if self._model is None:
            raise RuntimeError("call join before advance")
        work = self._work(model, MODEL, self._schema)
        decided, result = self._call(work, partial(calls.advance, trained_from=self._model))
        self._adopt_model(decided, work, model)
        self._report(decided, result.report)
        return replace(result, model=result.median)

    def _work(self, point: Any, kind: str, schema: Schema | None = None) -> Work:
        return Work(
            point,
            kind,
            self._terms,
            self._driver.ports,
            self._deadline,
            awaits_absent=self._awaits_absent and kind != MODEL,
            schema=schema,
            first_masks=self._first_masks,
        )

    def _call(self, work: Work, call: Callable[..., Any]) -> tuple[Decided, RoundResult]:
        links = self._driver.links
        if links is None:
            raise RuntimeError("use the peer as a context manager: with Peer(...) as peer")
        sent_before = links.bytes_sent
        decided: Decided = self._driver.call(work, partial(call, work=work))
        value = decided.value
        voters = set(value.voters)
        if not decided.counted:
            voters.discard(self._config.me)
        names = self._driver.ports.names
        return decided, RoundResult(
            median=work.update.restore(decided.result),
            missing=self._config.names_without(voters),
            converged=value.converged,
            round=decided.round,
            exchanges=decided.exchanges,
            bytes_sent=links.bytes_sent - sent_before,
            certified=bool(value.result) and not value.weak,
            report=named_report(work.reports.get(value.name, RoundReport()), value, names),
        )

    def _adopt_model(self, decided: Decided, work: Work, point: Any) -> None:
        """Take the next round's roles from the global model, of which all peers have the bits."""
        self._model = decided.value
        self._model_round = decided.round
        self._schema = work.update.schema_from(decided.result)
        if self._schema.coordinatewise != work.update.schema.coordinatewise:
            # This peer forwards messages while it trains, and their sizes depend on the roles.
            self._driver.call(self._work(point, work.kind, self._schema), _do_nothing)

    def _agree_on_masks(self, failed: Work) -> list[str]:
        """Find the masks in one more round. Relayed updates have been searched for them already."""
        if not failed.by_pds or failed.update.points.container is None:
            return []
        ballot = self._work(mask_ballot(failed.update), MEDIAN)
        _, result = self._call(ballot, calls.aggregate)
        return agreed_masks(failed.update, result.median)

    def _warn_of_unnamed_statistics(self, work: Work) -> None:
        """Only `Peer` warns, because a Flower server has assigned the roles for its nodes."""

    def _report(self, decided: Decided, report: RoundReport) -> None:
        """Record a decided round's report, and warn the caller about whatever went wrong."""
        value = decided.value
        if report.distances:
            tables = {name: dict(table) for name, table in vars(report).items() if table}
            self._driver.record(entries.REPORT, decided.round, {"report": tables})
        if self._terms.tol and value.voters and not value.converged:
            notices.ROUND_NOT_CONVERGED.warn(depth=2, tol=self._terms.tol)
        if not decided.counted:
            why = ", which holds an earlier one" if self._config.me in value.submitted else ""
            notices.UPDATE_TOO_LATE.log(log, round=decided.round, why=why)
        if value.voters:
            for peer in sorted(set(value.submitted) - set(value.voters)):
                notices.UPDATE_NOT_FINITE.log(log, peer=self._config.members[peer].name)
        if report.suspects:
            suspects = ", ".join(f"{name} ({why})" for name, why in report.suspects.items())
            notices.SUSPECTS.log(log, round=decided.round, suspects=suspects)
        if value.weak:
            notices.NOT_CERTIFIED.warn(UserWarning, depth=2, round=decided.round)


def _do_nothing(replica: Replica) -> Waiting[None]:
    yield from ()


def _option(read: Callable[["Peer"], Any]) -> Any:
    """Return an attribute that reads an option back, and refuses assignment."""

    def refuse(peer: "Peer", value: object) -> None:
        raise AttributeError("the options of a Peer cannot be changed. Pass them to a new Peer")

    return property(read, refuse, doc="The option of this name, which is read-only.")


class Peer(Node):
    """One peer of a network made by `fl-geomedian peer init`. Use it as a context manager.

    All peers must use the same options, except for `timeout` and `deadline`. Each option can be
    read back as an attribute, and assigning to one raises `AttributeError`.

    Parameters
    ----------
    config
        The path of its `peer.toml`. The peer keeps its ledger and last result in the same folder.
    method
        "pds" finds the median by exchanges between neighbours, and then checks it. "relay" passes
        every update to every peer, and finishes whatever the tolerated Byzantine peers do.
    timeout
        The seconds to wait for a peer that cannot be reached, or for a sign of progress.
    deadline
        The most seconds that a round takes, by default ten timeouts. Peers that are still training
        are waited for until half of it has passed.
    tol, max_exchanges
        These are as in `peer_median`.
    edge_cap
        For "pds", this limits the influence of one neighbour, in units of one peer's weight.
        "auto" chooses a limit that suits the graph.
    defence, num_malicious_nodes, spectral_filter
        These are as in `GeoMedian`. The filter takes its sizes from `peer.toml`.
        `num_malicious_nodes` needs the method "relay".
    lora, lora_scale
        Aggregate LoRA adapters by their products, `lora_scale` * B A. This needs the method
        "relay". All peers' adapters have the same ranks.

    Examples
    --------
    Every peer of the network runs::

        with Peer("ann/peer.toml", defence="filter") as peer:
            model = peer.join(first_model)
            for _ in range(50):
                model = peer.advance(train(model)).model
    """

    method = _option(lambda peer: peer._terms.method)
    timeout = _option(lambda peer: peer._driver.ports.timeout)
    deadline = _option(lambda peer: peer._deadline)
    tol = _option(lambda peer: peer._terms.tol)
    max_exchanges = _option(lambda peer: peer._terms.max_exchanges)
    edge_cap = _option(lambda peer: peer._terms.edge_cap)
    defence = _option(lambda peer: peer._terms.defence)
    num_malicious_nodes = _option(lambda peer: peer._terms.num_malicious_nodes)
    spectral_filter = _option(lambda peer: peer._terms.spectral_filter)
    lora = _option(lambda peer: peer._terms.lora)
    lora_scale = _option(lambda peer: peer._terms.lora_scale)

    def __init__(
        self,
        config: Path | str,
        *,
        method: str = "pds",
        timeout: float = 60.0,
        deadline: float | None = None,
        tol: float = 1e-6,
        max_exchanges: int | None = None,
        edge_cap: float | str | None = None,
        defence: str | None = None,
        num_malicious_nodes: int = 0,
        spectral_filter: bool = False,
        lora: bool = False,
        lora_scale: float = 1.0,
    ) -> None:
        terms = Terms(
            method=method,
            tol=tol,
            max_exchanges=max_exchanges,
            edge_cap=edge_cap,
            num_malicious_nodes=num_malicious_nodes,
            spectral_filter=spectral_filter,
            defence=defence,
            lora=lora,
            lora_scale=lora_scale,
        )
        path = Path(config) / "peer.toml" if Path(config).is_dir() else Path(config)
        super().__init__(read_config(path), terms, timeout, "", path.parent, deadline)

    def _warn_of_unnamed_statistics(self, work: Work) -> None:
        statistics = work.arithmetic.compact.statistics_in(work.arithmetic.sent)
        keys = [key for key in work.update.schema.in_distance if key in statistics]
        if keys:
            notices.UNNAMED_STATISTICS.warn(UserWarning, depth=2, keys=listed(keys, 4))
