import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import message_size_mod
from flwr.clientapp import ClientApp
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as legacy
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.experiments import AttackGrid, LocalGrid


def training(function, **options):
    """An app whose nodes send the arrays that `function` gives."""
    app = ClientApp(**options)

    @app.train()
    def train(message, context):
        metrics = MetricRecord({"num-examples": 1})
        content = RecordDict({"arrays": function(message, context), "metrics": metrics})
        return Message(content, reply_to=message)

    return app


def instructions(grid):
    config = ConfigRecord({"server-round": 1, "list": [1]})
    content = RecordDict({"arrays": ArrayRecord([np.zeros(2)]), "config": config})
    return [Message(content, node, "train") for node in grid.get_node_ids()]


def calls(context):
    record = context.state.setdefault("calls", MetricRecord({"count": 0}))
    record["count"] += 1
    return record["count"]


def test_a_message_app_finds_its_configs_its_state_and_its_mods():
    seen = []

    def noting(message, context, call_next):
        seen.append(context.node_config["num-partitions"])
        return call_next(message, context)

    def update(message, context):
        step = context.run_config["optimiser.rate"] * message.content["config"]["scale"]
        own = np.array([context.node_config["partition-id"], calls(context)])
        return ArrayRecord([message.content["arrays"]["0"].numpy() + step * own])

    app = training(update, mods=[message_size_mod, noting])
    grid = LocalGrid(app, 3, run_config={"optimiser": {"rate": 0.5}})
    result = FedAvg(fraction_evaluate=0.0).start(
        grid, ArrayRecord([np.zeros(2)]), 2, train_config=ConfigRecord({"scale": 6})
    )
    assert result.arrays["0"].numpy() == pytest.approx([3 * (1 + 1), 3 * (1 + 2)])
    assert seen == [3] * 6


def test_a_numpy_client_trains_under_a_legacy_server_app():
    class Client(NumPyClient):
        def __init__(self, context):
            self.own = context

        def get_parameters(self, config):
            return [np.ones(2)]

        def fit(self, parameters, config):
            return [parameters[0] + self.own.run_config["rate"] * calls(self.own)], 1, {}

        def evaluate(self, parameters, config):
            losses.append(parameters[0][0])
            return 0.0, 1, {}

    losses, config = [], ServerConfig(num_rounds=2)
    server = ServerApp(
        server_fn=lambda context: ServerAppComponents(strategy=legacy.FedAvg(), config=config)
    )
    app = ClientApp(lambda context: Client(context).to_client())
    server(LocalGrid(app, 2, run_config={"rate": 10}), Context(1, 1, {}, RecordDict(), {}))
    assert losses == [11, 11, 31, 31]


def test_neither_side_can_change_what_the_other_holds():
    def update(message, context):
        message.content["config"]["list"].append(2)
        context.run_config["list"] = len(message.content["config"]["list"]) + len(
            context.run_config
        )
        kept = ArrayRecord([np.array(context.run_config["list"])])
        message.content["arrays"].clear()
        return context.state.setdefault("kept", kept)

    grid = LocalGrid(training(update), 2, run_config=(config := {}))
    sent = instructions(grid)
    for _ in range(2):
        replies = grid.send_and_receive(sent)
        assert [reply.content["arrays"].pop("0").numpy() for reply in replies] == [2, 2]
    assert config == {} and len(sent[0].content["arrays"]) == 1


@pytest.mark.parametrize("attack", [None, "sign-flip", "malformed"])
def test_replies_name_the_message_that_they_answer(attack, monkeypatch):
    def update(message, context):
        if context.node_id == 4:
            raise OSError("no data")
        return ArrayRecord([np.ones(2)])

    monkeypatch.setattr(Array, "deflate", lambda _: pytest.fail("an array was hashed"))
    grid = LocalGrid(training(update), 4)
    grid, ids = AttackGrid(grid, attack, byzantine=1) if attack else grid, set()
    for _ in range(2):
        sent = instructions(grid)
        replies = grid.send_and_receive(iter(sent))
        asked = {message.metadata.message_id: message.metadata.dst_node_id for message in sent}
        assert {r.metadata.reply_to_message_id: r.metadata.src_node_id for r in replies} == asked
        assert [reply.has_error() for reply in replies] == [False, False, False, True]
        ids |= set(asked)
    assert len(ids) == 8


def test_replies_are_pulled_once_by_the_ids_of_the_messages():
    grid = LocalGrid(training(lambda *_: ArrayRecord()), 2)
    sent = instructions(grid)
    ids = grid.push_messages(sent)
    assert ids == [message.metadata.message_id for message in sent]
    assert [reply.metadata.src_node_id for reply in grid.pull_messages(ids[1:])] == [2]
    assert [reply.metadata.src_node_id for reply in grid.pull_messages(ids)] == [1]


def test_mistakes_are_named():
    app = ClientApp()
    app.train()(lambda message, context: None)
    grid = LocalGrid(app, 1)
    assert "returned NoneType" in grid.send_and_receive(instructions(grid))[0].error.reason
    with pytest.raises(TypeError, match="run_config must be a mapping"):
        LocalGrid(app, 1, run_config="rate=1")
