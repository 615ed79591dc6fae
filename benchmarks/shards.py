"""Peak memory and time of `fl-geomedian median` on folders of bfloat16 shards. Linux only."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import safetensors.torch
import torch

CLIENTS, SHARD = 5, 50_000_000  # parameters in a shard, all in one array
COMMAND = """
import sys
from fl_geomedian.cli import app
app(sys.argv[1:], standalone_mode=False)
print(next(line for line in open("/proc/self/status") if "VmHWM" in line))
"""


def write_client(folder: Path, shards: int) -> Path:
    folder.mkdir()
    homes = {f"w{k}": f"model-{k + 1:05}-of-{shards:05}.safetensors" for k in range(shards)}
    for key, name in homes.items():
        safetensors.torch.save_file({key: torch.rand(SHARD, dtype=torch.bfloat16)}, folder / name)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": homes}))
    return folder


for shards in (1, 4):
    with tempfile.TemporaryDirectory() as root:
        clients = [write_client(Path(root, str(k)), shards) for k in range(CLIENTS)]
        words = [sys.executable, "-c", COMMAND, "median", *clients, "--output", Path(root, "out")]
        start = time.perf_counter()
        peak = int(subprocess.check_output(words).split()[-2]) * 1024 / 1e6
        seconds = time.perf_counter() - start
    print(f"{CLIENTS} clients, {shards} shard(s) of 100 MB: peak {peak:.0f} MB, {seconds:.1f} s")
