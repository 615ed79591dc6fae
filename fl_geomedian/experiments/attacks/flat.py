"""A message's model as one update vector, and back."""

from collections.abc import Collection, Sequence

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict

from fl_geomedian.checks.types import Floats
from fl_geomedian.flower.messages.records import data_of
from fl_geomedian.flower.round.screening import Model, read_model


def arrays_of(content: RecordDict) -> ArrayRecord:
    """The first ArrayRecord in a message's content."""
    return next(record for record in content.values() if isinstance(record, ArrayRecord))


def round_of(message: Message) -> int:
    """The round that a strategy has written into a message, or zero."""
    records = message.content.config_records.values()
    return next((int(str(r["server-round"])) for r in records if "server-round" in r), 0)


def with_arrays(content: RecordDict, arrays: ArrayRecord) -> RecordDict:
    """A copy of `content` that holds `arrays` in place of its own."""
    return RecordDict(
        {name: arrays if isinstance(old, ArrayRecord) else old for name, old in content.items()}
    )


def model_of(arrays: ArrayRecord) -> Model:
    """Views of a record's arrays."""
    return read_model(data_of(arrays))


class Flattener:
    """Measures updates from one global model, over the float arrays of `like` but those `left`."""

    def __init__(self, sent: Model, like: Model, left: Collection[str] = ()) -> None:
        self._like = like
        self.keys = [k for k, values in like.items() if values.dtype.kind == "f" and k not in left]
        self.origin: Floats = np.concatenate([sent[k].ravel() for k in self.keys], dtype=np.float64)

    def updates(self, models: Sequence[Model]) -> Floats:
        """Each model less the global one, as a row."""
        rows = np.empty((len(models), len(self.origin)))
        for row, model in zip(rows, models, strict=True):
            np.concatenate([model[key].ravel() for key in self.keys], out=row)
        return np.subtract(rows, self.origin, out=rows)

    @np.errstate(over="ignore")
    def model(self, update: Floats) -> Model:
        """The global model plus `update`."""
        model, vector, start = dict(self._like), self.origin + update, 0
        for key in self.keys:
            like = model[key]
            model[key] = vector[start : start + like.size].reshape(like.shape).astype(like.dtype)
            start += like.size
        return model
