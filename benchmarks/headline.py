"""Draw the README's picture from a sweep of examples/attacked.toml.

Run: python benchmarks/headline.py SWEEP_FOLDER [PICTURE]
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ATTACKS = ("ipm-jitter-search", "evasive-decay", "stealth-undo", "stealth-decay")  # that all met
NAMES = {
    "fedavg": "FedAvg",
    "geomedian": "Median",
    "mild+geomedian": "Filter, mild",
    "filter+geomedian": "Filter, told how many",
    "validated+geomedian": "Filter, with server data",
}
SETTING = {"clients": 20, "byzantine": 4, "unusual": "none", "learning_rate": 0.1}

runs = defaultdict(list)
for path in Path(sys.argv[1], "cells").glob("*.json"):
    cell = json.loads(path.read_text())
    if SETTING.items() <= (config := cell["config"]).items():
        runs[config["aggregator"], config["attack"]].append(100 * cell["curve"][-1])

figure = Figure(figsize=(8, 2.7), layout="constrained")
titles = {"No attack": ["none"], "4 of 20 clients attack": ATTACKS}
for panel, (title, attacks) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
    scores = [min(np.mean(runs[name, attack]) for attack in attacks) for name in NAMES]
    print(title, dict(zip(NAMES, np.round(scores, 1).tolist(), strict=True)))
    bars = panel.barh(list(NAMES.values()), scores, color=["#999999"] + ["#2a6fb0"] * 4)
    panel.bar_label(bars, fmt="%.0f%%", padding=3)
    panel.set(title=title, xlim=(0, 100), ylim=(4.6, -0.6), xticks=[])
    panel.tick_params(length=0)
    panel.spines[["top", "right", "bottom"]].set_visible(False)
figure.supxlabel("Accuracy on Fashion-MNIST. On the right, the worst of four attacks", fontsize=10)
figure.savefig([*sys.argv[2:], "docs/figures/headline.png"][0], dpi=120)
