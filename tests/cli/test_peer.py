import contextlib
import json
import shutil
import subprocess

import networkx as nx
import numpy as np
import pytest
import safetensors.numpy

from fl_geomedian import geometric_median
from fl_geomedian.network.config import read_config
from fl_geomedian.peers import make_graph
from tests.support.command import invoke
from tests.support.peers import network, update_of
from tests.support.processes import BIN, started


@pytest.mark.parametrize("method", ["pds", "relay"])
def test_eight_processes_agree_on_a_million_parameters(tmp_path, method):
    rows = [update_of(k, 10**6).astype("f4") for k in range(8)]
    states = [{"w": row[:-1000].reshape(999, 1000), "b": row[-1000:]} for row in rows]
    with contextlib.ExitStack() as stack:
        processes = []
        for k, config in enumerate(network(tmp_path, make_graph("ring", 8))):
            np.savez(tmp_path / f"{k}.npz", **states[k])
            command = [BIN / "fl-geomedian", "peer", "run", config, "--method", method, "--json"]
            command += ["--input", tmp_path / f"{k}.npz", "--output", tmp_path / f"{k}.safetensors"]
            processes.append(stack.enter_context(started(command, stdout=subprocess.PIPE)))
        reports = [json.loads(process.communicate(timeout=300)[0]) for process in processes]
    assert all(report["converged"] and not report["missing"] for report in reports)
    central = geometric_median(states, tol=1e-9)
    for k in range(8):
        own = safetensors.numpy.load_file(tmp_path / f"{k}.safetensors")
        error = np.hypot(*(np.linalg.norm(own[key] - central.median[key]) for key in own))
        assert error <= 1e-5 * np.median(central.distances)


def test_a_peer_alone_writes_nothing(tmp_path):
    np.save(tmp_path / "in.npy", update_of(0))
    files = "--input", tmp_path / "in.npy", "--output", tmp_path / "out.npy"
    result = invoke("peer", "run", network(tmp_path, nx.path_graph(3))[0], *files, "--timeout", 0.3)
    assert result.exit_code == 1 and "Missing: peer-1, peer-2" in result.stderr
    assert not (tmp_path / "out.npy").exists()


def test_init_keeps_keys_private_and_never_overwrites_them(tmp_path):
    assert invoke("peer", "init", tmp_path, "--peers", 12, "--base-port", 9400).exit_code == 0
    config, key = read_config(tmp_path / "peer-10/peer.toml"), tmp_path / "peer-10/key.pem"
    assert (config.me, config.listen, config.neighbours) == (10, "127.0.0.1:9410", [9, 11])
    assert key.stat().st_mode & 0o777 == 0o600
    before = key.read_bytes()
    assert "exists" in invoke("peer", "init", tmp_path, "--peers", 12).stderr
    assert key.read_bytes() == before
    key.chmod(0o644)
    with pytest.raises(ValueError, match="chmod 600"):
        read_config(tmp_path / "peer-10/peer.toml")


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("g.txt", "# ours\nann bo\nbo cy {'weight': 2}\n", "utf-8"),
        ("g.csv", 'Source;Target;Weight\r\n"ann";bo;1,0\r\n;;\r\nbo;cy;2\r\n', "utf-16"),
        ("g.graphml", "\n".join(nx.generate_graphml(nx.path_graph(["ann", "bo", "cy"]))), "utf-8"),
    ],
)
def test_own_keys_and_a_graph_from_a_file(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    for peer in ("ann", "bo", "cy"):
        shutil.copy(invoke("peer", "keygen", tmp_path / "own" / peer).stdout.strip(), tmp_path)
    options = "--topology", tmp_path / name, "--certificates", tmp_path
    result = invoke("peer", "init", tmp_path / "own", *options, "--address", "bo=[::1]:7000")
    assert result.exit_code == 0, result.stderr
    config = read_config(tmp_path / "own/bo/peer.toml")
    assert (config.listen, config.neighbours) == ("[::1]:7000", [0, 2])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 1\n2 3\n", "disconnected"),
        ("0 1\n1\n", "line 2"),
        ("0 1 2\n1 2 0\n3 4 5 6\n", "line 3"),
        ("a ../b\n", "cannot name a peer"),
    ],
)
def test_bad_edge_lists_write_nothing(tmp_path, text, words):
    (tmp_path / "g.txt").write_text(text)
    assert words in invoke("peer", "init", tmp_path / "n", "--topology", tmp_path / "g.txt").stderr
    assert not (tmp_path / "n").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "format = 2", "formats up to 1"),
        ("edges", "egdes", "Did you mean 'edges'"),
        ('name = "peer-0"', 'name = "peer-1"', "does not belong"),
        ("127.0.0.1:", "unix:/", "HOST:PORT"),
        ("MII", "XII", "certificate of peer-0"),
    ],
)
def test_bad_configs_are_named(tmp_path, old, new, words):
    path = network(tmp_path, nx.path_graph(2))[0]
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=words):
        read_config(path)
