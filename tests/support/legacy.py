"""Flower's real legacy Server, over clients that are functions in this process."""

from flwr.common import Code, EvaluateRes, FitRes, Parameters, Status
from flwr.server import Server, SimpleClientManager
from flwr.server.client_proxy import ClientProxy

OK = Status(Code.OK, "")


def parameters(record):
    arrays = list(record.values())
    return Parameters([array.data for array in arrays], arrays[0].stype)


class Proxy(ClientProxy):
    get_properties = get_parameters = reconnect = None

    def __init__(self, node, train, losses):
        super().__init__(str(node))
        self.node, self.train, self.losses = node, train, losses

    def fit(self, ins, timeout, group_id):
        content = self.train(self.node, ins.parameters.tensors, group_id)
        metrics = dict(content["metrics"])
        return FitRes(OK, parameters(content["arrays"]), metrics.pop("num-examples"), metrics)

    def evaluate(self, ins, timeout, group_id):
        return EvaluateRes(
            OK, self.losses.get(self.node, float(self.node)), 10, {"node": self.node}
        )


def serve(strategy, train, nodes, rounds, losses=None):
    manager = SimpleClientManager()
    for node in range(1, nodes + 1):
        manager.register(Proxy(node, train, losses or {}))
    server = Server(client_manager=manager, strategy=strategy)
    server.set_max_workers(1)
    history, _ = server.fit(rounds, timeout=None)
    return server.parameters, history
