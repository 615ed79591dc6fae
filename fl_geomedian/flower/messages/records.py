"""Translate between the Message API's records and plain arrays and metrics."""

import copy
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from flwr.app import Array, ArrayRecord, Message, Metadata, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords

from fl_geomedian.aggregate.screening import BadReply, Reply, read_examples
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files import npy
from fl_geomedian.flower.round.arrays import UNKNOWN, check_serialisation, view_arrays
from fl_geomedian.flower.round.client_metrics import as_dict
from fl_geomedian.flower.round.translation import TRAIN
from fl_geomedian.model.layout import Model

MetricsFunction = Callable[[list[RecordDict], str], MetricRecord]
_STRAY = (
    "it names node {}, but answers no message of this round. If it is late, as in asynchronous "
    "training, set or raise max_staleness"
)


def to_record(model: Model) -> ArrayRecord:
    """Serialise a model."""
    record = ArrayRecord()
    for key, values in model.items():
        record[key] = Array(str(values.dtype), values.shape, "numpy.ndarray", npy.to_bytes(values))
    return record


def data_of(record: ArrayRecord) -> dict[str, bytes]:
    """A record's bytes, by key."""
    return {key: array.data for key, array in record.items()}


def as_metrics(metrics: dict[str, Any]) -> MetricRecord | None:
    """Flower takes None for no metrics."""
    return MetricRecord(metrics) if metrics else None


class Records:
    """The Message API's `Translation`, under the settings of a FedAvg."""

    configure_name, aggregate_name = "configure_train", "aggregate_train"
    by_position = False

    def __init__(self, settings: FedAvg) -> None:
        self._settings = settings

    def data_of(self, model: ArrayRecord) -> dict[str, bytes]:
        return data_of(model)

    def to_api(self, model: Model) -> ArrayRecord:
        return to_record(model)

    def to_evaluate(self, model: Model) -> ArrayRecord:
        return to_record(model)

    def nodes_needed(self, stage: str) -> int:
        smallest_sample: int = getattr(self._settings, f"min_{stage}_nodes")
        return max(self._settings.min_available_nodes, smallest_sample)

    def samples(self) -> bool:
        return self._settings.fraction_train < 1

    def addresses(self, sent: Sequence[Message]) -> list[Metadata]:
        return [message.metadata for message in sent]  # a Grid puts the id there as it sends

    def asked(self, addresses: Sequence[Metadata]) -> set[Any]:
        return set(_addressees(addresses).values()) or {one.dst_node_id for one in addresses}

    def node_at(self, address: Metadata) -> int:
        return address.dst_node_id

    def was_sent(self, address: Metadata) -> bool:
        return bool(address.message_id)

    def by_round(
        self, replies: Iterable[Message], sent: Mapping[int, Sequence[Metadata]], now: int
    ) -> dict[int, list[Message]]:
        rounds = {name: number for number, own in sent.items() for name in _addressees(own)}
        parts: dict[int, list[Message]] = {now: []}
        for reply in replies:
            parts.setdefault(rounds.get(reply.metadata.reply_to_message_id, now), []).append(reply)
        return parts

    def carried(self, sent: Sequence[Message]) -> list[ArrayRecord]:
        return [record for message in sent for record in message.content.array_records.values()]

    def answers(
        self, replies: Iterable[Message], addresses: Sequence[Metadata] | None
    ) -> list[tuple[Any, Any]]:
        # A sender's name is its own claim, and errors that Flower makes name the SuperLink.
        addressees, answers = _addressees(addresses or []), []
        # Only where the messages that went out are unknown, or got no ids, must the claim do.
        by_claim = addresses is None or (bool(addresses) and not addressees)
        for reply in replies:
            claimed, answered = reply.metadata.src_node_id, reply.metadata.reply_to_message_id
            node = claimed if by_claim else addressees.get(answered, UNKNOWN)
            answer: Any = reply
            if node == UNKNOWN:
                answer = BadReply(_STRAY.format(claimed))
            elif reply.has_error():
                answer = BadReply(f"it reports the error {quoted(reply.error.reason, 500)}")
            answers.append((node, answer))
        return answers

    def claim(self, raw: Message) -> float:
        if raw.has_error():
            raise BadReply("it reports an error")
        name, metrics = self._settings.weighted_by_key, _only(raw.content, MetricRecord)
        if name not in metrics:
            remedy = f"Clients must report {name!r}, or weighted_by_key must name what they report."
            raise BadReply(f"it lacks the metric {name!r}", remedy)
        return read_examples(metrics[name], name)

    def read(self, stage: str, raw: Message, frozen: Collection[str]) -> Reply:
        examples, metrics = self.claim(raw), _only(raw.content, MetricRecord)
        if stage != TRAIN:
            return Reply(raw, examples, metrics)
        data: dict[str, bytes] = {}
        unused: dict[str, bytes] = {}
        for key, array in _only(raw.content, ArrayRecord).items():
            check_serialisation(array.stype)
            (unused if key in frozen else data)[key] = array.data
        return Reply(raw, examples, metrics, view_arrays(data), unused=unused)

    def veto(self, answers: Sequence[Any]) -> str:
        return ""

    def metrics_function(self, stage: str) -> Callable[[list[Any]], Any] | None:
        function = getattr(self._settings, f"{stage}_metrics_aggr_fn")
        if function is aggregate_metricrecords:
            return None

        def of_messages(messages: list[Message]) -> Any:
            contents = [message.content for message in messages]
            metrics = as_dict(function(contents, self._settings.weighted_by_key))
            return MetricRecord(metrics) if isinstance(metrics, dict) else metrics

        return of_messages

    def reported(self, averages: dict[str, Any]) -> dict[str, Any]:
        return {key: v for key, v in averages.items() if key != self._settings.weighted_by_key}

    def rewritten(self, replies: Sequence[Reply]) -> list[Message]:
        # Under the name that most replies use, since a user's code may look the record up by it.
        names = Counter(name for reply in replies for name in reply.raw.content.metric_records)
        messages = []
        for reply in replies:
            others = {k: v for k, v in reply.raw.content.items() if not isinstance(v, MetricRecord)}
            metrics = {self._settings.weighted_by_key: reply.examples, **reply.metrics}
            messages.append(copy.copy(reply.raw))
            messages[-1].content = RecordDict(
                others | {max(names, key=names.__getitem__): MetricRecord(metrics)}
            )
        return messages


def _addressees(addresses: Sequence[Metadata]) -> dict[str, int]:
    """By id, where each message went that has been sent."""
    return {one.message_id: one.dst_node_id for one in addresses if one.message_id}


def _only(content: RecordDict, kind: type) -> Any:
    """Not by `metric_records` and the like, which cost more than all other screening."""
    records = [record for record in content.values() if isinstance(record, kind)]
    if len(records) != 1:
        remedy = f"A reply must hold exactly one {kind.__name__}, as under FedAvg."
        raise BadReply(f"it holds {len(records)} {kind.__name__}s, not one", remedy)
    return records[0]
