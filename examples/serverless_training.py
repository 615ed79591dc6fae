"""Five peer processes train one model on digits, with no server. Two of them are Byzantine.

Run: python examples/serverless_training.py [--method pds|relay] [--rounds N] [--base-port PORT]
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from fl_geomedian.experiments.tasks.data import digits
from fl_geomedian.network import Peer, init_peers
from fl_geomedian.peers import make_graph

PEERS, BYZANTINE = 5, 2


def take_part(number, config, arguments):
    torch.set_num_threads(1)
    torch.manual_seed(0)  # every peer starts from the same model
    model = torch.nn.Sequential(
        torch.nn.Flatten(), torch.nn.Linear(64, 32), torch.nn.ReLU(), torch.nn.Linear(32, 10)
    )
    task, optimiser = digits(), torch.optim.SGD(model.parameters(), lr=0.2)
    inputs = torch.tensor(task.train_inputs[number::PEERS])
    labels = torch.tensor(task.train_labels[number::PEERS])
    with Peer(config, method=arguments.method) as peer:
        for _ in range(arguments.rounds):
            before = parameters_to_vector(model.parameters()).detach()
            for _ in range(20):
                optimiser.zero_grad()
                torch.nn.functional.cross_entropy(model(inputs), labels).backward()
                optimiser.step()
            update = parameters_to_vector(model.parameters()).detach() - before
            if number < BYZANTINE:
                update *= -100
            vector_to_parameters(before + peer.aggregate(update).median, model.parameters())
    return (model(torch.tensor(task.test_inputs)).argmax(dim=1).numpy() == task.test_labels).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="pds")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--base-port", type=int, default=9300)
    arguments = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(PEERS, spawn) as pool:
        configs = init_peers(folder, make_graph("ring", PEERS), base_port=arguments.base_port)
        for k, accuracy in enumerate(
            pool.map(take_part, range(PEERS), configs, [arguments] * PEERS)
        ):
            print(
                f"peer-{k}  {'Byzantine' if k < BYZANTINE else 'honest':9}  accuracy {accuracy:.1%}"
            )
