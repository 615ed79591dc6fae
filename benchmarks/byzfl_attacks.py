"""Our attacks and rules beside ByzFL's, on the same vectors. Fails if any differ.

It then trains with some of ByzFL's aggregators, unchanged, behind our pre-aggregators.

Run: python benchmarks/byzfl_attacks.py
"""

import sys

import numpy as np
from measure import header, row
from rivals import load

from fl_geomedian import geometric_median
from fl_geomedian.experiments.attacks import classic as attacks
from fl_geomedian.experiments.baselines.rules import Caf, CentredClipping
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.run import run

theirs, steps = load("byzfl.attacks"), load("byzfl.aggregators")
rng = np.random.default_rng(0)
honest = rng.normal(1, 1, (16, 500))
scene = attacks.Scene(honest, 4, rng)
everyone = np.vstack([honest, [attacks.sign_flip(scene)] * 4])
copied = int(np.argmin(np.linalg.norm(honest - attacks.mimic(scene), axis=1)))
# ByzFL's CAF takes one step of the power method, which is exact only on a line. It also lets points
# that it has dropped set the scale. So the two agree only where one step nearly ends the work.
line = np.append(np.linspace(-1, 1, 16), [2.0] * 4)[:, None]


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
    "caf, on a line": (Caf()(line, 4), steps.CAF(4)(line.copy())),
    "centred clipping, radius 10": (
        CentredClipping(10.0, 3)(everyone),
        steps.CenteredClipping(L=3, tau=10.0)(everyone.copy()),
    ),
}

header("definition", "largest difference")
differences = {name: abs(ours - other).max() for name, (ours, other) in PAIRS.items()}
for name, difference in differences.items():
    row(name, f"{difference:.0e}")
header("aggregator", "accuracy on digits under sign-flip")
for name in ("TrMean", "MultiKrum", "CenteredClipping"):
    aggregator = f"arc+nnm+byzfl.aggregators:{name}"
    result = run(RunConfig(aggregator=aggregator, attack="sign-flip", rounds=20))
    row(aggregator, f"{result.accuracy:.1%} {result.note}")
sys.exit(int(not max(differences.values()) < 1e-9))
