"""Translate between the legacy API's parameters and results, and plain arrays and metrics."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from flwr.common import Parameters
from flwr.server.strategy import FedAvg

from fl_geomedian.aggregate.screening import BadReply, Reply, as_finite, read_examples
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files import npy
from fl_geomedian.flower.round.arrays import UNKNOWN, check_serialisation, view_arrays
from fl_geomedian.flower.round.client_metrics import as_dict
from fl_geomedian.flower.round.translation import TRAIN
from fl_geomedian.model.layout import Model

Replies = tuple[Sequence[Any], Sequence[Any]]  # These are the results and the failures.


def to_parameters(model: Model) -> Parameters:
    """Serialise a model."""
    return Parameters([npy.to_bytes(values) for values in model.values()], "numpy.ndarray")


def data_of(parameters: Parameters) -> dict[str, bytes]:
    """Return the bytes of each array, with its position as its key."""
    return {str(position): data for position, data in enumerate(parameters.tensors)}


class Results:
    """The legacy API's `Translation`, under the settings of a FedAvg."""

    configure_name, aggregate_name = "configure_fit", "aggregate_fit"
    by_position = True

    def __init__(self, settings: FedAvg) -> None:
        self._settings = settings

    def data_of(self, model: Parameters) -> dict[str, bytes]:
        return data_of(model)

    def to_api(self, model: Model) -> Parameters:
        return to_parameters(model)

    def to_evaluate(self, model: Model) -> list[Any]:
        return [values.copy() for values in model.values()]

    def nodes_needed(self, stage: str) -> int:
        return self._settings.min_available_clients

    def samples(self) -> bool:
        return self._settings.fraction_fit < 1

    def addresses(self, sent: Sequence[Any]) -> list[Any]:
        return [str(client.cid) for client, _ in sent]

    def asked(self, addresses: Sequence[Any]) -> set[Any]:
        return set(addresses)

    def node_at(self, address: str) -> str:
        return address

    def was_sent(self, address: str) -> bool:
        return True

    def by_round(
        self, replies: Replies, sent: Mapping[int, Sequence[str]], now: int
    ) -> dict[int, Replies]:
        # A result does not show which instruction it answers, unless its client reports that.
        parts: dict[int, tuple[list[Any], Sequence[Any]]] = {now: ([], replies[1])}
        asked = {number: set(cids) for number, cids in sent.items()}
        for client, result in replies[0]:
            rounds_asked = [number for number in asked if str(client.cid) in asked[number]]
            reported_round = result.metrics.get("server-round")
            is_valid = type(reported_round) is int and reported_round in rounds_asked
            number = reported_round if is_valid else max(rounds_asked, default=now)
            parts.setdefault(number, ([], []))[0].append((client, result))
        return dict(parts)

    def carried(self, sent: Sequence[Any]) -> list[Parameters]:
        return [instruction.parameters for _, instruction in sent]

    def answers(self, replies: Replies, addresses: Sequence[Any] | None) -> list[tuple[Any, Any]]:
        results, failures = replies
        answers: list[tuple[Any, Any]] = [(str(pair[0].cid), pair) for pair in results]
        errors = [quoted(repr(f), 500) for f in failures if isinstance(f, BaseException)]
        for client, result in (f for f in failures if not isinstance(f, BaseException)):
            answers.append((str(client.cid), BadReply(f"it reports {quoted(result.status, 500)}")))
        # Flower does not say which client raised an exception, so they are matched with the
        # clients that gave no result, if the counts agree.
        missing = sorted(set(addresses or []) - {node for node, _ in answers})
        if len(missing) != len(errors):
            return answers + [(UNKNOWN, BadReply(f"it failed with {error}")) for error in errors]
        lead = "it failed with" if len(set(errors)) == 1 else "it failed, and it or another with"
        pairs = zip(missing, errors, strict=True)
        return answers + [(node, BadReply(f"{lead} {error}")) for node, error in pairs]

    def claim(self, raw: Any) -> float:
        return read_examples(raw[1].num_examples, "num_examples")

    def read(self, stage: str, raw: Any, frozen: Collection[str]) -> Reply:
        result, examples = raw[1], self.claim(raw)
        if stage == TRAIN:
            check_serialisation(result.parameters.tensor_type)
            return Reply(raw, examples, result.metrics, view_arrays(data_of(result.parameters)))
        loss = as_finite(result.loss)
        if loss is None:
            raise BadReply("its loss is not a finite number")
        return Reply(raw, examples, result.metrics, loss=loss)

    def veto(self, answers: Sequence[Any]) -> str:
        failed = sum(isinstance(answer, BadReply) for answer in answers)
        if failed and not self._settings.accept_failures:
            return f"{failed} clients failed, and accept_failures is False"
        return ""

    def metrics_function(self, stage: str) -> Callable[[list[Any]], Any] | None:
        name = "fit" if stage == TRAIN else "evaluate"
        function = getattr(self._settings, f"{name}_metrics_aggregation_fn")
        if function is None:
            return None

        def of_results(results: list[Any]) -> Any:
            pairs = [(result.num_examples, result.metrics) for _, result in results]
            return as_dict(function(pairs))

        return of_results

    def reported(self, averages: dict[str, Any]) -> dict[str, Any]:
        return averages

    def rewritten(self, replies: Sequence[Reply]) -> list[Any]:
        pairs = []
        for reply in replies:
            client, result = reply.raw
            loss = {} if reply.loss is None else {"loss": reply.loss}
            pairs.append((client, replace(result, metrics=dict(reply.metrics), **loss)))
        return pairs
