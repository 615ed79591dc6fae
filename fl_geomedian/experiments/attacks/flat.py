"""Convert between the model in a message and a flat update vector."""

from collections.abc import Collection, Sequence

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict

from fl_geomedian.checks.types import Floats
from fl_geomedian.flower.messages.records import data_of
from fl_geomedian.flower.round.arrays import read_model
from fl_geomedian.model.layout import Model


def arrays_of(content: RecordDict) -> ArrayRecord:
    """Return the first ArrayRecord in a message's content."""
    return next(record for record in content.values() if isinstance(record, ArrayRecord))


def round_of(message: Message) -> int:
    """Return the round number that a strategy wrote into a message, or zero if there is none."""
    records = message.content.config_records.values()
    return next((int(str(r["server-round"])) for r in records if "server-round" in r), 0)


def size_of(content: RecordDict) -> float:
    """Return the `num-examples` in a reply's content, or one if there is no such number."""
    sizes = (record.get("num-examples") for record in content.metric_records.values())
    return next((float(size) for size in sizes if isinstance(size, int | float)), 1.0)


def with_arrays(content: RecordDict, arrays: ArrayRecord) -> RecordDict:
    """Return a copy of `content` whose ArrayRecord is replaced by `arrays`."""
    return RecordDict(
        {name: arrays if isinstance(old, ArrayRecord) else old for name, old in content.items()}
    )


def model_of(arrays: ArrayRecord) -> Model:
    """Return NumPy views of a record's arrays."""
    return read_model(data_of(arrays))


class Flattener:
    """Converts models to update vectors relative to one global model, and back.

    A vector covers the floating-point arrays of `template`, except those in `excluded`.
    """

    def __init__(
        self, global_model: Model, template: Model, excluded: Collection[str] = ()
    ) -> None:
        self._template = template
        self.keys = [
            k for k, values in template.items() if values.dtype.kind == "f" and k not in excluded
        ]
        self.global_vector: Floats = np.concatenate(
            [global_model[k].ravel() for k in self.keys], dtype=np.float64
        )

    def updates(self, models: Sequence[Model]) -> Floats:
        """Return a matrix with one row for each model: that model minus the global model."""
        rows = np.empty((len(models), len(self.global_vector)))
        for row, model in zip(rows, models, strict=True):
            np.concatenate([model[key].ravel() for key in self.keys], out=row)
        return np.subtract(rows, self.global_vector, out=rows)

    @np.errstate(over="ignore")
    def model(self, update: Floats) -> Model:
        """Return the global model plus `update`."""
        model = dict(self._template)
        vector = self.global_vector + update
        start = 0
        for key in self.keys:
            template = model[key]
            model[key] = (
                vector[start : start + template.size].reshape(template.shape).astype(template.dtype)
            )
            start += template.size
        return model
