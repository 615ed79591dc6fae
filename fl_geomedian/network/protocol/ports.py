"""All that the protocol needs from outside. Real peers and a simulated network provide it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Protocol

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.peers.graphs import Graph


class Keys(Protocol):
    """This peer's key, and the others' public keys."""

    def sign(self, text: bytes) -> str:
        """As this peer."""

    def verify(self, signer: int, text: bytes, signature: str) -> bool:
        """Whether `signer` signed it."""

    def random(self) -> str:
        """A secret that no one can guess."""


class Storage(Protocol):
    """What survives a restart. Each write is whole, and on disk when it returns."""

    def read(self) -> dict[str, Any] | None:
        """The ledger, if there is one."""

    def write(self, ledger: dict[str, Any]) -> None:
        """Replace the ledger."""

    def blob(self, digest: str) -> Array | None:
        """A blob that was kept."""

    def keep(self, digest: str, blob: Array) -> None:
        """Keep a blob."""

    def prune(self, digests: Collection[str]) -> None:
        """Remove all other blobs."""


@dataclass(frozen=True)
class Ports:
    """One peer's place in its network. `send` takes a neighbour, a kind, content and any bytes."""

    me: int
    names: list[str]
    graph: Graph
    validators: ValidatorSet
    settings: str  # a digest of the shared config
    scope: bytes  # goes under every signature, so that none is good in another network
    timeout: float
    keys: Keys
    storage: Storage
    send: Callable[[int, str, Any, Array | None], None]
    warn: Callable[[str], None]
    debug: Callable[[str], None]

    def named(self, peers: Collection[int]) -> str:
        """For a message."""
        return ", ".join(self.names[k] for k in sorted(peers))
