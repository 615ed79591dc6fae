import pytest

from tests.support.federation import federation, final_accuracy

pytestmark = pytest.mark.runtime
SIX_NODES = ["--federation-config", "num-supernodes=6 client-resources-num-cpus=1"]


def test_central_app_in_simulation(tmp_path):
    with federation(tmp_path) as run:
        status, log = run("central", *SIX_NODES, "--run-config", "byzantine=1 min-nodes=6")
    assert status == "finished:completed", log
    assert final_accuracy(log) >= 0.88
