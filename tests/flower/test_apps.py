import pytest

from tests.support.federation import federation, final_accuracy

pytestmark = pytest.mark.runtime
SIX_NODES = ["--federation-config", "num-supernodes=6 client-resources-num-cpus=1"]


def test_central_app_in_simulation(tmp_path):
    with federation(tmp_path) as run:
        status, log = run("central", *SIX_NODES, "--run-config", "byzantine=1 min-nodes=6")
    assert status == "finished:completed", log
    assert final_accuracy(log) >= 0.88


def test_central_app_on_real_supernodes_with_one_hostile(tmp_path):
    nodes = [f"partition-id={k} num-partitions=3" for k in range(3)]
    settings = "byzantine=1 min-nodes=3 num-server-rounds=2 local-steps=300"
    with federation(tmp_path, nodes) as run:
        status, log = run("central", "--run-config", settings)
    assert status == "finished:completed", log
    assert "'geomedian-accepted': 3" in log
    assert final_accuracy(log) >= 0.88
