"""A peer as a process, for round after round."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.network.config import PeerConfig, read_config
from fl_geomedian.network.driver import Driver
from fl_geomedian.network.protocol import calls
from fl_geomedian.network.protocol.calls import Decided
from fl_geomedian.network.protocol.messages import FIRST, MEDIAN, MODEL, UPDATE, Value
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.result import RoundResult
from fl_geomedian.network.terms import Terms
from fl_geomedian.peers.stepwise import Waiting

log = logging.getLogger("fl_geomedian")
_TIMEOUTS = 10  # in the default deadline


class Node:
    """A peer's connections and rounds. With no `folder`, `session` must never be used again."""

    def __init__(
        self,
        config: PeerConfig,
        terms: Terms,
        timeout: float,
        session: str,
        folder: Path | None,
        deadline: float | None = None,
    ) -> None:
        timeout, tolerate = read_positive(timeout, "timeout"), config.validators.tolerate
        self._deadline = (
            _TIMEOUTS * timeout if deadline is None else read_positive(deadline, "deadline")
        )
        if 0 < terms.num_malicious_nodes < tolerate and terms.defence == "median":
            raise ValueError(
                f"num_malicious_nodes must be at least tolerate, which is {tolerate}: mixing would "
                "spread any further liar's update to all"
            )
        self._config = config
        self._awaits_absent = False  # see `Work`
        self._terms = replace(terms, fallback=config.fallback and terms.method == "pds")
        self._driver = Driver(config, timeout, session, folder)
        self._next_round = self._driver.ledger.round  # as far as the caller knows
        self._model: Value | None = None  # of the one that the caller was last given
        self._model_round = 0

    def __enter__(self) -> Self:
        self._driver.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._driver.stop(at_once=kind is not None and not issubclass(kind, Exception))

    def aggregate(self, update: Any) -> RoundResult:
        """Take part in the next round, and return the median of the peers' updates.

        `update` is one point as in `geometric_median`. Raises a kind of `RoundFailed` if this peer
        gets no model. It can then try again, with the same update or a new one. For a training
        run, see `join` and `advance`.
        """
        result = self._call(update, MEDIAN, calls.aggregate)[1]
        expected, self._next_round = self._next_round, result.round + 1
        if result.round > expected:
            warnings.warn(
                f"this peer has missed {result.round - expected} round(s), so a model that it adds "
                "these medians to is no longer the others'. Use join and advance, which fetch it",
                stacklevel=2,
            )
        return result

    def join(self, first_model: Any) -> Any:
        """Return the network's model, in the form of `first_model`.

        A new network takes the model that `peer.toml` pins. If there is none, the peers make one
        from their first models, which is the one that most of them hold if there is such a one.
        """
        decided, result = self._call(first_model, FIRST, calls.join)
        self._model, self._model_round = decided.value, decided.round
        return result.median

    def advance(self, model: Any) -> RoundResult:
        """Put in a model trained from the last that this peer returned, and get the next.

        If the others have gone on meanwhile, or the round was settled with an earlier model of
        this peer's, it is not used: the result holds their newest, and this peer is in `missing`.
        After `RoundFailed`, the last model still stands, and the call can be made again.
        """
        if self._model is None:
            raise RuntimeError("call join before advance")
        decided, result = self._call(model, MODEL, partial(calls.advance, trained_from=self._model))
        self._model, self._model_round = decided.value, decided.round
        return replace(result, model=result.median)

    def _call(self, point: Any, kind: str, call: Callable[..., Any]) -> tuple[Decided, RoundResult]:
        driver = self._driver
        if driver.links is None:
            raise RuntimeError("use the peer as a context manager: with Peer(...) as peer")
        patient = self._awaits_absent and kind != MODEL
        work = Work(point, kind, self._terms, driver.ports, self._deadline, patient)
        before = driver.links.bytes_sent
        decided: Decided = driver.call(work, partial(call, work=work))
        value = decided.value
        if self._terms.tol and not value.converged and kind != FIRST and value.voters:
            text = f"the peers are not within tol={self._terms.tol:g} of each other or the median"
            warnings.warn(text, RuntimeWarning, stacklevel=3)
        voters = set(value.voters) - (set() if decided.counted else {self._config.me})
        if kind != FIRST:
            self._tell_of_unused(decided)
        if value.weak:
            warnings.warn(
                f"round {decided.round} is not certified: a bare majority decided it, so one liar "
                "could have split the peers or set the result. State tolerate in peer.toml to "
                "refuse such rounds, and bring the missing peers back",
                stacklevel=3,
            )
        return decided, RoundResult(
            work.update.restore(decided.result),
            self._config.names_without(voters),
            value.converged,
            decided.round,
            decided.exchanges,
            driver.links.bytes_sent - before,
            certified=bool(value.result) and not value.weak,
        )

    def _tell_of_unused(self, decided: Decided) -> None:
        value = decided.value
        if not decided.counted:
            earlier = ", which holds an earlier one" * (self._config.me in value.submitted)
            log.warning("This peer's update was too late for round %d%s", decided.round, earlier)
        for peer in sorted(set(value.submitted) - set(value.voters)) if value.voters else ():
            name = self._config.members[peer].name
            log.warning("%s: its update is not finite, so it has no vote", name)


class Peer(Node):
    """One peer of a network made by `fl-geomedian peer init`. Use it as a context manager.

    Parameters
    ----------
    config
        The path of its `peer.toml`. The peer keeps its ledger and last result in the same folder.
    method
        "pds" finds the median over the graph, and checks it. "relay" passes every update to every
        peer, and finishes whatever the tolerated liars do.
    timeout
        Seconds to wait for a peer that cannot be reached, or for a sign of progress.
    deadline
        The most seconds that a call takes: ten timeouts by default. Peers that are still training
        are waited for until half of it is over.
    tol, max_exchanges
        As in `peer_median`.
    edge_cap
        For "pds": the most, in votes, that a neighbour can pull. "auto" suits the graph.
    defence, num_malicious_nodes, spectral_filter
        For "relay": as in `GeoMedian`.

    All peers must use the same options, but for `timeout` and `deadline`.
    """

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
    ) -> None:
        terms = Terms(
            method,
            tol,
            max_exchanges,
            edge_cap,
            num_malicious_nodes,
            spectral_filter,
            defence=defence,
        )
        path = Path(config) / "peer.toml" if Path(config).is_dir() else Path(config)
        super().__init__(read_config(path), terms, timeout, "", path.parent, deadline)


class Site(Peer):
    """A peer as the command runs it. Given a deadline, it waits for sites whose jobs end late."""

    def __init__(self, config: Path, **options: Any) -> None:
        super().__init__(config, **options)
        self._awaits_absent = options.get("deadline") is not None

    @property
    def open_round(self) -> int:
        """The first round that is not decided, as far as this peer has heard."""
        return self._driver.ledger.round

    @property
    def model_round(self) -> int:
        """The round of the last model that was returned."""
        return self._model_round

    def is_overdue(self) -> bool:
        """Whether other sites have waited half of the deadline for this one's update."""

        def look(replica: Replica) -> Waiting[bool]:
            said = [one for one in replica.gossip.on(UPDATE).values() if one.body.terms]
            since = sorted(map(replica.gossip.arrival, said))[replica.ports.validators.tolerate :]
            yield from ()
            return bool(since) and replica.now > since[0] + self._deadline / 2

        return bool(self._driver.call(self._driver.replica.work, look))
