"""The settings that all peers of a round must share."""

from dataclasses import dataclass

from fl_geomedian.checks.arguments import read_count, read_number, read_positive
from fl_geomedian.checks.names import check_name
from fl_geomedian.defences.settings import Settings


@dataclass(frozen=True)
class Terms:
    """See `Peer`. `fallback` comes from the config."""

    method: str = "pds"
    tol: float = 1e-6
    max_exchanges: int | None = None
    edge_cap: float | str | None = None
    num_malicious_nodes: int = 0
    spectral_filter: bool = False
    fallback: bool = False

    def __post_init__(self) -> None:
        check_name(self.method, ("pds", "relay"), "method")
        object.__setattr__(self, "tol", read_number(self.tol, "tol"))
        if self.max_exchanges is not None:
            object.__setattr__(
                self, "max_exchanges", read_count(self.max_exchanges, "max_exchanges", 1)
            )
        if self.edge_cap not in (None, "auto"):
            cap = read_positive(self.edge_cap, 'edge_cap, if not "auto",')
            object.__setattr__(self, "edge_cap", cap)
        if self.method == "relay" and (self.edge_cap or self.max_exchanges):
            raise ValueError('edge_cap and max_exchanges belong to the method "pds", not "relay"')
        if self.solver().defended and self.method != "relay":
            raise ValueError('num_malicious_nodes and spectral_filter need the method "relay"')
        object.__setattr__(self, "num_malicious_nodes", int(self.num_malicious_nodes))

    @property
    def is_short(self) -> bool:
        """Whether the caller has chosen a run of PDS that may stop short of the median."""
        return not self.tol or self.max_exchanges is not None or self.edge_cap is not None

    def solver(self) -> Settings:
        """For the median of relayed updates."""
        hostile, filtered = self.num_malicious_nodes, self.spectral_filter
        return Settings(tol=self.tol, num_malicious_nodes=hostile, spectral_filter=filtered)
