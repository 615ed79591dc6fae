"""Seven peer processes train one BatchNorm CNN on digits, with no server.

One sends hostile models, one is killed and started again, and one is too late for a round.
Run: python examples/serverless_training.py [--no-faults] [--method relay|pds] [--rounds N]
"""

import argparse
import hashlib
import multiprocessing
import os
import signal
import tempfile
import time

import torch
from torch import nn

from fl_geomedian.experiments.tasks.data import digits
from fl_geomedian.network import Peer, RoundFailed, init_peers
from fl_geomedian.peers import make_graph

PEERS, LIAR, KILLED, LATE = 7, 0, 3, 5


def train(model, inputs, labels):
    model.train()
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    for batch in torch.randint(len(labels), (15, 32)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
        optimiser.step()


def take_part(number, config, task, options, fault):
    torch.set_num_threads(1)
    torch.manual_seed(number)  # the first models differ, and `join` settles on one
    model = nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Flatten(), nn.Linear(288, 10)
    )
    inputs = torch.tensor(task.train_inputs[number::PEERS]).view(-1, 1, 8, 8)
    labels = torch.tensor(task.train_labels[number::PEERS])
    with Peer(config, method=options.method, deadline=options.deadline) as peer:
        state, reached = peer.join(model.state_dict()), 0
        while reached < options.rounds:
            model.load_state_dict(state)
            train(model, inputs, labels)
            sent = model.state_dict()
            if fault == "lies":
                sent = {key: state[key] - 100 * (sent[key] - state[key]) for key in sent}
            elif fault == "is killed" and reached == 1:
                os.kill(os.getpid(), signal.SIGKILL)
            elif fault == "is late" and reached == 3:
                time.sleep(0.6 * options.deadline)
            try:
                result = peer.advance(sent)
            except RoundFailed as error:  # the last model still stands
                print(f"peer-{number} tries again: {error}", flush=True)
            else:
                state, reached = result.model, result.round
    model.load_state_dict(state)
    guesses = model.eval()(torch.tensor(task.test_inputs).view(-1, 1, 8, 8)).argmax(dim=1)
    accuracy = (guesses.numpy() == task.test_labels).mean()
    bits = hashlib.sha256(b"".join(value.numpy().tobytes() for value in state.values())).hexdigest()
    line = f"peer-{number} {fault:13} accuracy {accuracy:.1%}, model {bits[:12]}\n"
    print(line, end="", flush=True)  # in one write, since all peers print at once


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-faults", action="store_true")
    parser.add_argument("--method", default="relay")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--deadline", type=float, default=20)
    parser.add_argument("--base-port", type=int, default=9300)
    options, task = parser.parse_args(), digits()
    faults = {} if options.no_faults else {LIAR: "lies", KILLED: "is killed", LATE: "is late"}
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(["torch._dynamo", "fl_geomedian.network"])  # import them once
    with tempfile.TemporaryDirectory() as folder:
        graph = make_graph("random-regular", PEERS, degree=4)
        configs = init_peers(folder, graph, base_port=options.base_port, tolerate=2)

        def launch(k, fault):
            process = forks.Process(target=take_part, args=(k, configs[k], task, options, fault))
            process.start()
            return process

        peers = [launch(k, faults.get(k, "is honest")) for k in range(PEERS)]
        if faults:
            peers[KILLED].join()
            peers[KILLED] = launch(KILLED, "was restarted")
        for process in peers:
            process.join()
    raise SystemExit(any(process.exitcode for process in peers))
