"""The strategies that an experiment can name."""

from flwr.serverapp.strategy import FedAvg, Strategy

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.flower import GeoMedian

DEFENCES = {"fedavg": FedAvg, "geomedian": GeoMedian}


def make_strategy(config: RunConfig) -> Strategy:
    """Build the config's aggregator."""
    return DEFENCES[config.aggregator](
        min_train_nodes=1, min_available_nodes=1, fraction_evaluate=0
    )
