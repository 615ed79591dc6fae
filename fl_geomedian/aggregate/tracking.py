"""Keep the moving average of the global model, for the rules that ask for it."""

from collections.abc import Callable, Sequence

import numpy as np

from fl_geomedian.aggregate.baseline import Baseline
from fl_geomedian.aggregate.options import Options
from fl_geomedian.defences.memory import Memory, moving_average
from fl_geomedian.lora.keys import Pair
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.layout import Model
from fl_geomedian.model.lora_codec import GlobalLoraCodec


def as_reply(memory: Memory, baseline: Baseline) -> Model | None:
    """The moving average in the form in which a client would send it, if there is one."""
    start = _tracked(baseline)
    average = memory.average_for(start)
    if average is None or not baseline.deltas:
        return average
    with np.errstate(over="ignore"):
        return {key: np.nan_to_num(average[key] - start[key]) for key in average}


def next_average(memory: Memory, baseline: Baseline, options: Options) -> Model | None:
    """The moving average after a round that started from this baseline."""
    start = _tracked(baseline)
    if not start:
        return memory.average
    average = memory.average_for(start) or start
    if not options.lora:
        return moving_average(start, average)
    return average_of_products(start, average, baseline.schema.pairs, options.scale_at)


def average_of_products(
    start: Model, average: Model, pairs: Sequence[Pair], scale_at: Callable[[int], float]
) -> Model:
    """The next moving average of adapters. Their factors rotate, so it is that of the products."""
    codec = GlobalLoraCodec(pairs, scale_at)
    batch = codec.encode(Batch([average], origin=start))
    return codec.decode(moving_average(batch.origin, batch.models[0]), np.ones(1))  # type: ignore[no-any-return]


def _tracked(baseline: Baseline) -> Model:
    start = baseline.start
    return {} if start is None else {key: start[key] for key in baseline.schema.in_distance}
