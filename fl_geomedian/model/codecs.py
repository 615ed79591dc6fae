"""Codecs change how a round's models are represented, and keep the distances between them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from fl_geomedian.checks.types import Floats
from fl_geomedian.model.conversion import in_common_order, transposed


@dataclass(frozen=True)
class Batch:
    """The clients' models, and the reference points that are encoded along with them."""

    models: Any  # This is a sequence of models, or anything else that `read_points` takes.
    origin: Any = None  # A client that changes nothing sends this.
    average: Any = None  # This is the moving average of earlier origins.
    # By key, how many numbers an encoded array stands for, if that is not its own size.
    sizes: Mapping[Any, int] | None = None

    @property
    def references(self) -> list[Any]:
        """The origin and the moving average, as far as there are any."""
        return [model for model in (self.origin, self.average) if model is not None]

    def holding(self, models: list[Any]) -> "Batch":
        """A batch with a new model in the place of each client's, and then of each reference."""
        n = len(self.models)
        references = iter(models[n:])
        origin = None if self.origin is None else next(references)
        average = None if self.average is None else next(references)
        return replace(self, models=models[:n], origin=origin, average=average)


class Codec:
    """Encodes one batch, and then decodes any linear combination of its models.

    Attributes
    ----------
    scale
        The factor by which encoding multiplies every distance.
    truncation_error
        How far the last decoded model lies from the combination that it stands for.
    """

    scale = 1.0
    truncation_error = 0.0

    def encode(self, batch: Batch) -> Batch:
        """The same batch in the new representation."""
        raise NotImplementedError

    def decode(self, model: Any, weights: Floats) -> Any:
        """Turn a result back. `weights` are the clients', with zero for those that were dropped."""
        raise NotImplementedError


class MemoryOrderCodec(Codec):
    """Puts every array in C order, so that no client can slow the passes by sending another."""

    def encode(self, batch: Batch) -> Batch:
        models, self._transposed = in_common_order(batch.models)
        references = [transposed(model, self._transposed) for model in batch.references]
        return batch.holding([*models, *references])

    def decode(self, model: Any, weights: Floats) -> Any:
        return transposed(model, self._transposed)
