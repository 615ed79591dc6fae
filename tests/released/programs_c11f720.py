"""The programs whose files and numbers are in `stored/c11f720/`. Never change what they compute."""

from collections import defaultdict
from typing import NamedTuple

import networkx as nx
import numpy as np
from flwr.app import ConfigRecord
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import SimpleClientManager

from fl_geomedian import geometric_median
from fl_geomedian.experiments import LocalGrid
from tests.released import programs
from tests.released.programs import FILTER, NODES, ROUNDS, SAVED_AFTER, START, noise
from tests.support.apps import Api, _Client, client_app, no_metrics, numbered, record

HONEST_STEP = 0.7 * noise(27, 0)  # the mean of the honest nodes' steps in `programs.step`
LATE_NODES = (7, 8)
LORA_START = {
    "q.lora_A.weight": noise((2, 6), 5).astype("f4"),
    "q.lora_B.weight": np.zeros((4, 2), "f4"),
    "rounds": np.array(0),
}
PEER_OPTIONS = {
    "median": {},
    "known-f": programs.PEER_FILTER,
    "mild": {"method": "relay", "spectral_filter": True},
}


def arrays_of(model):
    """The arrays of a model of either API, or of a dict."""
    if hasattr(model, "tensors"):
        return parameters_to_ndarrays(model)
    return [one.numpy() if hasattr(one, "numpy") else np.asarray(one) for one in model.values()]


def parameters_of(model):
    """The 27 trained numbers of a model like `START`."""
    return np.concatenate([values.ravel() for values in arrays_of(model)[:2]])


def validation_loss(model):
    arrays = model if isinstance(model, list) else arrays_of(model)
    return float(np.mean((parameters_of(numbered(arrays)) - 20 * HONEST_STEP) ** 2))


def train_with_an_outlier(model, node):
    """Node 9 also pulls back so hard that a plain mean would lose ground in every round."""
    trained = programs.train(model, node)
    if node == 9:
        trained |= {key: model[key] - 30 * (trained[key] - model[key]) for key in "01"}
    return trained


def train_adapter(model, node):
    """The step depends on the factors' product alone, since their basis is arbitrary."""
    a, b, number = model.values()
    goal = b @ a + programs.step(node, int(number))[:24].reshape(4, 6)
    left, sizes, right = np.linalg.svd(goal)
    factors = right[:2].astype("f4"), (left[:, :2] * sizes[:2]).astype("f4")
    return dict(zip(LORA_START, [*factors, number + 1], strict=True))


class Run(NamedTuple):
    api: Api
    name: str
    options: dict
    train: object = programs.train
    start: dict = START

    def __str__(self):
        return f"{'legacy.' * self.api.legacy}{self.name}"

    def build(self):
        return self.api.build(self.start, **self.options)

    def summary(self, model):
        """The model as plain lists, with a LoRA adapter as the product of its factors."""
        arrays = arrays_of(model)
        if self.options.get("lora"):
            arrays = [arrays[1] @ arrays[0], arrays[2]]
        return {key: values.tolist() for key, values in numbered(arrays).items()}

    def serve(self, strategy, rounds=ROUNDS):
        """The last model, and what each round made of each node."""
        model = self.api.serve(strategy, self.start, self.train, NODES, rounds).model
        reports = {
            str(number): {
                name: {str(node): value for node, value in getattr(report, name).items()}
                for name in ("distances", "shares")
            }
            for number, report in strategy.reports.items()
        }
        return {"model": self.summary(model), "reports": reports}


def _in_both_apis(kind, *fields):
    return [Run(Api(legacy, kind), *fields) for legacy in (False, True)]


_ADAM = {"inner": "FedAdam", "num_malicious_nodes": 1}
_PEERS = {"topology": nx.path_graph(NODES), "tol": 0, "max_exchanges": 4}
_VALIDATED = {"spectral_filter": True, "validation_loss": validation_loss}
PLAIN_RUNS = _in_both_apis("GeoMedian", "plain", {})
# Later releases must give the same numbers after loading these.
EXACT_RUNS = [
    *PLAIN_RUNS,
    *_in_both_apis("GeoMedian", "known-f", FILTER),
    *_in_both_apis("Robust", "adam", _ADAM),
    *_in_both_apis("GeoMedian", "late", {"max_staleness": 2}),
    *_in_both_apis("GeoMedian", "lora", {"lora": True}, train_adapter, LORA_START),
    *_in_both_apis("PeerGeoMedian", "peers", _PEERS),
]
# Without a known number of Byzantine clients, the filter's rule may improve between releases.
FILTERED_RUNS = [
    *_in_both_apis("GeoMedian", "mild", {"spectral_filter": True}, train_with_an_outlier),
    *_in_both_apis("GeoMedian", "validated", _VALIDATED, train_with_an_outlier),
]


def serve_with_late_nodes(run, strategy):
    """Run until the save. `LATE_NODES` reply two rounds late, so they still owe replies then."""
    grid, manager = LocalGrid(client_app(run.train), NODES), SimpleClientManager()
    for node in range(1, NODES + 1):
        manager.register(_Client(node, run.train, no_metrics))
    model = ndarrays_to_parameters(arrays_of(START)) if run.api.legacy else record(START)
    due = defaultdict(list)
    for number in range(1, SAVED_AFTER + 1):
        if run.api.legacy:
            for client, instruction in strategy.configure_fit(number, model, manager):
                result = client.fit(instruction, None, 0)
                result.metrics["server-round"] = number
                due[number + 2 * (int(client.cid) in LATE_NODES)].append((client, result))
            model = strategy.aggregate_fit(number, due[number], [])[0]
        else:
            messages = strategy.configure_train(number, model, ConfigRecord(), grid)
            for reply in grid.send_and_receive(messages):
                due[number + 2 * (reply.metadata.src_node_id in LATE_NODES)].append(reply)
            model = strategy.aggregate_train(number, due[number])[0]
    return model


BATCH_NORM = {
    "default": {},
    "excluded": {"exclude": "*running_*"},
    "weighted": {"weights": [1, 2, 1, 3, 1]},
    "per layer": {"per_layer": True},
    "known f": {"spectral_filter": True, "num_malicious_nodes": 1},
}


def batch_norm_median(case):
    """The median of five models with BatchNorm's statistics. The first lies far from the rest."""
    models = [
        {
            "conv.weight": (noise((3, 4), 6) + size * noise((3, 4), 7, k)).astype("f4"),
            "bn.weight": (1 + size * noise(3, 8, k)).astype("f4"),
            "bn.bias": (size * noise(3, 9, k)).astype("f4"),
            "bn.running_mean": (size * noise(3, 10, k)).astype("f4"),
            "bn.running_var": np.exp(size * noise(3, 11, k)).astype("f4"),
            "bn.num_batches_tracked": np.array(10 + k * k),
        }
        for k, size in enumerate([2, 0.2, 0.2, 0.2, 0.2])
    ]
    result = geometric_median(models, **BATCH_NORM[case])
    return {
        "median": {key: values.tolist() for key, values in result.median.items()},
        "coefficients": result.coefficients.tolist(),
        "distances": result.distances.tolist(),
    }
