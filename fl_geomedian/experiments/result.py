"""The result of one training run, and its stored form."""

from dataclasses import dataclass, field, fields
from importlib.metadata import version
from typing import Any, Literal

import flwr

from fl_geomedian.checks.types import Array
from fl_geomedian.experiments.config import RunConfig, make_config

# Format 3 lacks aggregator_version, faulty_named and honest_suspected. Format 2 also lacks
# unusual_accuracy and worst_client. Format 1 also lacks attack_version, losses and validation.
RESULT_FORMAT = 4


def versions() -> dict[str, str]:
    """Return the versions of the packages that a result depends on."""
    # Flower's nightly build has another distribution name, so its version comes from the module.
    names = "fl-geomedian", "flwr", "numpy", "torch"
    return {name: flwr.__version__ if name == "flwr" else version(name) for name in names}


@dataclass(frozen=True, eq=False)
class RunResult:
    """The result of one training run. Its lists end at the last round that was reached.

    Attributes
    ----------
    status, note
        The status is "crashed" if the strategy raised, and "skipped" if it never changed the model.
        The note gives the reason.
    curve, losses
        The test accuracy and cross-entropy, at each of `evaluated_rounds`. For a regression they
        are R², or zero if that is negative, and the mean squared error.
    validation
        The final model's accuracy on the held-out training data.
    unusual_accuracy, worst_client
        The final model's test accuracy on the unusual clients' kind of data, and its lowest test
        accuracy for any honest client.
    seconds
        The time that each aggregation took.
    bytes_sent
        The bytes that all peers together sent in each round.
    shares
        Each client's coefficient in the aggregate, if the strategy reports it.
    attack_version, aggregator_version
        The versions of the attack's and the aggregator's definitions.
    faulty_named, honest_suspected
        The fraction of rounds in which the reports named the Byzantine clients as suspects or as
        idle, and the highest fraction in which any honest client was a suspect.
    model
        The final global model. It is not stored.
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
    aggregator_version: int = 1
    faulty_named: float | None = None
    honest_suspected: float | None = None

    @property
    def evaluated_rounds(self) -> list[int]:
        """The round of each item of `curve` and `losses`. Round 0 is the initial model."""
        config = self.config
        return [min(k * config.evaluate_every, config.rounds) for k in range(len(self.curve))]

    @property
    def accuracy(self) -> float:
        """The test accuracy of the final model, from 0 to 1."""
        return self.curve[-1] if self.curve else 0.0

    def to_json(self) -> dict[str, Any]:
        """Return the result in its stored format, which omits the model."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "model"}
        return {"format": RESULT_FORMAT, **values, "config": dict(vars(self.config))}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "RunResult":
        """Rebuild a result from the output of `to_json`."""
        values = {key: value for key, value in stored.items() if key not in ("format", "config")}
        return RunResult(make_config(stored["config"]), **values)
