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
_UNSOLICITED = (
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
    """Return the bytes of each array in a record, by key."""
    return {key: array.data for key, array in record.items()}


def as_metrics(metrics: dict[str, Any]) -> MetricRecord | None:
    """Make a record of the metrics, or None if there are none, as Flower expects."""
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
        # The Grid writes each message's id into this same object when it sends the message.
        return [message.metadata for message in sent]

    def asked(self, addresses: Sequence[Metadata]) -> set[Any]:
        reached = set(_addressees(addresses).values())
        return reached or {address.dst_node_id for address in addresses}

    def node_at(self, address: Metadata) -> int:
        return address.dst_node_id

    def was_sent(self, address: Metadata) -> bool:
        return bool(address.message_id)

    def by_round(
        self, replies: Iterable[Message], sent: Mapping[int, Sequence[Metadata]], now: int
    ) -> dict[int, list[Message]]:
        rounds = {
            message_id: number
            for number, addresses in sent.items()
            for message_id in _addressees(addresses)
        }
        parts: dict[int, list[Message]] = {now: []}
        for reply in replies:
            number = rounds.get(reply.metadata.reply_to_message_id, now)
            parts.setdefault(number, []).append(reply)
        return parts

    def carried(self, sent: Sequence[Message]) -> list[ArrayRecord]:
        return [record for message in sent for record in message.content.array_records.values()]

    def answers(
        self, replies: Iterable[Message], addresses: Sequence[Metadata] | None
    ) -> list[tuple[Any, Any]]:
        # A reply counts for the node whose message it answers. The sender field can be forged,
        # and in Flower's own error replies it names the SuperLink.
        addressees, answers = _addressees(addresses or []), []
        # The sender field is used only if the outgoing messages are unknown, or got no ids.
        trust_sender = addresses is None or (bool(addresses) and not addressees)
        for reply in replies:
            claimed, answered = reply.metadata.src_node_id, reply.metadata.reply_to_message_id
            node = claimed if trust_sender else addressees.get(answered, UNKNOWN)
            answer: Any = reply
            if node == UNKNOWN:
                answer = BadReply(_UNSOLICITED.format(claimed))
            elif reply.has_error():
                answer = BadReply(f"it reports the error {quoted(reply.error.reason, 500)}")
            answers.append((node, answer))
        return answers

    def claim(self, raw: Message) -> float:
        if raw.has_error():
            raise BadReply("it reports an error")
        name, metrics = self._settings.weighted_by_key, _single_record(raw.content, MetricRecord)
        if name not in metrics:
            remedy = f"Clients must report {name!r}, or weighted_by_key must name what they report."
            raise BadReply(f"it lacks the metric {name!r}", remedy)
        return read_examples(metrics[name], name)

    def read(self, stage: str, raw: Message, frozen: Collection[str]) -> Reply:
        examples, metrics = self.claim(raw), _single_record(raw.content, MetricRecord)
        if stage != TRAIN:
            return Reply(raw, examples, metrics)
        data: dict[str, bytes] = {}
        unused: dict[str, bytes] = {}
        for key, array in _single_record(raw.content, ArrayRecord).items():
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
        # The record gets the name that most replies use, since a user's code may look it up.
        names = Counter(name for reply in replies for name in reply.raw.content.metric_records)
        messages = []
        for reply in replies:
            others = {k: v for k, v in reply.raw.content.items() if not isinstance(v, MetricRecord)}
            metrics = {self._settings.weighted_by_key: reply.examples, **reply.metrics}
            record_name = names.most_common(1)[0][0]
            message = copy.copy(reply.raw)
            message.content = RecordDict(others | {record_name: MetricRecord(metrics)})
            messages.append(message)
        return messages


def _addressees(addresses: Sequence[Metadata]) -> dict[str, int]:
    """Map the id of each message that has been sent to the node that it went to."""
    return {sent.message_id: sent.dst_node_id for sent in addresses if sent.message_id}


def _single_record(content: RecordDict, kind: type) -> Any:
    """Return the one record of this kind. Flower's `metric_records` would be much slower."""
    records = [record for record in content.values() if isinstance(record, kind)]
    if len(records) != 1:
        remedy = f"A reply must hold exactly one {kind.__name__}, as under FedAvg."
        raise BadReply(f"it holds {len(records)} {kind.__name__}s, not one", remedy)
    return records[0]
