"""Translate between Flower's records and plain arrays and metrics."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict

from fl_geomedian.flower.metrics import aggregate_metrics
from fl_geomedian.flower.screening import BadReply, Model, Reply, read_examples
from fl_geomedian.updates import npy
from fl_geomedian.updates.npy import quoted

MetricsFunction = Callable[[list[RecordDict], str], MetricRecord]
_NUMPY = "numpy.ndarray"


def to_record(model: Model) -> ArrayRecord:
    """Serialise a model."""
    record = ArrayRecord()
    for key, values in model.items():
        record[key] = Array(str(values.dtype), values.shape, _NUMPY, npy.to_bytes(values))
    return record


def data_of(record: ArrayRecord) -> dict[str, bytes]:
    """A record's bytes, by key."""
    return {key: array.data for key, array in record.items()}


def read_reply(
    message: Message, weighted_by_key: str, read: Callable[[Mapping[str, bytes]], Model] | None
) -> Reply:
    """Check a reply's records, and its arrays if there is a way to `read` them."""
    if message.has_error():
        raise BadReply(f"it reports the error {quoted(message.error.reason, 500)}")
    content = message.content
    metrics = _only(content.metric_records, "MetricRecord")
    if weighted_by_key not in metrics:
        raise BadReply(f"it lacks the metric {weighted_by_key!r}")
    examples = read_examples(metrics[weighted_by_key], weighted_by_key)
    if read is None:
        return Reply(examples, metrics, raw=content)
    data = {}
    for key, array in _only(content.array_records, "ArrayRecord").items():
        if array.stype != _NUMPY:
            raise BadReply(f"the array {quoted(key)} has the stype {quoted(array.stype)}")
        data[key] = array.data
    return Reply(examples, metrics, read(data), content)


def _only(records: Mapping[str, Any], kind: str) -> Any:
    if len(records) != 1:
        raise BadReply(f"it holds {len(records)} {kind}s, not one")
    return next(iter(records.values()))


def reply_metrics(
    replies: Sequence[Reply], weighted_by_key: str, function: MetricsFunction | None
) -> dict[str, Any]:
    """Aggregate the metrics of good replies: by medians, or by the user's function."""
    reports = [reply.metrics for reply in replies]
    if function is None:
        metrics = aggregate_metrics(reports, None)
        metrics.pop(weighted_by_key, None)
        return metrics

    def call(complete: dict[int, dict[str, Any]]) -> MetricRecord:
        # Under the name that most replies use, since the function may look the record up by it.
        names = Counter(name for reply in replies for name in reply.raw.metric_records)
        name = names.most_common(1)[0][0]
        contents = []
        for place, metrics in complete.items():
            content = replies[place].raw
            others = {k: v for k, v in content.items() if not isinstance(v, MetricRecord)}
            contents.append(RecordDict({**others, name: MetricRecord(metrics)}))
        return MetricRecord(dict(function(contents, weighted_by_key)))

    return aggregate_metrics(reports, call)
