"""The protocol's interface to the outside. Real peers and the simulator both implement it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Protocol

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.peers.graphs import Graph


class Keys(Protocol):
    """This peer's private key, and the other peers' public keys."""

    def sign(self, text: bytes) -> str:
        """Sign `text` with this peer's key, and return the signature in hexadecimal."""

    def verify(self, signer: int, text: bytes, signature: str) -> bool:
        """Return whether `signature` is a valid signature of `text` by `signer`."""

    def random(self) -> str:
        """Return an unpredictable secret, in hexadecimal."""


class Storage(Protocol):
    """Storage that survives a restart. Each write is atomic, and is on disk when it returns."""

    def read(self) -> dict[str, Any] | None:
        """Return the stored ledger, or None if there is none."""

    def write(self, ledger: dict[str, Any]) -> None:
        """Replace the ledger."""

    def blob(self, digest: str) -> Array | None:
        """Return the stored blob with this digest, or None if there is none."""

    def keep(self, digest: str, blob: Array) -> None:
        """Store a blob under its digest."""

    def prune(self, digests: Collection[str]) -> None:
        """Remove all blobs except those with these digests."""


@dataclass(frozen=True)
class Ports:
    """One peer's identity, configuration, and means of input and output."""

    me: int
    names: list[str]
    graph: Graph
    validators: ValidatorSet
    # This is a digest of the part of the config that all peers share.
    settings: str
    # The scope is prepended to all signed bytes, so that no signature is valid in another network.
    scope: bytes
    timeout: float
    keys: Keys
    storage: Storage
    # The arguments are the neighbour, the kind of message, its content, and any raw bytes.
    send: Callable[[int, str, Any, Array | None], None]
    warn: Callable[..., None]  # This takes a `Notice`, and its fields as keywords.
    debug: Callable[[str], None]

    def named(self, peers: Collection[int]) -> str:
        """Return the names of `peers` as one string, for a log line or an error."""
        return ", ".join(self.names[k] for k in sorted(peers))
