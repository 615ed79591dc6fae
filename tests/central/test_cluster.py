"""`median --ray-address` on a real cluster of two nodes on loopback."""

import contextlib
import shutil
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest
import torch

from tests.support.checkpoints import load_folder, save_folder
from tests.support.command import invoke
from tests.support.processes import BIN, free_ports, offline_environment, started, wait_until


@contextlib.contextmanager
def cluster(environment):
    address, scratch = f"127.0.0.1:{free_ports(1)[0]}", Path(tempfile.mkdtemp())  # a short path
    node = [BIN / "ray", "start", "--block", "--node-ip-address=127.0.0.1", "--num-cpus=1"]
    node += ["--object-store-memory=100000000", "--disable-usage-stats"]
    head = ["--head", f"--port={address[10:]}", "--include-dashboard=false", "--temp-dir", scratch]
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        nodes = []
        for number, own in enumerate([head, ["--address", address]]):
            log = stack.enter_context(open(path := scratch / f"{number}.log", "w"))
            options = {"env": environment | {"PYTHONUNBUFFERED": "1"}, "stdout": log, "stderr": log}
            nodes.append(stack.enter_context(started([*node, *own], **options)))
            wait_until(lambda path=path: "Ray runtime started" in path.read_text(), 120)
        yield address, nodes


def busy_worker(node):
    for child in psutil.Process(node.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "ray::_work" in " ".join(child.cmdline()):
                return child
    return None


@pytest.mark.runtime
def test_the_result_is_the_local_one_though_workers_are_killed(tmp_path):
    torch.manual_seed(0)
    base = {key: torch.randn(9 << 20, dtype=torch.bfloat16) for key in "abcd"}
    clients = [
        save_folder(tmp_path / f"c{k}", {key: v.roll(k) * size for key, v in base.items()})
        for k, size in enumerate([1, 1e30, 1, 1])
    ]
    assert invoke("median", *clients, "--output", tmp_path / "local").exit_code == 0
    environment = offline_environment(tmp_path / "home")
    with cluster(environment) as (address, nodes):
        command = [BIN / "fl-geomedian", "median", *clients, "--ray-address", address]
        command += ["--output", tmp_path / "out"]
        with started(command, env=environment, stderr=subprocess.PIPE, text=True) as merge:
            wait_until(lambda: busy_worker(nodes[1]), 120).kill()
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
