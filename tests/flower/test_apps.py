import pytest

from fl_geomedian.peers import make_graph
from tests.support.federation import federation, final_accuracy
from tests.support.peers import network

pytestmark = [pytest.mark.runtime, pytest.mark.long]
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


def test_the_central_app_started_before_its_supernodes_with_one_malicious(tmp_path):
    nodes = [f"partition-id={k} num-partitions=3" for k in range(3)]
    settings = "byzantine=1 min-nodes=3 local-steps=300 num-server-rounds=1"
    with federation(tmp_path, nodes, server_first=True) as run:
        status, log = run("central", "--run-config", settings)
    assert status == "finished:completed", log
    assert "'geomedian-accepted': 3" in log and "Uploads are not guarded" not in log, log
    assert final_accuracy(log) >= 0.88


def test_the_peer_app_on_real_supernodes_with_one_malicious(tmp_path):
    configs = enumerate(network(tmp_path / "peers", make_graph("ring", 3)))
    nodes = [f"partition-id={k} num-partitions=3 peer-config='{path}'" for k, path in configs]
    settings = "byzantine=1 min-nodes=3 local-steps=300 num-server-rounds=2 mode='nodes'"
    with federation(tmp_path, nodes) as run:
        status, log = run("peer_to_peer", "--run-config", settings)
    assert status == "finished:completed", log
    assert "'geomedian-accepted': 3" in log
    assert final_accuracy(log) >= 0.88
    assert "'geomedian-missing': 0.0" in log and "'geomedian-converged': 1.0" in log
