"""A CNN with BatchNorm under attack, in both of Flower's APIs."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message
from flwr.clientapp import ClientApp
from flwr.server import strategy as old
from flwr.serverapp.strategy import FedAdam

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.tasks.training import ClientTrainer
from fl_geomedian.flower import GeoMedian, Robust, legacy
from tests.support.legacy import parameters, serve

CLIENTS, ROUNDS = 7, 15


@pytest.fixture(scope="module")
def trainer():
    return ClientTrainer(RunConfig(model="cnn", clients=CLIENTS, byzantine=2, alpha=5.0))


def train(trainer, node, arrays, server_round):
    """Nodes 1 and 2 reverse their updates, in float64, and claim negative variances."""
    content = trainer.train(arrays, node - 1, server_round)
    for key, array in content["arrays"].items() if node <= 2 else []:
        reversed_update = 6.0 * arrays[key].numpy() - 5.0 * array.numpy()
        values = reversed_update - 1e3 * key.endswith("running_var")
        content["arrays"][key] = Array(np.asarray(values, "f8"))
    return content


def check(trainer, arrays):
    state = arrays.to_torch_state_dict()
    own = trainer.model.state_dict()
    assert [(k, v.dtype) for k, v in state.items()] == [(k, v.dtype) for k, v in own.items()]
    trainer.model.load_state_dict(state, strict=True)
    assert all((v > 0).all() for k, v in state.items() if k.endswith("running_var"))
    assert state["1.num_batches_tracked"] == 5 * ROUNDS
    assert trainer.test(arrays)[0] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("wrapped", [False, True])
def test_message_api(trainer, wrapped):
    app = ClientApp()

    @app.train()
    def reply(message, context):
        server_round = message.content["config"]["server-round"]
        content = train(trainer, context.node_id, message.content["arrays"], server_round)
        return Message(content, reply_to=message)

    sampling = {"fraction_evaluate": 0.0}
    strategy = Robust(FedAdam(eta=0.05, **sampling)) if wrapped else GeoMedian(**sampling)
    result = strategy.start(LocalGrid(app, CLIENTS), trainer.initial, ROUNDS)
    assert result.train_metrics_clientapp[ROUNDS]["geomedian-accepted"] == CLIENTS
    check(trainer, result.arrays)


@pytest.mark.slow
@pytest.mark.parametrize("wrapped", [False, True])
def test_legacy_api(trainer, wrapped):
    def named(tensors):
        pairs = zip(trainer.initial.items(), tensors, strict=True)
        return ArrayRecord({k: Array(a.dtype, a.shape, a.stype, data) for (k, a), data in pairs})

    first = {"initial_parameters": parameters(trainer.initial)}
    strategy = (
        legacy.Robust(old.FedAdam(eta=0.05, **first)) if wrapped else legacy.GeoMedian(**first)
    )
    result, _ = serve(strategy, lambda k, t, r: train(trainer, k, named(t), r), CLIENTS, ROUNDS)
    check(trainer, named(result.tensors))
