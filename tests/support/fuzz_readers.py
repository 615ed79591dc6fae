"""Feed each reader spoilt copies of a good file. It must read one, or raise `ValueError`.

Run: python -m tests.support.fuzz_readers SECONDS [READER ...]
"""

import io
import json
import random
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path

import networkx as nx
import numpy as np

from fl_geomedian.experiments.sweep.store import _read as read_cell
from fl_geomedian.files import npy
from fl_geomedian.files.archive import read_archive
from fl_geomedian.files.checkpoints import open_checkpoint
from fl_geomedian.files.graph_files import read_graph
from fl_geomedian.files.table import read_table
from fl_geomedian.files.text import read_json, read_toml
from fl_geomedian.lora import peft_config
from fl_geomedian.lora.keys import Pair

SIGNS = [*b"\"'\\[]{}()<>,;|.=#-+e0 \t\n\r\x00\xff"]
WORDS = [b"1e999", b"null", b"true", b"-1", b"[]", b"{}", b'""', b"9" * 30, b"\xef\xbb\xbf"]
ARRAY = npy.to_bytes(np.arange(6.0).reshape(2, 3))
CELL = next(Path(__file__).parents[1].glob("released/stored/**/cells/*.json")).read_bytes()


def zipped(path, members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    path.write_bytes(stream.getvalue())
    return path


def read_npz(path):
    found = open_checkpoint(zipped(path, {"w.npy": path.read_bytes()}))
    with suppress(EOFError):  # the command blames the file for any fault in unpacking
        found.unpack()


def read_run(path):
    read_archive(zipped(path, {"index.json": path.read_bytes(), "0.npy": ARRAY}), "run", 1)


def read_safetensors(path):
    header = path.read_bytes()
    path.write_bytes(len(header).to_bytes(8, "little") + header + bytes(24))
    open_checkpoint(path).load()


def read_scales(path):
    if isinstance(config := read_json(path), dict):
        peft_config.scales_in(config, {Pair("a", "b", "layers.11." * 25 + "q"): 4})


def as_json(value):
    return json.dumps(value).encode()


READERS = {
    "a.csv": (lambda path: read_table(path, note=id), b'id;x;y\n"a b";1,5;2\nc;1.000,5;-3e2\n'),
    "a.txt": (lambda path: read_graph(path, id), b'from,to\na,b,0.5\n"c d" - 07 # e\nb c {}\n'),
    "a.graphml": (read_graph, "\n".join(nx.generate_graphml(nx.path_graph(3))).encode()),
    "a.toml": (lambda path: read_toml(path, 1), b'format = 1\n[a.b]\nc = [1.5, {d = """e"""}]\n'),
    "cell.json": (read_cell, CELL),
    "a.npy": (lambda path: npy.view(path.read_bytes()), ARRAY),
    "a.npz": (read_npz, ARRAY),
    "run": (
        read_run,
        as_json({"kind": "run", "format": 1, "content": {"dict": [[1, [{"array": "0.npy"}]]]}}),
    ),
    "a.safetensors": (
        read_safetensors,
        as_json({"w": {"dtype": "F32", "shape": [2, 3], "data_offsets": [0, 24]}}),
    ),
    "adapter_config.json": (
        read_scales,
        as_json({"lora_alpha": 8, "use_rslora": True, "alpha_pattern": {r"^layers\.\d+.q": 2}}),
    ),
}


def spoilt(data, rng):
    for _ in range(rng.choice([0, 1, 1, 1, 2, 5])):
        at = rng.randrange(len(data) + 1)
        end = at + rng.choice([0, 1, 1, 3, 10])
        repeats = rng.choice([2, 2, 2, 2, 200, 3000]) if len(data) < 5000 else 2
        choices = [bytes([rng.choice(SIGNS)]), rng.choice(WORDS), b"", data[at:end] * repeats]
        data = data[:at] + rng.choice([*choices, rng.randbytes(1)]) + data[end:]
    return data


def trial(name, seed, folder):
    read, data = READERS[name]
    (path := folder / name).write_bytes(spoilt(data, random.Random(seed)))
    try:
        read(path)
    except ValueError:
        return "refused"
    return "read"


if __name__ == "__main__":
    for name in sys.argv[2:] or READERS:
        seed, slowest, end = 0, (0.0, 0), time.process_time() + float(sys.argv[1])
        with tempfile.TemporaryDirectory() as folder:
            while time.process_time() < end:
                start = time.process_time()
                try:
                    trial(name, seed, Path(folder))
                except Exception as error:
                    print(f"{name}, seed {seed}: {error!r:.200}", flush=True)
                slowest, seed = max(slowest, (time.process_time() - start, seed)), seed + 1
        print(f"{name}: {seed} files, the slowest {slowest[0]:.2f} s with seed {slowest[1]}")
