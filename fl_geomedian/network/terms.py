"""The settings that all peers of a round must share."""

from dataclasses import dataclass

from fl_geomedian.checks.arguments import read_count, read_number, read_positive
from fl_geomedian.checks.combinations import PDS, RELAY, check_combination
from fl_geomedian.checks.names import check_name
from fl_geomedian.defences.rule import make_rule
from fl_geomedian.defences.settings import Settings, unless_false


@dataclass(frozen=True)
class Terms:
    """The options of a round. `Peer` explains them, except `fallback`, which is in the config.

    The peers compare a digest of these fields in this order, so the order must not change.
    """

    method: str = "pds"
    tol: float = 1e-6
    max_exchanges: int | None = None
    edge_cap: float | str | None = None
    num_malicious_nodes: int = 0
    spectral_filter: bool = False
    fallback: bool = False
    defence: str | None = None
    lora: bool = False
    lora_scale: float = 1.0

    def __post_init__(self) -> None:
        check_name(self.method, ("pds", "relay"), "method")
        self._set("tol", read_number(self.tol, "tol"))
        if self.max_exchanges is not None:
            self._set("max_exchanges", read_count(self.max_exchanges, "max_exchanges", 1))
        if self.edge_cap not in (None, "auto"):
            cap = read_positive(self.edge_cap, 'edge_cap, if not "auto",')
            self._set("edge_cap", cap)
        self._set("lora_scale", read_positive(self.lora_scale, "lora_scale"))
        settings = self.solver()
        make_rule(settings)  # This refuses an unknown defence.
        methods = {PDS: self.method == "pds", RELAY: self.method == "relay"}
        limits = {"edge_cap": self.edge_cap, "max_exchanges": self.max_exchanges}
        check_combination(settings.features() | methods | limits)
        self._set("lora", settings.lora)
        self._set("defence", settings.defence)
        self._set("spectral_filter", settings.spectral_filter)
        self._set("num_malicious_nodes", int(self.num_malicious_nodes))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @property
    def is_short(self) -> bool:
        """Whether the caller has chosen a run of PDS that may stop short of the median."""
        is_limited = self.max_exchanges is not None or self.edge_cap is not None
        return self.defence == "median" and (not self.tol or is_limited)

    @property
    def uses_sizes(self) -> bool:
        """Whether the defence tells the peers' sizes from their votes."""
        return self.defence == "filter" and not self.num_malicious_nodes

    def solver(self) -> Settings:
        """Return the settings of the rule that aggregates relayed updates."""
        return Settings(
            defence=self.defence,
            spectral_filter=unless_false(self.spectral_filter),
            num_malicious_nodes=self.num_malicious_nodes,
            tol=self.tol,
            lora=self.lora,
            lora_scale=self.lora_scale,
        )
