"""How far the sketch of `pds` changes the length of a unit vector, over many seeds.

The sketch keeps a vector that lies in one of its rows exactly. It varies most when several rows
hold the same few columns, so those are the cases here.

Run: python benchmarks/sketch.py [SEEDS]
"""

import sys

import numpy as np
from measure import header, row

from fl_geomedian.peers.certificate import SKETCH, measure

SHAPES = [(2, 1), (2, 2), (2, 16), (8, 1), (8, 2), (8, SKETCH)]  # rows and columns that hold ones


def lengths(rows, columns, seeds):
    vector = np.zeros((rows, SKETCH))
    vector[:, :columns] = 1
    return [np.linalg.norm(measure([vector.flatten()], str(seed))[2]) for seed in range(seeds)]


if __name__ == "__main__":
    header("rows × columns", "deviation", "shortest", "longest")
    for shape in SHAPES:
        found = lengths(*shape, int(sys.argv[1]) if sys.argv[1:] else 100_000)
        row("{} × {}".format(*shape), *(f"{f(found):.3f}" for f in (np.std, np.min, np.max)))
