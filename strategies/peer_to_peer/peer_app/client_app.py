"""An ordinary Flower client, which can be told to attack."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fl_geomedian.flower import peer_mod

from .task import load_data, make_model, train

app = ClientApp(mods=[peer_mod])  # the mod does nothing in the in-process mode


@app.train()
def train_locally(message: Message, context: Context) -> Message:
    settings, partition = context.run_config, int(context.node_config["partition-id"])
    inputs, labels = load_data(partition, int(context.node_config["num-partitions"]))
    received = message.content.array_records["arrays"].to_torch_state_dict()
    model = make_model()
    model.load_state_dict(received)
    steps, rate = int(settings["local-steps"]), float(settings["learning-rate"])
    loss = train(model, inputs, labels, steps, rate)
    state = model.state_dict()
    if partition < int(settings["byzantine"]):
        for key, start in received.items():
            state[key] = start - 20 * (state[key] - start)
    metrics = MetricRecord({"num-examples": len(labels), "loss": loss})
    return Message(RecordDict({"arrays": ArrayRecord(state), "metrics": metrics}), reply_to=message)
