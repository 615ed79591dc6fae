"""Networks of real peer processes on loopback."""

import contextlib
import json
import multiprocessing

import numpy as np

from fl_geomedian import geometric_median
from fl_geomedian.network import init_peers
from tests.support.peer_process import serve
from tests.support.processes import free_ports

# Peers are forked from one process that has done the imports, which take longer than most rounds.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.support.peer_process"])


def network(folder, graph, **shared):
    addresses = {f"peer-{k}": f"127.0.0.1:{port}" for k, port in enumerate(free_ports(len(graph)))}
    return init_peers(folder, graph, addresses=addresses, **shared)


def update_of(peer, size=40):
    return np.random.default_rng(peer).normal(size=size)


def median_of(peers):
    return geometric_median([update_of(peer) for peer in peers], tol=1e-12).median


class Processes(contextlib.ExitStack):
    """Peers that are ended, by id, when the block ends."""

    def __init__(self, configs, **settings):
        super().__init__()
        self.configs, self.settings, self.running, self.pipes = configs, settings, {}, {}

    def launch(self, peer, **own):
        self.pipes[peer], theirs = _FORKS.Pipe()
        arguments = theirs, self.configs[peer], update_of(peer)
        process = _FORKS.Process(target=serve, args=arguments, kwargs=self.settings | own)
        with theirs:
            process.start()
        self.running[peer] = process
        self.callback(process.join)
        self.callback(process.kill)

    def ready(self, peers):
        for peer in peers:
            assert self.pipes[peer].recv() == "ready"

    def go(self, peers):
        """Start a round. All are set up by now, so that a busy machine cannot part the peers."""
        for peer in peers:
            self.pipes[peer].send(True)

    def results(self, peers):
        return [json.loads(self.pipes[peer].recv()) for peer in peers]

    def finish(self, peers):
        for peer in peers:
            self.pipes[peer].send(False)
        for peer in peers:
            self.running[peer].join(30)
        assert [self.running[peer].exitcode for peer in peers] == [0] * len(peers)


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
