"""One small app, run in either of Flower's APIs under any of the strategies."""

import warnings
from dataclasses import dataclass

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import EvaluateRes, FitRes, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server import strategy as old
from flwr.server.client_proxy import ClientProxy
from flwr.serverapp import strategy as new

from fl_geomedian import flower
from fl_geomedian.aggregate.options import NAMES
from fl_geomedian.experiments import LocalGrid
from fl_geomedian.flower import legacy
from tests.support.legacy import OK


def record(model):
    return ArrayRecord({key: Array(np.asarray(values)) for key, values in model.items()})


def numbered(arrays):
    return {str(place): values for place, values in enumerate(arrays)}


def plus_one(model, node):
    return {key: (values + 1).astype(values.dtype) for key, values in model.items()}


def no_metrics(node):
    return {}


@dataclass(frozen=True)
class Outcome:
    strategy: object
    model: dict
    train: dict  # the last round's metrics
    evaluate: dict

    @property
    def arrays(self):
        return list(self.model.values())


@dataclass(frozen=True)
class Api:
    """`train(model, node)` and `metrics(node)` are the clients. Nodes count from one."""

    legacy: bool
    kind: str

    def __str__(self):
        return f"{'legacy.' * self.legacy}{self.kind}"

    def node(self, number):
        return str(number) if self.legacy else number

    def method(self, name):
        return name.replace("train", "fit") if self.legacy else name

    def build(self, start, *, inner="FedAvg", subclass=None, on_round=None, **options):
        """`subclass` maps a class to its subclass: the strategy's, or under Robust the inner's."""
        ours, flowers = (legacy, old) if self.legacy else (flower, new)
        own = {k: options.pop(k) for k in [*NAMES, "bypass"] if k in options}
        if self.legacy:
            options = {
                self.method(k).replace("_aggr_", "_aggregation_"): v for k, v in options.items()
            }
            options["initial_parameters"] = ndarrays_to_parameters(list(start.values()))
            options["evaluate_fn"] = on_round and (lambda r, arrays, config: on_round(r))
        plain = self.kind in ("Robust", "Flower")
        kind = getattr(flowers, inner) if plain else getattr(ours, self.kind)
        kind = subclass(kind) if subclass else kind
        if self.kind == "Robust":
            return ours.Robust(kind(**options), **own)
        return kind(**options, **({} if plain else own))

    def run(self, start, train=plus_one, *, nodes=5, rounds=3, metrics=no_metrics, **options):
        return self.serve(self.build(start, **options), start, train, nodes, rounds, metrics)

    def serve(
        self, strategy, start, train=plus_one, nodes=5, rounds=3, metrics=no_metrics, on_round=None
    ):
        with warnings.catch_warnings():
            if self.kind == "Flower":  # its optimisers divide by zero in float16
                warnings.simplefilter("ignore")
            if self.legacy:
                return _serve_legacy(strategy, train, nodes, rounds, metrics)
            evaluate = on_round and (lambda server_round, arrays: on_round(server_round))
            grid = LocalGrid(client_app(train, metrics), nodes)
            result = strategy.start(grid, record(start), rounds, evaluate_fn=evaluate)
        last = result.train_metrics_clientapp, result.evaluate_metrics_clientapp
        model = {key: array.numpy() for key, array in result.arrays.items()}
        return Outcome(strategy, model, *(dict(own.get(rounds, {})) for own in last))


OURS = [
    Api(old, kind) for old in (False, True) for kind in ("GeoMedian", "Robust", "PeerGeoMedian")
]
PLAIN = [api for api in OURS if api.kind != "Robust"]
ROBUST = [api for api in OURS if api.kind == "Robust"]
CENTRAL = [api for api in OURS if api.kind != "PeerGeoMedian"]


def client_app(train, metrics=no_metrics):
    def reply(message, context):
        content = RecordDict(
            {"metrics": MetricRecord({"num-examples": 10} | metrics(context.node_id))}
        )
        if message.metadata.message_type == "train":
            model = {key: array.numpy() for key, array in message.content["arrays"].items()}
            content["arrays"] = record(train(model, context.node_id))
        return Message(content, reply_to=message)

    app = ClientApp()
    app.train()(reply)
    app.evaluate()(reply)
    return app


class _Client(ClientProxy):
    get_properties = get_parameters = reconnect = None

    def __init__(self, node, train, metrics):
        super().__init__(str(node))
        self.train, self.metrics = train, metrics

    def _report(self):
        metrics = dict(self.metrics(int(self.cid)))
        return metrics.pop("num-examples", 10), metrics

    def fit(self, ins, timeout, group_id):
        model = self.train(numbered(parameters_to_ndarrays(ins.parameters)), int(self.cid))
        return FitRes(OK, ndarrays_to_parameters(list(model.values())), *self._report())

    def evaluate(self, ins, timeout, group_id):
        examples, metrics = self._report()
        return EvaluateRes(OK, metrics.get("loss", 1.0), examples, metrics)


def _serve_legacy(strategy, train, nodes, rounds, metrics):
    manager = SimpleClientManager()
    for node in range(1, nodes + 1):
        manager.register(_Client(node, train, metrics))
    server = Server(client_manager=manager, strategy=strategy)
    server.set_max_workers(1)
    history, _ = server.fit(rounds, timeout=None)
    train, evaluate = (
        {key: values[-1][1] for key, values in own.items() if values[-1][0] == rounds}
        for own in (history.metrics_distributed_fit, history.metrics_distributed)
    )
    if history.losses_distributed:
        evaluate["(loss)"] = history.losses_distributed[-1][1]
    return Outcome(strategy, numbered(parameters_to_ndarrays(server.parameters)), train, evaluate)


def lines(caplog, words, level=0):
    return [
        r.getMessage() for r in caplog.records if words in r.getMessage() and r.levelno >= level
    ]


def notices(caplog, code, level=0, naming=""):
    """The messages that were logged with this code, and that hold the text `naming`."""
    records = [r for r in caplog.records if getattr(r, "code", None) == code and r.levelno >= level]
    return [r.getMessage() for r in records if naming in r.getMessage()]


def codes(caplog):
    """The codes of the notices that were logged, in order."""
    return [record.code for record in caplog.records if hasattr(record, "code")]
