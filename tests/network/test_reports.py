"""The report that each peer gets of a round."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fl_geomedian.checks.arrays import BFLOAT16
from fl_geomedian.files.stored import rounded
from fl_geomedian.network import Peer
from fl_geomedian.peers import make_graph
from tests.support.peers import network


@pytest.mark.parametrize("method", ["pds", "relay"])
def test_every_peer_names_the_far_the_idle_and_the_dropped(tmp_path, caplog, method):
    steps = 1 + 0.5 * np.random.default_rng(0).normal(size=(7, 40))
    steps[4], steps[5], steps[6] = 1e9, 0, np.nan

    def train(config, step):
        with Peer(config, method=method) as peer:
            return peer.advance(peer.join(np.zeros(40)) + step)

    with ThreadPoolExecutor(7) as pool:
        results = list(pool.map(train, network(tmp_path, make_graph("complete", 7)), steps))
    names = [f"peer-{k}" for k in range(7)]
    for result in results:
        report = result.report
        distances = np.linalg.norm(steps[:6] - result.model, axis=1)
        assert report.distances == pytest.approx(dict(zip(names, distances, strict=False)))
        coefficients = np.array(list(report.shares.values()))
        assert coefficients @ steps[:6] == pytest.approx(result.model, abs=1e-3)
        assert list(report.suspects) == ["peer-4"]
        assert report.idle == {"peer-5": 0}
        assert report.dropped == {"peer-6": "its update is not finite"}
    logged = [record.message for record in caplog.records if record.code == "peer-suspects"]
    assert len(logged) == 7 and all("peer-4" in line for line in logged)


def test_an_idle_peer_is_found_in_bfloat16(tmp_path):
    steps = 1 + 0.5 * np.random.default_rng(0).normal(size=(4, 40))
    steps[3] = 0

    def train(config, step):
        with Peer(config, method="relay") as peer:
            peer.join(rounded(np.zeros(40), BFLOAT16))
            return peer.advance(rounded(step, BFLOAT16)).report

    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(train, network(tmp_path, make_graph("complete", 4)), steps))
    assert [report.idle for report in reports] == [{"peer-3": 0}] * 4
