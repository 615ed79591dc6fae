"""A round of fitting or evaluation in the legacy API, around any FedAvg's sampling."""

import warnings
from collections.abc import Callable, Sequence
from logging import WARNING
from typing import Any, TypeVar

import numpy as np
from flwr.common import EvaluateRes, FitRes, Parameters, Scalar, log
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from fl_geomedian.flower.aggregator import Aggregator
from fl_geomedian.flower.metrics import aggregate_metrics
from fl_geomedian.flower.screening import (
    BadReply,
    Model,
    Reply,
    Screened,
    as_finite,
    read_examples,
    screen,
)
from fl_geomedian.updates import npy
from fl_geomedian.updates.npy import quoted
from fl_geomedian.updates.weights import coordinate_median

Instructions = TypeVar("Instructions", bound=Sequence[tuple[ClientProxy, Any]])
Metrics = dict[str, Scalar]
_NUMPY = "numpy.ndarray"
_NO_MODEL = (
    "No initial_parameters: Flower will take the first model from one random client, which may be "
    "hostile, and every reply is then screened against that model. Pass initial_parameters."
)


def to_parameters(model: Model) -> Parameters:
    """Serialise a model."""
    return Parameters([npy.to_bytes(values) for values in model.values()], _NUMPY)


def data_of(parameters: Parameters) -> dict[str, bytes]:
    """The bytes of each array, with its position as its key."""
    return {str(position): data for position, data in enumerate(parameters.tensors)}


class Rounds:
    """Remembers what was sent, and judges what comes back."""

    def __init__(self, sampler: FedAvg, aggregator: Aggregator) -> None:
        self.sampler = sampler
        self.aggregator = aggregator
        self._asked: dict[str, set[str]] = {}
        if sampler.initial_parameters is None:
            warnings.warn(_NO_MODEL, stacklevel=3)
        else:
            aggregator.begin(data_of(sampler.initial_parameters))

    @staticmethod
    def initial(parameters: Parameters | None) -> Parameters | None:
        """Pass the first model on, with a word in the log if there is none."""
        if parameters is None:
            log(WARNING, _NO_MODEL)
        return parameters

    def send(self, stage: str, parameters: Parameters, instructions: Instructions) -> Instructions:
        """Note the model, and who is asked to "fit" or "evaluate" it."""
        if stage == "fit":
            self.aggregator.begin(data_of(parameters))
        self._asked[stage] = {str(client.cid) for client, _ in instructions}
        return instructions

    def receive_fit(
        self, server_round: int, results: Sequence[Any], failures: Sequence[Any]
    ) -> tuple[Model | None, Metrics]:
        """The median, or None where the previous model must stay, and the round's metrics."""
        screened = self._screen("fit", results, failures, self._read_fit)
        outcome = self.aggregator.finish(server_round, screened)
        if outcome is None:
            return None, {**screened.counts()}
        metrics = self._metrics(screened, self.sampler.fit_metrics_aggregation_fn)
        return outcome.median, metrics | outcome.metrics

    def receive_evaluate(
        self, results: Sequence[Any], failures: Sequence[Any]
    ) -> tuple[float | None, Metrics]:
        """The median loss, and the round's metrics."""
        screened = self._screen("evaluate", results, failures, self._read_evaluate)
        if not self.aggregator.has_quorum(screened):
            return None, {**screened.counts()}
        losses = np.array([reply.raw for reply in screened.good.values()])
        loss = float(coordinate_median(losses, np.ones(len(losses))))
        return loss, self._metrics(screened, self.sampler.evaluate_metrics_aggregation_fn)

    def _screen(
        self,
        stage: str,
        results: Sequence[Any],
        failures: Sequence[Any],
        read: Callable[[Any], Reply],
    ) -> Screened:
        pairs = ((str(client.cid), result) for client, result in results)
        screened = screen(pairs, self._asked.get(stage), read)
        for failure in failures:
            if isinstance(failure, BaseException):  # Flower does not say whose it is
                screened.drop("unknown", f"it failed with {quoted(repr(failure), 500)}")
            else:
                screened.drop(str(failure[0].cid), f"it reports {quoted(failure[1].status, 500)}")
        if failures and not self.sampler.accept_failures:
            screened.good.clear()
        return screened

    def _read_fit(self, result: FitRes) -> Reply:
        examples = read_examples(result.num_examples, "num_examples")
        if result.parameters.tensor_type != _NUMPY:
            raise BadReply(f"it has the tensor type {quoted(result.parameters.tensor_type)}")
        sent, trained = data_of(result.parameters), self.aggregator.plan.trained
        if len(sent) == len(trained):  # only the trained arrays, in their order
            sent = dict(zip(trained, sent.values(), strict=True))
        elif len(sent) != len(self.aggregator.plan.model):
            raise BadReply(f"it holds {len(sent)} arrays, not {len(trained)}")
        return Reply(examples, result.metrics, self.aggregator.read(sent))

    @staticmethod
    def _read_evaluate(result: EvaluateRes) -> Reply:
        if (loss := as_finite(result.loss)) is None:
            raise BadReply("its loss is not a finite number")
        return Reply(read_examples(result.num_examples, "num_examples"), result.metrics, raw=loss)

    @staticmethod
    def _metrics(screened: Screened, function: Callable[[Any], Metrics] | None) -> Metrics:
        replies = list(screened.good.values())

        def call(complete: dict[int, dict[str, Any]]) -> Metrics:
            assert function is not None
            return function([(int(replies[k].examples), own) for k, own in complete.items()])

        metrics = aggregate_metrics([reply.metrics for reply in replies], function and call)
        return metrics | screened.counts()
