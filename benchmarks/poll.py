"""The CPU time of one poll for replies, under `GeoMedian.start` and under FedAvg's.

The ServerApp and the SuperLink share one process: Flower's own HttpGrid, handlers and state.

Run: python benchmarks/poll.py [NODES ...]
"""

import logging
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from flwr.superlink.grid.http_grid import HttpGrid
from measure import header, in_turns, row

from fl_geomedian.flower import GeoMedian

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.superlink import SuperLink, Upload

CASES = "all training", "all replied", "a fifth sent strays"


class Polled(Exception):
    """Ends a run after its first poll, with the seconds that it took."""


def poll(kind, nodes, case):
    class Timed(HttpGrid):
        def send_and_receive(self, messages, *, timeout=None):
            names = self.push_messages(messages)
            senders = {"all training": 0, "all replied": nodes}.get(case, nodes // 5)
            for place, asked in enumerate(messages[:senders]):
                arrays, metrics = (
                    ArrayRecord([np.full(4, place)]),
                    MetricRecord({"num-examples": 1}),
                )
                body = RecordDict({"arrays": arrays, "metrics": metrics})
                sent = (
                    Message(body, reply_to=asked) if senders == nodes else Message(body, 1, "train")
                )
                send = link.send if senders == nodes else link.send_stray
                send(asked.metadata.dst_node_id, Upload(sent))
            start = time.process_time()
            self.pull_messages(names)
            raise Polled(time.process_time() - start)

    link = SuperLink(nodes, Timed)
    try:
        with link.running():
            kind().start(link.grid, ArrayRecord([np.zeros(4)]), 1)
    except Polled as polled:
        return polled.args[0], 0


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.CRITICAL)
    header("nodes", "case", "FedAvg", "GeoMedian", "ratio")
    for nodes in map(int, sys.argv[1:] or [100, 1000]):
        for case in CASES:
            timers = {kind: partial(poll, kind, nodes, case) for kind in (FedAvg, GeoMedian)}
            (theirs, *_), (ours, _, ratio) = in_turns(timers, 7).values()
            row(nodes, case, f"{theirs:.4f} s", f"{ours:.4f} s", f"{ratio:.2f}")
