"""A message's model as one update vector, and back."""

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict

from fl_geomedian.checks.types import Floats
from fl_geomedian.flower.messages.records import data_of, to_record
from fl_geomedian.flower.round.screening import Model, read_model


def arrays_of(content: RecordDict) -> ArrayRecord:
    """The first ArrayRecord in a message's content."""
    return next(iter(content.array_records.values()))


def round_of(message: Message) -> int:
    """The round that a strategy has written into a message, or zero."""
    records = message.content.config_records.values()
    return next((int(str(r["server-round"])) for r in records if "server-round" in r), 0)


def with_arrays(content: RecordDict, arrays: ArrayRecord) -> RecordDict:
    """A copy of `content` that holds `arrays` in place of its own."""
    return RecordDict(
        {name: arrays if isinstance(old, ArrayRecord) else old for name, old in content.items()}
    )


class Flattener:
    """Measures updates from one global model, over the float arrays that `reply` holds."""

    def __init__(self, sent: ArrayRecord, reply: ArrayRecord) -> None:
        self._template: Model = read_model(data_of(reply))
        self._keys = [key for key, values in self._template.items() if values.dtype.kind == "f"]
        self._origin = self._vector(sent)

    def update(self, arrays: ArrayRecord) -> Floats:
        """The model in `arrays`, less the global one."""
        return self._vector(arrays) - self._origin

    def record(self, update: Floats) -> ArrayRecord:
        """The global model plus `update`."""
        model, vector, start = dict(self._template), self._origin + update, 0
        for key in self._keys:
            like = model[key]
            with np.errstate(over="ignore"):
                model[key] = (
                    vector[start : start + like.size].reshape(like.shape).astype(like.dtype)
                )
            start += like.size
        return to_record(model)

    def _vector(self, arrays: ArrayRecord) -> Floats:
        model = read_model(data_of(arrays))
        return np.concatenate([model[key].ravel() for key in self._keys], dtype=np.float64)
