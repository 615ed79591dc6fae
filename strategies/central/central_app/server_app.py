"""An ordinary Flower server, with GeoMedian where FedAvg would stand."""

from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp

from fl_geomedian.flower import GeoMedian

from .task import accuracy, load_data, make_model

app = ServerApp()


def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
    model = make_model()
    model.load_state_dict(arrays.to_torch_state_dict())
    return MetricRecord({"accuracy": accuracy(model, *load_data())})


@app.main()
def main(grid: Grid, context: Context) -> None:
    rounds, nodes = (int(context.run_config[key]) for key in ("num-server-rounds", "min-nodes"))
    strategy = GeoMedian(fraction_evaluate=0.0, min_available_nodes=nodes)
    initial = ArrayRecord(make_model().state_dict())
    result = strategy.start(grid, initial, rounds, evaluate_fn=evaluate)
    for node, distance in strategy.reports[rounds].distances.items():
        print(f"Node {node} ended {distance:.3g} from the median")
    print(f"Final accuracy: {result.evaluate_metrics_serverapp[rounds]['accuracy']:.4f}")
