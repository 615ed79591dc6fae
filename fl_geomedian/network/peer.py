"""A peer as a process, for round after round."""

import warnings
from contextlib import closing
from pathlib import Path
from typing import Any, Self

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.network.census import MOST_COUNTER_BYTES
from fl_geomedian.network.config import PeerConfig, read_config
from fl_geomedian.network.consensus import Consensus
from fl_geomedian.network.flood import Flood
from fl_geomedian.network.ledger import HELLO, Ledger
from fl_geomedian.network.links import Links
from fl_geomedian.network.outbox import Outbox
from fl_geomedian.network.relay import run_relay
from fl_geomedian.network.result import Agreed, RoundFailed, RoundResult
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.tls import Channel, start_server
from fl_geomedian.network.update import Update
from fl_geomedian.network.wire import Frame
from fl_geomedian.passes.threads import numerics

_CATCH_UPS = 3


class Node:
    """A peer's connections and rounds. With no `folder`, `session` must never be used again."""

    def __init__(
        self, config: PeerConfig, terms: Terms, timeout: float, session: str, folder: Path | None
    ) -> None:
        self._config, self._terms, self._session = config, terms, session
        self._timeout = read_positive(timeout, "timeout")
        self._ledger = Ledger(config, session, folder)
        self._server: Any = None

    def __enter__(self) -> Self:
        self._outbox = Outbox(min(max(self._timeout / 8, 0.02), 0.25), self._ledger.proof)
        handlers = {"Listen": self._outbox.listen, "Fetch": self._outbox.fetch}
        self._server = start_server(self._config, handlers)
        self._channels = {k: Channel(self._config, k) for k in self._config.neighbours}
        return self

    def __exit__(self, *_: object) -> None:
        self._outbox.stop()
        for channel in self._channels.values():
            channel.close()
        # The grace lets last frames leave. A stalled neighbour would use all of it.
        self._server.stop(min(self._timeout, 5)).wait()
        self._server = None

    def aggregate(self, update: Any) -> RoundResult:
        """Take part in the next round, and return the median of the peers' updates.

        `update` is one point as in `geometric_median`. Raises `NoMajority` or `NoAgreement`, both
        kinds of `RoundFailed`, if this peer gets no model. It can then try the next round.
        """
        if self._server is None:
            raise RuntimeError("use the peer as a context manager: with Peer(...) as peer")
        own, size = Update(update, statistics_apart=self._terms.method == "relay"), 0
        if self._terms.method == "pds":
            size = 8 * sum(entry.layer.size for entry in own.measured)
            if len(own.pack(own.counters)) > MOST_COUNTER_BYTES:
                raise ValueError(
                    f'"pds" carries at most {MOST_COUNTER_BYTES} bytes of integer and boolean '
                    'entries: leave them out of the update, or use the method "relay"'
                )
        digest = self._terms.digest(self._config.network_id, self._session, own.layout)
        for _ in range(_CATCH_UPS):
            number = self._ledger.next_round
            template = Frame(number, 0, digest, size=size)
            links = Links(self._config, self._outbox, self._channels, template, self._timeout)
            with closing(links):
                flood = Flood(links, self._session, number)
                if self._call_roll(flood, number):
                    return self._result(self._agree(flood, own), number)
        raise RoundFailed("the others keep starting rounds without this peer: raise their timeout")

    def _call_roll(self, flood: Flood, number: int) -> bool:
        """True if a majority is in this round, and False if it has moved on."""
        flood.poll(HELLO, "")
        flood.step()
        # Only a later round's proof counts at once: a liar could show this round's to anyone.
        if self._catch_up([frame for frame in flood.links.passed if frame.round > number]):
            return False
        for _ in range(flood.span - 1):
            flood.step()
        hellos = tuple(note for notes in flood.notes[HELLO].values() for note in notes)
        if self._catch_up([Frame(number, 0, "", hellos)]):
            return True
        if not self._catch_up(flood.links.passed):
            flood.require_majority({note.origin for note in hellos if not note.body})
        return False

    def _catch_up(self, proofs: list[Frame]) -> bool:
        moved = [self._ledger.advance(proof.round, list(proof.notes)) for proof in proofs]
        if self._ledger.proof:
            self._outbox.prove(self._ledger.proof)
        return any(moved)

    def _agree(self, flood: Flood, update: Update) -> Agreed:
        terms = self._terms
        with numerics():
            if terms.method == "relay":
                return run_relay(flood, update, terms.tol)
            return Consensus(flood, terms.tol, terms.max_exchanges, terms.edge_cap).run(update)

    def _result(self, agreed: Agreed, number: int) -> RoundResult:
        if self._terms.tol and not agreed.converged:
            message = (
                f"the peers are not within tol={self._terms.tol:g} of each other or the median"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        missing, sent = self._config.names_without(agreed.voters), self._outbox.bytes_sent
        return RoundResult(agreed.median, missing, agreed.converged, number, agreed.exchanges, sent)


class Peer(Node):
    """One peer of a network made by `fl-geomedian peer init`. Use it as a context manager.

    Parameters
    ----------
    config
        The path of its `peer.toml`. The peer keeps its count of rounds in the same folder.
    method
        "pds" exchanges estimates with the neighbours. "relay" floods signed updates, and is exact
        whatever a minority does.
    timeout
        Seconds to wait for a neighbour that has not come, or has fallen silent.
    tol, max_exchanges
        As in `peer_median`.
    edge_cap
        For "pds": the most, in votes, that a neighbour can pull. "auto" suits the graph.

    All peers must use the same `method`, `tol`, `max_exchanges` and `edge_cap`.
    """

    def __init__(
        self,
        config: Path | str,
        *,
        method: str = "pds",
        timeout: float = 60.0,
        tol: float = 1e-6,
        max_exchanges: int | None = None,
        edge_cap: float | str | None = None,
    ) -> None:
        terms, path = Terms(method, tol, max_exchanges, edge_cap), Path(config)
        path = path / "peer.toml" if path.is_dir() else path
        super().__init__(read_config(path), terms, timeout, "", path.parent)
