import contextlib
import json
import shutil
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch
import typer

from fl_geomedian import geometric_median
from fl_geomedian.cli import peer as command
from fl_geomedian.network import Peer
from fl_geomedian.network.config import read_config
from fl_geomedian.network.setup import create_peer_identity
from fl_geomedian.peers import make_graph
from tests.support.checkpoints import load_folder, save_folder
from tests.support.command import invoke
from tests.support.peers import network, update_of
from tests.support.processes import BIN, started


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pds", "relay"])
def test_eight_processes_agree_on_a_million_parameters(tmp_path, method):
    rows = [update_of(k, 10**6).astype("f4") for k in range(8)]
    states = [{"w": row[:-1000].reshape(999, 1000), "b": row[-1000:]} for row in rows]
    with contextlib.ExitStack() as stack:
        processes = []
        for k, config in enumerate(network(tmp_path, make_graph("ring", 8))):
            np.savez(tmp_path / f"{k}.npz", **states[k])
            words = [BIN / "fl-geomedian", "peer", "run", config, "--method", method, "--json"]
            words += ["--input", tmp_path / f"{k}.npz", "--output", tmp_path / f"{k}.safetensors"]
            processes.append(stack.enter_context(started(words, stdout=subprocess.PIPE)))
        reports = [json.loads(process.communicate(timeout=300)[0]) for process in processes]
    assert all(report["converged"] and not report["missing"] for report in reports)
    central = geometric_median(states, tol=1e-9)
    for k in range(8):
        own = safetensors.numpy.load_file(tmp_path / f"{k}.safetensors")
        error = np.hypot(*(np.linalg.norm(own[key] - central.median[key]) for key in own))
        assert error <= 1e-5 * np.median(central.distances)


def run_in_threads(folder, sources, method):
    configs = network(folder / "net", nx.complete_graph(len(sources)))

    def run(k):
        command.run(configs[k], sources[k], folder / f"out{k}", method=method, timeout=20)

    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(len(sources)) as pool:
        list(pool.map(run, range(len(sources))))
    return [load_folder(folder / f"out{k}") for k in range(len(sources))]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "side"), [("relay", 64), ("pds", 4), ("pds", 64)])
def test_shards_with_masks_and_one_diverged_peer(tmp_path, capsys, method, side):
    mask = torch.full((side, side), -torch.inf).triu(1)
    for k, value in enumerate([1, 2, 4, torch.inf]):
        state = {"w": torch.full((3,), value).bfloat16(), "mask": mask, "n": torch.tensor(7)}
        state |= {"z": torch.tensor([1 + 2j]), "low": torch.tensor(torch.inf)}
        save_folder(tmp_path / f"in{k}", state)
    for own in run_in_threads(tmp_path, [tmp_path / f"in{k}" for k in range(4)], method):
        torch.testing.assert_close(own, state | {"w": torch.full((3,), 2).bfloat16()})
    assert capsys.readouterr().out.count("Missing: peer-3") == 4


def test_one_peers_infinity_is_no_mask_and_costs_no_more_rounds(tmp_path, capsys):
    for k, value in enumerate([1.0, 1.0, torch.inf]):
        torch.save({"epoch": k, "state_dict": {"w": torch.tensor([value])}}, tmp_path / f"{k}.ckpt")
    results = run_in_threads(tmp_path, sorted(tmp_path.glob("*.ckpt")), "relay")
    assert [own["w"].item() for own in results] == [1, 1, 1]
    assert capsys.readouterr().out.count("Round 0") == 3


def test_a_peer_alone_writes_nothing(tmp_path):
    np.save(tmp_path / "in.npy", update_of(0))
    files = "--input", tmp_path / "in.npy", "--output", tmp_path / "out.npy"
    result = invoke("peer", "run", network(tmp_path, nx.path_graph(3))[0], *files, "--timeout", 0.3)
    assert result.exit_code == 1 and "Missing: peer-1, peer-2" in result.stderr
    assert not (tmp_path / "out.npy").exists()


def checks(configs, capsys):
    """What `peer check` prints at some peers at once, and how many of them find a fault."""

    def check(config):
        with contextlib.suppress(typer.Exit):
            return command.check(config, timeout=4) is None

    with ThreadPoolExecutor(len(configs)) as pool:
        faults = list(pool.map(check, configs)).count(None)
    return capsys.readouterr().out, faults


@pytest.mark.slow
def test_check_tells_a_sound_network_and_what_it_can_bear(tmp_path, capsys):
    with pytest.warns(UserWarning, match=r"tolerate is 1, but the loss of peer-[12] disconnects"):
        configs = network(tmp_path, nx.path_graph(4), tolerate=1)
    text, faults = checks(configs, capsys)
    assert (text.count(": fine"), faults) == (12, 0)
    assert text.count("up to 0 faulty") == text.count("disconnects the graph") == 4
    assert not list(tmp_path.glob("*/rounds-*"))


@pytest.mark.slow
def test_check_names_each_fault_of_a_set_up(tmp_path, capsys):
    configs = network(tmp_path / "net", nx.complete_graph(4), tolerate=1)
    configs[1].write_text(configs[1].read_text().replace("tolerate = 1", "tolerate = 0"))
    stranger = create_peer_identity(tmp_path / "peer-2")
    own = configs[2].read_text().replace(configs[2].with_name("peer-2.crt").read_text(), "NEW")
    configs[2].write_text(own.replace("NEW", stranger.read_text()))
    shutil.copy(stranger.with_name("key.pem"), configs[2].parent)
    with Peer(configs[1]), Peer(configs[2]):
        text, faults = checks(configs[:1], capsys)
    assert faults == 1 and "peer-1: its peer.toml differs from this one in tolerate" in text
    assert "peer-2: it answers, but TLS fails" in text and "peer-3: nothing answers" in text


def test_init_warns_of_loopback_among_other_machines(tmp_path):
    done = invoke("peer", "init", tmp_path, "--peers", 2, "--address", "peer-0=ann.example:9300")
    assert done.exit_code == 0 and "Warning: other machines cannot reach peer-1" in done.stderr


def test_change_keeps_what_is_not_given(tmp_path):
    options = "--tolerate", 1, "--weight", "peer-2=1.5", "--fallback", "relay"
    assert invoke("peer", "init", tmp_path / "old", "--peers", 4, *options).exit_code == 0
    (tmp_path / "g.txt").write_text("0 1\n1 2\n2 ann\nann 0\n")
    words = tmp_path / "old/peer-0", tmp_path / "new", "--topology", tmp_path / "g.txt"
    assert "begins with round 0, and no model" in invoke("peer", "change", *words).stderr
    old, new = (read_config(tmp_path / f"{own}/peer.toml") for own in ("old/peer-0", "new/ann"))
    assert (new.tolerate, new.fallback, new.validators.weights) == (1, True, (1, 1, 1, 1.5))
    assert [m.certificate.pem for m in new.members[1:]] == [
        m.certificate.pem for m in old.members[:3]
    ]
    assert len({member.address for member in new.members}) == 4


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
        ("format = 3", "format = 5", "formats up to 4"),
        ('network = "', 'network = "x', "network is damaged"),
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
