"""An attack that sends malformed replies."""

import numpy as np
from flwr.app import Array, RecordDict

from fl_geomedian.experiments.grids import copy_record

MALFORMED = "malformed"
FAULTS = ("cut bytes", "corrupt bytes", "wrong shape", "text", "missing key", "no metrics")


def malform(content: RecordDict, rng: np.random.Generator) -> RecordDict:
    """Return a copy of a reply's content with one fault, which is drawn at random."""
    fault = FAULTS[rng.integers(len(FAULTS))]
    content = RecordDict({name: copy_record(record) for name, record in content.items()})
    arrays = next(iter(content.array_records.values()))
    key, old = next(iter(arrays.items()))
    if fault.endswith("bytes"):
        data = old.data[:-1] if fault == "cut bytes" else old.data[::-1]
        arrays[key] = Array(old.dtype, old.shape, old.stype, data)
    elif fault == "wrong shape":
        arrays[key] = Array(np.zeros([length + 1 for length in old.shape or [1]], old.dtype))
    elif fault == "text":
        arrays[key] = Array(np.full(old.shape, "x"))
    elif fault == "missing key":
        del arrays[key]
    else:
        for name in list(content.metric_records):
            del content[name]
    return content
