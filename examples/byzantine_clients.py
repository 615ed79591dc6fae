"""Ten clients fit a line. Three of them lie. FedAvg is ruined and GeoMedian is not.

Run: python examples/byzantine_clients.py
"""

import logging

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.experiments import AttackGrid, LocalGrid
from fl_geomedian.flower import GeoMedian

TRUTH = np.array([2.0, -3.0, 0.5])
app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(context.node_id)
    inputs = rng.normal(size=(100, 3))
    targets = inputs @ TRUTH + rng.normal(scale=0.1, size=100)
    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    weights -= 0.5 * inputs.T @ (inputs @ weights - targets) / len(targets)
    metrics = MetricRecord({"num-examples": len(targets)})
    content = RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics})
    return Message(content, reply_to=message)


logging.getLogger("flwr").setLevel(logging.ERROR)
robust = GeoMedian(fraction_evaluate=0.0, defence="filter")
for strategy in (FedAvg(fraction_evaluate=0.0), robust):
    grid = AttackGrid(LocalGrid(app, nodes=10), "sign-flip", byzantine=3)
    result = strategy.start(grid, ArrayRecord([np.zeros(3)]), num_rounds=20)
    error = np.linalg.norm(result.arrays.to_numpy_ndarrays()[0] - TRUTH)
    print(f"{type(strategy).__name__:9} ends {error:.3g} from the truth")

distances = robust.reports[1].distances
print("Farthest nodes in round 1:", sorted(distances, key=distances.__getitem__)[-3:])
