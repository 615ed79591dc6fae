"""What one run gives, and its stored form."""

from dataclasses import dataclass, field, fields
from importlib.metadata import version
from typing import Any, Literal

import flwr

from fl_geomedian.checks.types import Array
from fl_geomedian.experiments.config import RunConfig, make_config

# 2 lacks unusual_accuracy and worst_client, and 1 also attack_version, losses and validation.
RESULT_FORMAT = 3


def versions() -> dict[str, str]:
    """Of the packages that the numbers depend on."""
    # Flower's nightly build has another distribution name, so its version comes from the module.
    names = "fl-geomedian", "flwr", "numpy", "torch"
    return {name: flwr.__version__ if name == "flwr" else version(name) for name in names}


@dataclass(frozen=True, eq=False)
class RunResult:
    """Lists have an item for each round that was reached.

    Attributes
    ----------
    status, note
        "crashed" if the strategy raised, "skipped" if it never changed the model; and why.
    curve, losses
        Test accuracy and cross-entropy, before the first round and after each.
    validation
        The last model's accuracy on the held-out training data.
    unusual_accuracy, worst_client
        Its test accuracy on the unusual clients' kind of data, and for the worst-served honest one.
    seconds
        The time taken to aggregate.
    bytes_sent
        By all peers together.
    shares
        Each client's share in the median, where the strategy reports it.
    attack_version
        Of the attack's definition.
    model
        The last global model. It is not stored.
    """

    config: RunConfig
    status: Literal["ok", "crashed", "skipped"] = "ok"
    note: str = ""
    curve: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    bytes_sent: list[float] = field(default_factory=list)
    shares: list[list[float]] = field(default_factory=list)
    trigger_success: float | None = None
    versions: dict[str, str] = field(default_factory=versions)
    attack_version: int = 1
    losses: list[float] = field(default_factory=list)
    validation: float | None = None
    model: dict[str, Array] = field(default_factory=dict, repr=False)
    unusual_accuracy: float | None = None
    worst_client: float | None = None

    @property
    def accuracy(self) -> float:
        """Of the last model, from 0 to 1."""
        return self.curve[-1] if self.curve else 0.0

    def to_json(self) -> dict[str, Any]:
        """In the stored format."""
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "model"}
        return {"format": RESULT_FORMAT, **own, "config": dict(vars(self.config))}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "RunResult":
        """The inverse of `to_json`."""
        own = {key: value for key, value in stored.items() if key not in ("format", "config")}
        return RunResult(make_config(stored["config"]), **own)
