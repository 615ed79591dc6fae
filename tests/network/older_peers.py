"""The models in `stored/`, and the program that wrote those folders.

Each folder is named after the release that wrote it, by `python older_peers.py FOLDER` with that
release on the path, and `--format-2` for 4a317e8. Never write them again.
Their keys are throwaway ones.
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np

from fl_geomedian.network import Peer, init_peers

OPTIONS = {"method": "relay", "spectral_filter": True, "timeout": 20}
MASKED = {"mask": np.triu(np.full((3, 3), -np.inf, "f4"), 1) - 2, "w": np.arange(4, dtype="f4")}


def positional(shift=0.0):
    """Twelve arrays, so that "10" sorts before "2": a layer, and then BatchNorm in two orders."""
    arrays = [np.arange(6, dtype="f2").reshape(2, 3), np.ones((3, 2), "f4")]
    arrays += [np.full(3, value, "f4") for value in (1, -0.5, 0.25, 2)]
    arrays += [np.ones((3, 4), "f4")]
    arrays += [np.full(4, value, "f4") for value in (1, -1, 0.5, 3)]
    return [array + array.dtype.type(shift) for array in arrays] + [np.array(7)]


def write_positional(folder, **options):
    def train(config):
        with Peer(config, **OPTIONS, **options) as peer:
            peer.join(positional())
            for shift in (0.125, 0.25):
                peer.advance(positional(shift))

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(train, init_peers(folder, nx.complete_graph(3), base_port=19410)))


def write_masked(folder, scratch):
    def command(*words):
        program = "from fl_geomedian.cli import main; main()"
        subprocess.run([sys.executable, "-c", program, "peer", *map(str, words)], check=True)

    first = scratch / "first.npz"
    np.savez(first, **MASKED)
    for name in ("pinned", "masked"):
        command("init", folder / name, "--peers", 1, "--first-model", first, "--base-port", 19420)
    files = "--input", first, "--output", scratch / "out.npz"
    options = "--rounds", 2, "--method", "relay", "--spectral-filter"
    command("train", folder / "masked/peer-0", *files, *options, "--", "cp", "{model}", "{trained}")


if __name__ == "__main__":
    if "--format-2" in sys.argv:
        write_positional(Path(sys.argv[1], "positional"), num_malicious_nodes=1)
    else:
        write_positional(Path(sys.argv[1], "positional"))
        with tempfile.TemporaryDirectory() as scratch:
            write_masked(Path(sys.argv[1]), Path(scratch))
