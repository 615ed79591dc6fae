"""The settings that all peers of a round must share."""

import hashlib
import json
from dataclasses import astuple, dataclass
from typing import Any

from fl_geomedian.checks.arguments import read_count, read_number, read_positive
from fl_geomedian.checks.names import check_name


@dataclass(frozen=True)
class Terms:
    """See `Peer`."""

    method: str = "pds"
    tol: float = 1e-6
    max_exchanges: int | None = None
    edge_cap: float | str | None = None

    def __post_init__(self) -> None:
        check_name(self.method, ("pds", "relay"), "method")
        object.__setattr__(self, "tol", read_number(self.tol, "tol"))
        if self.max_exchanges is not None:
            read_count(self.max_exchanges, "max_exchanges", 1)
        if self.edge_cap not in (None, "auto"):
            cap = read_positive(self.edge_cap, 'edge_cap, if not "auto",')
            object.__setattr__(self, "edge_cap", cap)
        if self.method == "relay" and (self.edge_cap or self.max_exchanges):
            raise ValueError('edge_cap and max_exchanges belong to the method "pds", not "relay"')

    def digest(self, *more: Any) -> str:
        """Of the terms and whatever else must match."""
        return hashlib.sha256(json.dumps([astuple(self), more]).encode()).hexdigest()
