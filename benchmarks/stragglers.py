"""Late replies counted or dropped, where the slow sites hold a class of their own.

Of 21 nodes, 4 are hostile and 7 reply two rounds late. The defence is the filter.

Run: python benchmarks/stragglers.py
"""

from collections import defaultdict

import numpy as np
from flwr.app import ConfigRecord
from measure import header, row

from fl_geomedian.experiments import AttackGrid
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.local import BatchingGrid
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.experiments.tasks.training import trainer_for
from fl_geomedian.flower import GeoMedian

NODES, SLOW = 21, range(15, 22)
CASES = {  # the delay, max_staleness, and whether a slow node takes new work before it has replied
    "no one is late": (0, 0, True),
    "late replies count": (2, 2, True),
    "they count, and a slow node trains every third round": (2, 2, False),
    "late replies are dropped": (2, 0, True),
}


def train(seed, delay, most, overlaps):
    sites = {"unusual": "class", "unusual_clients": len(SLOW)}
    config = RunConfig(dataset="fashion-mnist", clients=NODES, seed=seed, **sites)
    grid = AttackGrid(BatchingGrid(config), "sign-flip", byzantine=4, seed=seed)
    strategy, trainer = GeoMedian(spectral_filter=True, max_staleness=most), trainer_for(config)
    model, due = trainer.initial, defaultdict(list)
    for number in range(1, config.rounds + 1):
        sent = strategy.configure_train(number, model, ConfigRecord(), grid)
        busy = not overlaps and (number - 1) % (delay + 1)
        sent = [one for one in sent if not (busy and one.metadata.dst_node_id in SLOW)]
        for reply in grid.send_and_receive(sent):
            due[number + delay * (reply.metadata.src_node_id in SLOW)].append(reply)
        model = strategy.aggregate_train(number, due.pop(number))[0]
    return trainer.test(model)[0], trainer.client_accuracy(model).unusual


if __name__ == "__main__":
    header("", "accuracy", "on the slow sites' class")
    with quiet_flower():
        for name, case in CASES.items():
            means = np.mean([train(seed, *case) for seed in range(3)], axis=0)
            row(name, *(f"{100 * mean:.1f}" for mean in means))
