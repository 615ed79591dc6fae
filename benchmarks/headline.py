"""Draw the README's picture from a sweep of examples/rivals.toml.

Run: python benchmarks/headline.py SWEEP_FOLDER [PICTURE]
"""

import json
import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

ATTACKS = ("wrong-labels", "sign-flip", "stealth-decay")
RIVALS = {
    "fedavg": "FedAvg",
    "fedmedian": "FedMedian",
    "multikrum": "MultiKrum",
    "norm-clipping": "Norm clipping",
    "fltrust": "FLTrust, with server data",
}
NAMES = RIVALS | {"filter-reported": "Filter", "filter-reported-loss": "Filter, with server data"}
SIZES = "2229:767:451:431:222:140:44:24"

runs = defaultdict(dict)
for path in Path(sys.argv[1], "cells").glob("*.json"):
    cell = json.loads(path.read_text())
    config = cell["config"]
    if config["sizes"] == SIZES and config["aggregator"] in NAMES:
        runs[config["aggregator"], config["attack"]][config["seed"]] = 100 * cell["curve"][-1]

titles = {"No attack": ["none"], "The largest site attacks": ATTACKS}
# Only the seeds that every bar has are comparable.
seeds = set.intersection(*(set(runs[name, a]) for name in NAMES for a in ("none", *ATTACKS)))
figure = Figure(figsize=(8, 3.2), layout="constrained")
colours = ["#999999" if name in RIVALS else "#2a6fb0" for name in NAMES]
for panel, (title, attacks) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
    scores = [min(fmean(runs[name, a][seed] for seed in seeds) for a in attacks) for name in NAMES]
    print(title, {name: round(score, 1) for name, score in zip(NAMES, scores, strict=True)})
    bars = panel.barh(list(NAMES.values()), scores, color=colours)
    panel.bar_label(bars, fmt="%.1f%%", padding=3)
    panel.set(title=title, xlim=(0, 100), ylim=(len(NAMES) - 0.4, -0.6), xticks=[])
    panel.tick_params(length=0)
    panel.spines[["top", "right", "bottom"]].set_visible(False)
caption = "Accuracy on Fashion-MNIST with eight unequal sites. Right: the worst of three attacks"
figure.supxlabel(caption, fontsize=10)
figure.savefig([*sys.argv[2:], "docs/figures/headline.png"][0], dpi=120)
