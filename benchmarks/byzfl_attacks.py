"""Our attacks and pre-aggregators beside ByzFL's, on the same vectors. Fails if any differ.

Run: python benchmarks/byzfl_attacks.py
"""

import sys

import numpy as np
from measure import header, row
from rivals import load

from fl_geomedian import geometric_median
from fl_geomedian.experiments.attacks import vectors as attacks

theirs, steps = load("byzfl.attacks"), load("byzfl.aggregators")
rng = np.random.default_rng(0)
honest = rng.normal(1, 1, (16, 500))
scene = attacks.Scene(honest, 4, rng)
everyone = np.vstack([honest, [attacks.sign_flip(scene)] * 4])
copied = int(np.argmin(np.linalg.norm(honest - attacks.mimic(scene), axis=1)))


def medians(name, step):
    ours = geometric_median(everyone, num_malicious_nodes=4, pre_aggregators=name).median
    return ours, geometric_median(step(everyone.copy())).median


PAIRS = {
    "sign-flip, strength 1": (attacks.sign_flip(scene, 1), theirs.SignFlipping()(honest)),
    "ipm": (attacks.ipm(scene), theirs.InnerProductManipulation(0.5)(honest)),
    "alie (ByzFL adds what we subtract)": (
        attacks.alie(scene, 1.5),
        theirs.ALittleIsEnough(-1.5)(honest),
    ),
    "mimic (ByzFL is told whom to copy)": (attacks.mimic(scene), theirs.Mimic(copied)(honest)),
    "nnm, then the median": medians("nnm", steps.NNM(4)),
    "arc, then the median": medians("arc", steps.ARC(4)),
}

header("definition", "largest difference")
differences = {name: abs(ours - other).max() for name, (ours, other) in PAIRS.items()}
for name, difference in differences.items():
    row(name, f"{difference:.0e}")
sys.exit(int(not max(differences.values()) < 1e-9))
