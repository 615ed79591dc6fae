"""`fl-geomedian median` on nine folders of bfloat16 shards, beside a streamed mean in torch.

Both read from the page cache and flush their output to disk. Memory needs Linux.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import safetensors.torch
import torch
from measure import header, in_turns, measure, row

from fl_geomedian.cli import app

CLIENTS, ARRAYS, SHAPE = 9, 8, (2048, 2048)  # 67 MB in a shard
PEAK = """
import sys
from fl_geomedian.cli import app
app(sys.argv[1:], standalone_mode=False)
print(next(line for line in open("/proc/self/status") if "VmHWM" in line))
"""


def write_client(folder, shards, values):
    folder.mkdir()
    homes = {}
    for k in range(shards):
        name = f"model-{k + 1:05}-of-{shards:05}.safetensors"
        arrays = {f"w{k}.{j}": values.roll(j + k).bfloat16() for j in range(ARRAYS)}
        safetensors.torch.save_file(arrays, folder / name)
        homes |= dict.fromkeys(arrays, name)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": homes}))
    return folder


def mean(clients, output):
    output.mkdir(exist_ok=True)
    for name in sorted(file.name for file in clients[0].glob("*.safetensors")):
        files, arrays = [safetensors.safe_open(client / name, "pt") for client in clients], {}
        for key in files[0].keys():  # noqa: SIM118
            total = files[0].get_tensor(key).float()
            for file in files[1:]:
                total += file.get_tensor(key)
            arrays[key] = total.div_(len(files)).bfloat16()
        safetensors.torch.save_file(arrays, output / name)
        with open(output / name, "rb") as stream:
            os.fsync(stream.fileno())


def median(words):
    with contextlib.redirect_stdout(io.StringIO()):
        app(words, standalone_mode=False)


def timed(call):
    return measure(call, repeats=1)[1:]


header("each client", "hostile", "mean, s", "median, s", "ratio", "the command's peak, MB")
for shards, hostile in [(1, "none"), (4, "none"), (4, "one at 1e30"), (4, "two equal, at 1e30")]:
    base = torch.randn(SHAPE)
    values = [base + 0.01 * torch.randn(SHAPE) for _ in range(CLIENTS)]
    for k in range({"one": 1, "two": 2}.get(hostile[:3], 0)):
        values[k] = 1e30 * base.flip(0)
    with tempfile.TemporaryDirectory() as root:
        clients = [write_client(Path(root, str(k)), shards, own) for k, own in enumerate(values)]
        os.sync()
        words = ["median", *map(str, clients), "--output", f"{root}/out"]
        calls = {"mean": partial(mean, clients, Path(root, "mean")), "ours": partial(median, words)}
        for call in calls.values():
            call()  # start-up
        times = in_turns({name: partial(timed, call) for name, call in calls.items()}, 3)
        peak = int(subprocess.check_output([sys.executable, "-c", PEAK, *words]).split()[-2]) / 1024
    (theirs, _, _), (ours, _, ratio) = times.values()
    row(f"{67 * shards} MB", hostile, f"{theirs:.2f}", f"{ours:.2f}", f"{ratio:.2f}", f"{peak:.0f}")
