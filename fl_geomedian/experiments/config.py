"""Everything that decides one training run."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from fl_geomedian.updates.arguments import read_count, read_number
from fl_geomedian.updates.names import check_name

CONFIG_FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """The keys are the flags of `fl-geomedian run`."""

    dataset: str = "digits"
    model: str = "mlp"
    clients: int = 20
    byzantine: int = 4
    alpha: float = 0.5
    attack: str = "none"
    aggregator: str = "geomedian"
    topology: str = "ring"
    rounds: int = 60
    local_steps: int = 5
    batch_size: int = 32
    learning_rate: float = 0.1
    participation: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        for field in fields(self):
            value, name = getattr(self, field.name), field.name.replace("_", "-")
            if field.type is int:
                read_count(value, name, 0 if name in ("byzantine", "seed") else 1)
            elif field.type is float:
                object.__setattr__(self, field.name, read_number(value, name))
            elif not isinstance(value, str):
                raise TypeError(f"{name} must be text, not {value!r}")
        if self.byzantine >= self.clients:
            raise ValueError(f"byzantine ({self.byzantine}) must be below clients ({self.clients})")
        if not self.alpha:
            raise ValueError("alpha must be above 0")

    @property
    def participants(self) -> int:
        """How many clients train in a round."""
        return max(round(self.participation * self.clients), 1)


KEYS = [field.name.replace("_", "-") for field in fields(RunConfig)]


def field_name(key: str) -> str:
    """The field for a key that is spelt with hyphens or underscores."""
    return check_name(key.replace("_", "-"), KEYS, "key").replace("-", "_")


def make_config(table: Mapping[str, Any]) -> RunConfig:
    """Build a config from a user's table."""
    return RunConfig(**{field_name(key): value for key, value in table.items()})
