"""The settings of one training run, and how they are read from a user's table."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from fl_geomedian.checks.arguments import read_count, read_number, read_positive
from fl_geomedian.checks.names import check_name

CONFIG_FORMAT = 1
_MAY_BE_ZERO = (
    "byzantine", "seed", "local-epochs", "momentum", "strength", "weight-decay", "validation",
    "most-steps",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """The settings of one training run. Each field is a flag of `fl-geomedian run`.

    A stored config may lack a key that was added later, so a default must never change.
    """

    dataset: str = "digits"
    data_dir: str = ""
    model: str = "mlp"
    clients: int = 20
    byzantine: int = 4
    split: str = "dirichlet"
    alpha: float = 0.5
    attack: str = "none"
    strength: float | None = None
    aggregator: str = "geomedian"
    topology: str = "ring"
    rounds: int = 60
    local_steps: int = 5
    batch_size: int = 32
    learning_rate: float = 0.1
    momentum: float = 0.0
    participation: float = 1.0
    seed: int = 0
    device: str = "cpu"
    engine: str = "local"
    local_epochs: int = 0
    weight_decay: float = 0.0
    schedule: str = "constant"
    augment: str = "none"
    weighting: str = "equal"
    train_step: str = ""
    validation: float = 0.0
    unusual: str = "none"
    unusual_clients: int = 1
    most_steps: int = 0
    attack_from: int = 1
    sizes: str = ""
    byzantine_sites: str = "first"
    optimiser: str = "sgd"
    evaluate_every: int = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            value, name = getattr(self, field.name), field.name.replace("_", "-")
            if field.type is int:
                read_count(value, name, 0 if name in _MAY_BE_ZERO else 1)
            elif field.type is str:
                if not isinstance(value, str):
                    raise TypeError(f"{name} must be text, not {value!r}")
            elif value is not None:
                read = read_number if name in _MAY_BE_ZERO else read_positive
                if name == "strength" and isinstance(value, Real) and value < 0:
                    number = -read(-value, name)  # Only the strength may be negative.
                else:
                    number = read(value, name)
                object.__setattr__(self, field.name, number)
        if self.byzantine >= self.clients:
            raise ValueError(f"byzantine ({self.byzantine}) must be below clients ({self.clients})")
        if self.momentum >= 1 or self.participation > 1:
            raise ValueError("momentum must be below 1, and participation at most 1")
        if self.validation >= 1:
            raise ValueError("validation is a fraction of the training set, and must be below 1")
        check_name(self.unusual, ("none", "class", "scanner"), "kind of unusual data")
        if self.unusual != "none" and self.byzantine + self.unusual_clients > self.clients:
            raise ValueError("the unusual clients are honest: lower unusual-clients or byzantine")
        if self.most_steps and (self.local_epochs or self.most_steps < self.local_steps):
            raise ValueError("most-steps must be at least local-steps, and local-epochs not set")
        check_name(self.weighting, ("equal", "size"), "weighting")
        check_name(self.engine, ("local", "flower"), "engine")
        if self.sizes and len(self.site_sizes) != self.clients:
            raise ValueError(f"sizes lists {len(self.site_sizes)} clients, not {self.clients}")
        check_name(self.byzantine_sites, ("first", "largest", "smallest"), "byzantine-sites")
        check_name(self.optimiser, ("sgd", "adam"), "optimiser")
        if self.optimiser == "adam" and self.momentum:
            raise ValueError("momentum applies to the optimiser sgd, not to adam")

    @property
    def site_sizes(self) -> list[int]:
        """The number of examples of each client, or an empty list if `sizes` is not set."""
        return _read_sizes(self.sizes)

    @property
    def participants(self) -> int:
        """The number of clients that are sampled for each round."""
        return max(round(self.participation * self.clients), min(self.clients, 2))


def _read_sizes(text: Any) -> list[int]:
    """Read clients' sizes that are written as "3000:150:150"."""
    if text == "":
        return []
    words = text.split(":") if isinstance(text, str) else [""]
    if not all(word.strip().isdecimal() and int(word) for word in words):
        raise ValueError(f'sizes must be positive counts such as "3000:150:150", not {text!r}')
    return [int(word) for word in words]


KEYS = [*(field.name.replace("_", "-") for field in fields(RunConfig)), "hostile-share"]


def with_field_names(table: Mapping[str, Any]) -> dict[str, Any]:
    """Check a user's keys, and return the table with underscores in place of hyphens."""
    named = {}
    for key, value in table.items():
        flag = check_name(key.replace("_", "-"), KEYS, "key")
        named[flag.replace("-", "_")] = value
    if {"byzantine", "hostile_share"} <= named.keys():
        raise ValueError("give byzantine or hostile-share, not both")
    return named


def overlaid(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `table` with `changes` applied.

    The keys `byzantine` and `hostile-share` set the same thing, so a change to either replaces
    both.
    """
    base = with_field_names(table)
    changes = with_field_names(changes)
    count_keys = {"byzantine", "hostile_share"}
    if count_keys & changes.keys():
        base = {key: value for key, value in base.items() if key not in count_keys}
    return base | changes


def make_config(table: Mapping[str, Any]) -> RunConfig:
    """Build a config from a user's table. `hostile-share` is another way to give `byzantine`."""
    named = with_field_names(table)
    if lists := [key for key, value in named.items() if isinstance(value, list)]:
        raise ValueError(f"{lists[0]} is a list, which is for `fl-geomedian sweep`")
    if sizes := _read_sizes(named.get("sizes", "")):
        named.setdefault("clients", len(sizes))
    clients = read_count(named.get("clients", RunConfig.clients), "clients", 1)
    fraction = read_number(named.pop("hostile_share", 0.2), "hostile-share")
    return RunConfig(**{"byzantine": round(fraction * clients), **named})
