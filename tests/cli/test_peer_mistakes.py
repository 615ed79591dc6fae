"""Mistakes on the day of set-up, and keys that are replaced."""

import datetime
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from fl_geomedian.cli import peer as command
from fl_geomedian.network import NoMajority, Peer
from fl_geomedian.network.config import read_config
from fl_geomedian.network.setup import change_peers, create_peer_identity
from fl_geomedian.network.survey import FINE, survey
from fl_geomedian.network.transport import links
from tests.network.test_peer import together, train
from tests.support.command import invoke
from tests.support.peers import network, update_of
from tests.support.processes import free_ports


def surveys(configs, seconds=3):
    with ThreadPoolExecutor(len(configs)) as pool:
        return list(pool.map(lambda path: survey(read_config(path), seconds), configs))


@pytest.mark.slow
def test_a_wrong_port_is_named_at_the_site_that_has_it(tmp_path):
    configs = network(tmp_path, nx.complete_graph(3), tolerate=0)
    right, wrong = read_config(configs[1]).listen, f"127.0.0.1:{free_ports(1)[0]}"
    configs[0].write_text(configs[0].read_text().replace(right, wrong))
    first, second, _ = surveys(configs)
    assert f"nothing answers at {wrong}: fix its address in this peer.toml" in first["peer-1"]
    assert second["peer-0"] == "it receives nothing from peer-1: run `peer check` at that site"


@pytest.mark.slow
@pytest.mark.parametrize("closed", [[], ["peer-0"], ["peer-1"]])
def test_an_older_config_is_named_at_both_sites_and_is_no_forgery(tmp_path, closed):
    configs = network(tmp_path / "old", nx.path_graph(2), tolerate=0, no_inbound=closed)
    shutil.copy(change_peers(configs[1], tmp_path / "new", None)[1], configs[1])
    old, new = surveys(configs, 2)
    assert "this site needs its file" in old["peer-1"] and "that site needs" in new["peer-0"]


def test_a_peer_of_another_release_is_named(tmp_path, monkeypatch):
    serve = links.start_server
    monkeypatch.setattr(links, "start_server", lambda config, _: serve(config, {"Stream": None}))
    found = surveys(network(tmp_path, nx.path_graph(2)), 1.5)
    assert "another release" in found[0]["peer-1"]


def test_a_certificate_from_a_clock_that_runs_ahead_is_refused(tmp_path):
    path = create_peer_identity(tmp_path / "peer-0")
    old = x509.load_pem_x509_certificate(path.read_bytes())
    key = serialization.load_pem_private_key(path.with_name("key.pem").read_bytes(), None)
    new = x509.CertificateBuilder(old.subject, old.subject, key.public_key(), 1)
    new = new.not_valid_before(datetime.datetime.now() + datetime.timedelta(days=3))
    new = new.not_valid_after(old.not_valid_after_utc).sign(key, hashes.SHA256())
    path.write_bytes(new.public_bytes(serialization.Encoding.PEM))
    done = invoke("peer", "init", tmp_path / "net", "--peers", 1, "--certificates", path.parent)
    assert done.exit_code == 2 and "this machine's clock" in done.stderr
    assert old.not_valid_before_utc.year == 1970  # so new ones are valid by any clock


@pytest.mark.slow
def test_a_key_is_replaced_between_two_rounds_and_the_old_one_is_refused(tmp_path):
    configs = network(tmp_path / "net", nx.complete_graph(3), tolerate=0)
    _, last, _, _ = train(configs, 1)
    thief = shutil.copytree(configs[2].parent, tmp_path / "thief")
    fresh = create_peer_identity(tmp_path / "fresh/peer-2").parent
    done = invoke("peer", "change", configs[0], tmp_path / "new", "--certificates", fresh)
    assert "peer-2 has a new certificate" in done.stderr
    shutil.copytree(tmp_path / "new", tmp_path / "net", dirs_exist_ok=True)
    with pytest.raises(ValueError, match=r"both key\.pem and peer\.toml"):
        read_config(configs[2])
    shutil.copy(fresh / "key.pem", configs[2].parent)
    resumed, _, number, _ = train(configs, 1)
    assert (resumed, number) == (last, 2)
    found = surveys([*configs[:2], thief / "peer.toml"], 2)[0]
    assert found["peer-1"] != found["peer-2"] and "TLS fails" in found["peer-2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--address", "peer-0=a.example:1", "--address", "peer-1=A.example:1"], "same address"),
        (["--address", "peer-0=0.0.0.0:1"], "no one can dial"),
        (["--base-port", 65_534], "HOST:PORT"),
        ([f"--no-inbound=peer-{k}" for k in range(3)], "cannot be linked to each other"),
        (["--no-inbound", "per-1"], "Did you mean"),
    ],
)
def test_a_network_that_cannot_work_is_refused_and_nothing_is_written(tmp_path, options, message):
    done = invoke("peer", "init", tmp_path / "net", "--peers", 4, *options)
    assert done.exit_code == 2 and message in done.stderr and not list(tmp_path.iterdir())


def test_an_edge_between_closed_peers_is_left_out_and_counts_as_missing(tmp_path):
    closed = "--no-inbound", "peer-0", "--no-inbound", "peer-1"
    done = invoke("peer", "init", tmp_path, "--peers", 4, "--tolerate", 1, *closed)
    assert re.search(
        "peer-0 and peer-1. Those edges are left out.*disconnects the graph", done.stderr, re.S
    )
    config = read_config(tmp_path / "peer-0/peer.toml")
    assert (config.listen, config.neighbours) == ("", [3])


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: f"Hi,\n\n{text.replace(chr(10), '  ' + chr(10) + '> ')}\nBo".encode(
            "utf-8-sig"
        ),
        lambda text: text.replace("\n", " ").encode(),
    ],
)
def test_keys_and_certificates_work_as_editors_and_mail_save_them(tmp_path, saved):
    for name in ("peer-0", "peer-1"):
        made = create_peer_identity(tmp_path / name)
        (tmp_path / made.name).write_bytes(saved(made.read_text()))
        made.with_name("key.pem").write_bytes(saved(made.with_name("key.pem").read_text()))
    configs = network(tmp_path, nx.path_graph(2), certificates=tmp_path, no_inbound=["peer-1"])
    assert together(configs, [update_of(0)] * 2, method="relay")[0].certified


@pytest.mark.slow
def test_a_deadline_waits_for_a_job_that_ends_late(tmp_path):
    configs = network(tmp_path, nx.complete_graph(4), tolerate=1)

    def run(k):
        np.save(tmp_path / f"in{k}.npy", update_of(k))
        time.sleep(4 * (k == 3))
        files = tmp_path / f"in{k}.npy", tmp_path / f"out{k}.npy"
        command.run(configs[k], *files, method="relay", timeout=2, deadline=120)
        return files[1].read_bytes()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(run, range(4)))) == 1


def test_a_closed_peer_listens_on_nothing(tmp_path):
    def ports():
        return {one.laddr for one in psutil.Process().net_connections() if one.status == "LISTEN"}

    configs, before = network(tmp_path, nx.path_graph(2), no_inbound=["peer-1"]), ports()
    with Peer(configs[1], timeout=0.2) as one:
        with pytest.raises(NoMajority):
            one.aggregate([1.0])
        assert ports() <= before
    assert surveys(configs) == [{"peer-1": FINE}, {"peer-0": FINE}]


def test_a_damaged_ledger_is_named(tmp_path):
    config = network(tmp_path, nx.path_graph(2))[0]
    config.with_name(f"rounds-{read_config(config).network_id[:16]}.json").write_text("{x")
    done = invoke("peer", "check", config)
    assert done.exit_code == 2 and "is damaged: remove it" in done.stderr
