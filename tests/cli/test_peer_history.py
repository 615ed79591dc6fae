"""A site's history, and `peer verify`, `peer report` and `peer status`."""

import csv
import json
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from fl_geomedian.network import Peer, storage
from fl_geomedian.network.config import read_config
from fl_geomedian.network.history import entries
from tests.support.command import invoke
from tests.support.peers import network
from tests.support.processes import BIN, ROOT, free_ports, started, wait_until


def train(configs, rounds, **options):
    """peer-3 poisons its updates from its second round on."""

    def run(k):
        noise = np.random.default_rng(k)
        with Peer(configs[k], **{"method": "relay", "timeout": 20} | options) as peer:
            model = peer.join(np.zeros(40))
            for count in range(rounds):
                step = noise.normal(1, 0.1, 40) * (1e6 if k == 3 and count else 1)
                model = peer.advance(model + step).model

    with ThreadPoolExecutor(len(configs)) as pool:
        list(pool.map(run, range(len(configs))))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    configs = network(tmp_path_factory.mktemp("net"), nx.complete_graph(4), tolerate=1)
    train(configs, 4)
    return configs[0].parent


@pytest.fixture
def site(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "site")


def history_of(site):
    (path,) = site.glob("history-*.jsonl")
    return path


def verify(site):
    return invoke("peer", "verify", site)


def test_the_report_and_the_status_name_the_attacker_and_its_first_round(site, tmp_path):
    assert "each of its 5 round(s)" in verify(site).stdout
    assert invoke("peer", "report", site, "--out", tmp_path / "out").exit_code == 0
    assert "<b>node peer-3</b> from round 2" in (tmp_path / "out/report.html").read_text()
    rows = list(csv.DictReader((tmp_path / "out/nodes.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == 16 and float(rows[-1]["distance"]) == pytest.approx(6.3e6, rel=0.1)
    shown = invoke("peer", "status", site).stdout
    assert "not running" in shown and "peer-3 was a suspect in 3 of 5" in shown


@pytest.mark.slow
def test_every_dropped_moved_repeated_or_changed_line_is_found(site):
    path = history_of(site)
    lines = path.read_text().splitlines(keepends=True)
    places = range(len(lines))
    altered = [lines[:k] for k in places]
    altered += [lines[:k] + lines[k + 1 :] for k in places]
    altered += [lines[: k + 1] + lines[k:] for k in places]
    for a, b in combinations(places, 2):
        altered.append([lines[{a: b, b: a}.get(k, k)] for k in places])
    for k in places:
        for old, new in [("peer-3", "peer-2"), ('"round": ', '"round": 1'), ("{", "[")]:
            altered.append([*lines[:k], lines[k].replace(old, new), *lines[k + 1 :]])
    for version in altered:
        path.write_text("".join(version))
        assert verify(site).exit_code == 1, version
    path.unlink()
    assert verify(site).exit_code == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda entry: entry["value"].update(result="0" * 64), "did not sign"),
        (lambda entry: entry["value"]["voters"].pop(), "did not sign"),
        (lambda entry: entry.update(signatures={}), "not a quorum"),
    ],
)
def test_the_sites_own_key_cannot_change_a_decision(site, change, message):
    config, path = read_config(site / "peer.toml"), history_of(site)
    entry = json.loads(path.read_text().splitlines()[0])
    change(entry)
    entry["signature"] = config.key.sign(entries.signed_text(config, entry)).hex()
    path.write_text(json.dumps(entry) + "\n")
    assert message in verify(site).stdout


def test_a_newer_format_is_refused_by_name(site):
    path = history_of(site)
    path.write_text(path.read_text().replace('"format": 1', '"format": 2'))
    assert "has format 2" in verify(site).stderr


def test_a_kill_loses_no_round_and_a_restart_hides_no_loss(tmp_path, monkeypatch):
    configs = network(tmp_path, nx.empty_graph(1))
    site, write = configs[0].parent, storage.write_text

    def fail_after_round_2(path, text):
        if json.loads(text)["next"] == 3:
            raise OSError("killed")
        write(path, text)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="killed"):
        patch.setattr(storage, "write_text", fail_after_round_2)
        train(configs, 2)
    path = history_of(site)
    path.write_bytes(path.read_bytes() + b'{"format": 1, "rou')
    assert "each of its 3 round(s)" in verify(site).stdout
    train(configs, 2)
    assert verify(site).exit_code == 0
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    train(configs, 1)
    assert verify(site).exit_code == 1


@pytest.mark.parametrize("stored", ["net", "4a317e8/net/advanced", "c11f720/net/median"])
def test_a_folder_of_a_released_format_starts_a_history(tmp_path, stored):
    site = shutil.copytree(ROOT / "tests/released/stored" / stored / "peer-0", tmp_path / "site")
    (site / "key.pem").chmod(0o600)
    assert "begins when this site next runs" in verify(site).stderr
    config = site / "peer.toml"
    config.write_text(f'listen = "127.0.0.1:{free_ports(1)[0]}"\n{config.read_text()}')
    with Peer(config, timeout=1):
        pass
    # A ledger of format 1 holds no decision.
    assert f"each of its {int(stored != 'net')} round(s)" in verify(site).stdout


@pytest.mark.slow
def test_the_status_follows_a_running_site(tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    np.save(tmp_path / "first.npy", np.zeros(4))
    program = """import sys, time, numpy
time.sleep(100 * (sys.argv[3] == "2"))
numpy.save(sys.argv[2], numpy.ones(4))"""
    command = [BIN / "fl-geomedian", "peer", "train", config, "--rounds", 2, "--input", "first.npy"]
    command += ["--output", "out.npy", "--", sys.executable, "-c", program]
    with (
        (tmp_path / "log").open("w") as log,
        started([*command, "{model}", "{trained}", "{round}"], cwd=tmp_path, stderr=log) as process,
    ):
        wait_until(lambda: "Round 2: training" in invoke("peer", "status", config).stdout)
        assert f"running as process {process.pid}" in invoke("peer", "status", config).stdout
        invoke("peer", "report", config, "--out", tmp_path)
        assert "The longest is 2." in (tmp_path / "report.html").read_text()
        process.kill()
        process.wait()
    assert "was killed" in invoke("peer", "status", config).stdout
    assert verify(config).exit_code == 0
    for line in (tmp_path / "log").read_text().splitlines():
        assert re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d[+-]\d{4} ", line)
