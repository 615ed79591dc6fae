"""The strategies that an experiment can name."""

from typing import Any

from flwr.serverapp.strategy import FedAvg, Strategy

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.flower import GeoMedian, PeerGeoMedian

DEFENCES = {"fedavg": FedAvg, "geomedian": GeoMedian, "peer-geomedian": PeerGeoMedian}


def make_strategy(config: RunConfig) -> Strategy:
    """Build the config's aggregator."""
    extra: dict[str, Any] = {"topology": config.topology} if config.aggregator == "peer-geomedian" else {}
    return DEFENCES[config.aggregator](
        min_train_nodes=1, min_available_nodes=1, fraction_evaluate=0, **extra
    )
