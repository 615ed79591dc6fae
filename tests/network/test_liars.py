"""Real processes on loopback that lie."""

import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.peers import make_graph
from tests.support.peers import median_of, one_round, update_of
from tests.support.problems import norm, spread, within_bound

HONEST = [1, 2, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trick", "counted", "logged"),
    [
        ("far_update", "far", ""),
        ("two_versions", None, ""),
        ("forging 2", None, "forged"),
        ("released_to_one 0", "far", ""),
        ("released_to_one 1", None, ""),
        ("released_to_one 3", None, ""),
        ("withholding", None, "withheld"),
        ("tampering", None, "does not match"),
        ("mute_relay", "own", ""),
        ("false_confirmation", "own", ""),
    ],
)
def test_relay_gives_honest_peers_the_same_model(tmp_path, trick, counted, logged):
    results = one_round(tmp_path, make_graph("ring", 5), {0: trick}, method="relay")
    liar = {"far": [np.full(40, 1e30)], "own": [update_of(0)], None: []}[counted]
    expected = geometric_median(liar + [update_of(k) for k in HONEST]).median
    assert results[0]["median"] == pytest.approx(expected, abs=1e-6)
    assert all(result["median"] == results[0]["median"] for result in results)
    assert all(result["missing"] == ["peer-0"] * (not counted) for result in results)
    assert logged in " ".join(results[0]["log"])


def test_relay_reports_it_when_no_majority_confirms(tmp_path):
    tricks = dict.fromkeys([0, 1], "false_confirmation")
    (result,) = one_round(tmp_path, make_graph("ring", 3), tricks, method="relay")
    assert result["error"] == "NoAgreement"


@pytest.mark.slow
def test_relay_with_four_liars_of_twenty(tmp_path):
    tricks = {0: "two_versions", 5: "far_update", 10: "released_to_one 0", 15: "tampering"}
    graph = make_graph("random-regular", 20, degree=8)
    results = one_round(tmp_path, graph, tricks, method="relay", timeout=60)
    assert all(result["median"] == results[0]["median"] for result in results)
    assert results[0]["missing"] == ["peer-0", "peer-15"]
    assert within_bound(results[0]["median"], [update_of(k) for k in range(20) if k % 5], 2 / 18)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [None, "auto"])
def test_only_capped_edges_hold_against_false_iterates(tmp_path, cap):
    graph, tricks = make_graph("complete", 5), {0: f"vectors_of {10**9}"}
    results = one_round(tmp_path, graph, tricks, edge_cap=cap, max_exchanges=80)
    median = median_of(HONEST)
    worst = max(norm(result["median"] - median) for result in results)
    assert (worst <= 2 * spread([update_of(k) for k in HONEST], median)) == (cap is not None)
