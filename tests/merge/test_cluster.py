"""`median --ray-address` on a real cluster of two nodes on loopback."""

import contextlib
import subprocess
import sys
import tempfile

import psutil
import pytest
import torch

from tests.support.checkpoints import load_folder, save_folder
from tests.support.command import invoke
from tests.support.processes import BIN, free_ports, offline_environment, started, wait_until

# `ray start` adds no second node while Ray is kept to loopback. Its class for tests does.
CLUSTER = """
import sys, time
from ray.cluster_utils import Cluster
cluster, small = Cluster(), {"num_cpus": 1, "object_store_memory": 100_000_000}
cluster.add_node(gcs_server_port=int(sys.argv[1]), include_dashboard=False, **small)
second = cluster.add_node(**small)
print("raylet", second.all_processes["raylet"][0].process.pid, flush=True)
time.sleep(600)
"""


@contextlib.contextmanager
def cluster(environment):
    (port,) = free_ports(1)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:  # a short path
        environment["RAY_TMPDIR"] = scratch
        options = {"env": environment, "stdout": subprocess.PIPE, "text": True}
        with started([sys.executable, "-c", CLUSTER, port], **options) as process:
            raylet = next(line for line in process.stdout if line.startswith("raylet"))
            yield f"127.0.0.1:{port}", psutil.Process(int(raylet.split()[1]))


def busy_worker(raylet):
    for child in raylet.children():
        with contextlib.suppress(psutil.Error):
            if "ray::_work" in " ".join(child.cmdline()):
                return child
    return None


@pytest.mark.runtime
def test_the_result_is_the_local_one_though_a_worker_is_killed(tmp_path):
    torch.manual_seed(0)
    base = {key: torch.randn(9 << 20, dtype=torch.bfloat16) for key in "abcd"}
    clients = [
        save_folder(tmp_path / f"c{k}", {key: v.roll(k) * size for key, v in base.items()})
        for k, size in enumerate([1, 1e30, 1, 1])
    ]
    assert invoke("median", *clients, "--output", tmp_path / "local").exit_code == 0
    environment = offline_environment(tmp_path / "home")
    with cluster(environment) as (address, raylet):
        command = [BIN / "fl-geomedian", "median", *clients, "--ray-address", address]
        command += ["--output", tmp_path / "out"]
        with started(command, env=environment, stderr=subprocess.PIPE, text=True) as merge:
            wait_until(lambda: busy_worker(raylet), 120).kill()
            assert not (tmp_path / "out").exists()
            errors = merge.communicate(timeout=200)[1]
        assert merge.returncode == 0, errors
    local, remote = (load_folder(tmp_path / name) for name in ("local", "out"))
    torch.testing.assert_close(remote, local, rtol=0, atol=0)


def test_a_wrong_address_or_format_is_named_at_once(tmp_path):
    folder, address = (
        save_folder(tmp_path / "c", {"w": torch.ones(1)}),
        f"127.0.0.1:{free_ports(1)[0]}",
    )
    for options, words in [
        ([address], "no Ray cluster answers"),
        (["auto"], "HOST:PORT"),
        ([address, "--output", tmp_path / "out.pt"], "safetensors alone"),
    ]:
        result = invoke("median", folder, "--ray-address", *options)
        assert result.exit_code == 2 and words in result.stderr
