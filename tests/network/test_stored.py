"""What peers keep on disk, and what `peer init` and `peer change` write."""

import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import torch

from fl_geomedian.network import Peer, RoundFailed, init_peers
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.messages import digest_of
from fl_geomedian.network.setup import change_peers, create_peer_identity
from fl_geomedian.network.update import Update
from tests.network.test_peer import together, train
from tests.support.peers import network, update_of


def at_each(configs, work, **settings):
    def run(config):
        with Peer(config, **{"method": "relay", "timeout": 5} | settings) as peer:
            return work(peer, configs.index(config))

    with ThreadPoolExecutor(len(configs)) as pool:
        return list(pool.map(run, configs))


def test_a_vote_is_synced_with_its_folder_and_drafts_are_cleared(tmp_path, monkeypatch):
    (config,), synced, sync = network(tmp_path, nx.empty_graph(1)), [], os.fsync
    drafts = [config.with_name(f".{k}.0123abcd.part") for k in ("result-ab.bin", "rounds-ab.json")]
    for path in [*drafts, mine := config.with_name(".notes.0123abcd.part")]:
        path.touch()
    monkeypatch.setattr(os, "fsync", lambda d: (synced.append(os.fstat(d).st_mode), sync(d)))
    together([config], [update_of(0)])
    assert synced and [stat.S_ISDIR(mode) for mode in synced] == [False, True] * (len(synced) // 2)
    assert list(config.parent.glob(".*")) == [mine]


@pytest.mark.slow
def test_an_earlier_run_under_the_same_keys_cannot_be_replayed(tmp_path):
    (tmp_path / "crt").mkdir()
    for k in range(4):
        shutil.copy(create_peer_identity(tmp_path / f"keys/peer-{k}"), tmp_path / "crt")
    runs = []
    for name in ("first", "second"):
        options = {"certificates": tmp_path / "crt", "tolerate": 1}
        runs.append(network(tmp_path / name, nx.complete_graph(4), **options))
        shutil.copytree(tmp_path / "keys", tmp_path / name, dirs_exist_ok=True)
    train(runs[0], 3)
    _, last, _, _ = train(runs[1], 1)
    (old,), (new,) = (list(run[3].parent.glob("rounds-*")) for run in runs)
    shutil.copy(old, new)
    for path in old.parent.glob("result-*"):
        shutil.copy(path, new.parent)
    model = {"w": np.zeros(40), "count": np.array(0)}
    joined = at_each(runs[1], lambda peer, _: peer.join(model)["w"].tobytes(), timeout=1)
    assert joined[:3] == [last] * 3


@pytest.mark.slow
def test_a_peer_that_missed_the_last_round_goes_on_after_a_change(tmp_path):
    configs = network(tmp_path / "old", nx.complete_graph(4), tolerate=1)
    train(configs, 1)
    _, last, _, _ = train(configs[:3], 1, timeout=2)
    changed = change_peers(configs[0], tmp_path / "new", None, weights={"peer-0": 1.2})
    for new, old in zip(changed, configs, strict=True):
        shutil.copy(new, old)
    resumed, _, number, _ = train([configs[k] for k in (0, 1, 3)], 1, timeout=2)
    assert (resumed, number) == (last, 3)


def test_a_pinned_first_model_needs_only_one_peer_that_holds_it(tmp_path):
    pinned = {"w": torch.tensor(update_of(9)).half(), "n": torch.tensor(3)}
    configs = network(tmp_path, nx.path_graph(3), tolerate=0, first_model=pinned)
    other = {"w": np.zeros(40, "f2"), "n": np.array(0)}
    with (
        Peer(configs[0], timeout=0.2, deadline=0.5) as peer,
        pytest.raises(RoundFailed, match="names a"),
    ):
        peer.join(other)

    def work(peer, place):
        first = peer.join(pinned if place == 2 else other)
        return np.asarray(first["w"]).tobytes(), peer.advance(first).round

    assert at_each(configs, work) == [(pinned["w"].numpy().tobytes(), 1)] * 3


def test_a_float16_model_of_format_2_is_taken_up(tmp_path):
    """Such a result was stored in float16, and later ones are in float32."""
    model = {"w": update_of(0).astype("f2")}
    (config,) = network(tmp_path, nx.empty_graph(1), first_model=model)
    text = config.read_text()
    for new, old in zip(
        *(
            (digest_of_blob(one.pack()), digest_of(one.layout))
            for one in (Update(model), Update(model).in_format_2())
        ),
        strict=True,
    ):
        text = text.replace(new, old)
    config.write_text(text)
    assert digest_of([["w", [40], "<f2"]]) in text
    model["w"].tofile(config.with_name(f"result-{digest_of_blob(model['w'].view('u1'))[:32]}.bin"))
    with Peer(config) as peer:
        assert np.array_equal(peer.join({"w": np.zeros(40, "f2")})["w"], model["w"])
        assert np.array_equal(peer.advance({"w": 2 * model["w"]}).model["w"], 2 * model["w"])


def test_bfloat16_travels_in_its_own_size(tmp_path):
    updates = [torch.tensor(update_of(k, 200_000)).bfloat16() for k in range(2)]
    results = together(network(tmp_path, nx.path_graph(2)), updates, method="relay")
    assert [result.bytes_sent for result in results] == pytest.approx([400_000] * 2, rel=0.03)
    assert results[0].median.dtype == torch.bfloat16


@pytest.mark.parametrize(
    ("weights", "words"),
    [([400, 200, 200, 100], "without peer-1, the others"), ([47, 18, 18, 17], "pds cannot finish")],
)
def test_weights_that_stop_rounds_are_named(tmp_path, weights, words):
    with pytest.warns(UserWarning) as warned:
        sizes = {f"peer-{k}": weight for k, weight in enumerate(weights)}
        init_peers(tmp_path, nx.complete_graph(4), tolerate=1, weights=sizes)
    assert any(words in str(one.message) for one in warned)


def test_a_peer_that_only_dials_cannot_run_twice(tmp_path):
    config = network(tmp_path, nx.path_graph(2), no_inbound=["peer-0"])[0]
    with Peer(config), pytest.raises(OSError, match="is running already"):
        Peer(config).__enter__()
    with Peer(config):  # the first has let go
        pass


def test_a_port_that_is_taken_is_named_and_leaves_the_folder_free(tmp_path):
    config = network(tmp_path / "net", nx.path_graph(2))[0]
    copy = shutil.copytree(config.parent, tmp_path / "copy") / config.name
    with Peer(config), pytest.raises(OSError, match="cannot listen on"):
        Peer(copy).__enter__()
    with Peer(copy):
        pass
