import pytest

from fl_geomedian.peers import make_graph
from tests.support.federation import federation, final_accuracy
from tests.support.peers import network

pytestmark = pytest.mark.runtime
SIX_NODES = ["--federation-config", "num-supernodes=6 client-resources-num-cpus=1"]


def test_both_apps_in_simulation(tmp_path):
    with federation(tmp_path) as run:
        for app in ("central", "peer_to_peer"):
            status, log = run(app, *SIX_NODES, "--run-config", "byzantine=1 min-nodes=6")
            assert status == "finished:completed", log
            assert final_accuracy(log) >= 0.88
        status, log = run("peer_to_peer", *SIX_NODES, "--run-config", "mode='nodes'")
    assert status.startswith("finished:failed"), log
    assert 'mode="in-process"' in log


def test_both_apps_on_real_supernodes_with_one_hostile(tmp_path):
    configs = enumerate(network(tmp_path / "peers", make_graph("ring", 3)))
    nodes = [f"partition-id={k} num-partitions=3 peer-config='{path}'" for k, path in configs]
    settings = "byzantine=1 min-nodes=3 local-steps=300 num-server-rounds="
    with federation(tmp_path, nodes) as run:
        for app, more in [("central", "1"), ("peer_to_peer", "2 mode='nodes'")]:
            status, log = run(app, "--run-config", settings + more)
            assert status == "finished:completed", log
            assert "'geomedian-accepted': 3" in log
            assert final_accuracy(log) >= 0.88
    assert "'geomedian-missing': 0.0" in log and "'geomedian-converged': 1.0" in log
