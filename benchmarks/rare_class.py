"""What a defence costs an honest client that alone holds one class. No one attacks.

Run: python benchmarks/rare_class.py
"""

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from measure import header, row
from scipy.special import softmax

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.experiments.tasks.data import load_task
from fl_geomedian.flower import GeoMedian

CLIENTS, RARE = 20, [1, 8, 9]  # a run for each: trousers, bags and boots
STRATEGIES = {
    "fedavg": (FedAvg, {}),
    "geomedian": (GeoMedian, {}),
    "arc+nnm+geomedian": (GeoMedian, {"num_malicious_nodes": 4}),
    "filter+geomedian": (GeoMedian, {"num_malicious_nodes": 4, "spectral_filter": True}),
}
task = load_task("fashion-mnist")
inputs, tests = (x.reshape(len(x), -1) for x in (task.train_inputs, task.test_inputs))


def accuracies(strategy, rare):
    """Of a logistic model, on the rare class and the rest. It is half of node 1's data."""
    labels, app = task.train_labels, ClientApp()
    shards = np.array_split(np.flatnonzero(labels != rare), CLIENTS)
    shards[0] = np.concatenate([shards[0], np.flatnonzero(labels == rare)[: len(shards[0])]])
    sources = np.random.default_rng(rare).spawn(CLIENTS)

    @app.train()
    def train(message, context):
        (weights,), k = message.content["arrays"].to_numpy_ndarrays(), context.node_id - 1
        for batch in sources[k].choice(shards[k], (5, 32)):
            errors = softmax(inputs[batch] @ weights, axis=1) - np.eye(10)[labels[batch]]
            weights = weights - 0.1 * inputs[batch].T @ errors / len(batch)
        content = {"arrays": ArrayRecord([weights]), "metrics": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    result = strategy.start(LocalGrid(app, CLIENTS), ArrayRecord([np.zeros((784, 10))]), 60)
    right = (tests @ result.arrays.to_numpy_ndarrays()[0]).argmax(axis=1) == task.test_labels
    return right[task.test_labels == rare].mean(), right[task.test_labels != rare].mean()


if __name__ == "__main__":
    header("defence", "rare class", "other classes")
    with quiet_flower():
        for name, (kind, options) in STRATEGIES.items():
            runs = [accuracies(kind(fraction_evaluate=0.0, **options), rare) for rare in RARE]
            row(name, *(f"{100 * mean:.1f}" for mean in np.mean(runs, axis=0)))
