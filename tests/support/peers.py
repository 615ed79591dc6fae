"""Networks of real peer processes on loopback."""

import contextlib
import json
import subprocess
import sys

import numpy as np

from fl_geomedian import geometric_median
from fl_geomedian.network import init_peers
from tests.support.processes import ROOT, free_ports, started


def network(folder, graph):
    addresses = {f"peer-{k}": f"127.0.0.1:{port}" for k, port in enumerate(free_ports(len(graph)))}
    return init_peers(folder, graph, addresses=addresses)


def update_of(peer, size=40):
    return np.random.default_rng(peer).normal(size=size)


def median_of(peers):
    return geometric_median([update_of(peer) for peer in peers], tol=1e-12).median


class Processes(contextlib.ExitStack):
    """Peers that are ended, by id, when the block ends."""

    def __init__(self, configs, **settings):
        super().__init__()
        self.configs, self.settings, self.running = configs, settings, {}

    def launch(self, peer, **own):
        task = json.dumps({"config": str(self.configs[peer]), "peer": peer, **self.settings, **own})
        command = [sys.executable, "-m", "tests.support.peer_process", task]
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        self.running[peer] = self.enter_context(started(command, cwd=ROOT, text=True, **pipes))

    def ready(self, peers):
        for peer in peers:
            assert self.running[peer].stdout.readline() == "ready\n", self.running[
                peer
            ].stderr.read()

    def go(self, peers):
        """Start a round. Imports are done by now, so that a busy machine cannot part the peers."""
        for peer in peers:
            print(file=self.running[peer].stdin, flush=True)

    def results(self, peers):
        lines = {peer: self.running[peer].stdout.readline() for peer in peers}
        for peer, line in lines.items():
            assert line, self.running[peer].stderr.read()
        return [json.loads(line) for line in lines.values()]

    def finish(self, peers):
        for peer in peers:
            self.running[peer].stdin.close()
        assert [self.running[peer].wait(30) for peer in peers] == [0] * len(peers)


def one_round(folder, graph, tricks, **settings):
    """The results of the peers that play no trick. The trick "absent" starts no process."""
    present = [peer for peer in range(len(graph)) if tricks.get(peer) != "absent"]
    honest = [peer for peer in present if peer not in tricks]
    with Processes(network(folder, graph), **settings) as processes:
        for peer in present:
            processes.launch(peer, trick=tricks.get(peer))
        processes.ready(present)
        processes.go(present)
        results = processes.results(honest)
        processes.finish(honest)
    return results
