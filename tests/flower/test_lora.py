"""`lora=True` in the strategies."""

from logging import WARNING

import numpy as np
import pytest

from fl_geomedian import geometric_median
from tests.support.adapters import adapter, formed, turned
from tests.support.apps import CENTRAL, PLAIN, ROBUST, notices

START = adapter(np.random.default_rng(0), 16, 0) | {"head": np.zeros(3, "f4")}
central = pytest.mark.parametrize("api", CENTRAL, ids=str)


def named(model):
    return dict(zip(START, model.values(), strict=True))


def own(model, node):
    rng = np.random.default_rng(node)
    return adapter(rng, node, 1e25 if node == 1 else 1) | {"head": np.full(3, node, "f4")}


@central
def test_clients_may_differ_in_rank_and_basis(api):
    got = api.run(START, own, rounds=1, lora=True, lora_scale=lambda rank: 16 / rank)
    products = [formed(own(START, node), lambda rank: 16 / rank) for node in range(1, 6)]
    assert formed(named(got.model)) == pytest.approx(geometric_median(products).median, abs=1e-4)
    assert [(a.shape, a.dtype) for a in got.arrays] == [(a.shape, a.dtype) for a in START.values()]
    assert got.train["geomedian-dropped"] == 0 and got.train["geomedian-lora-cut"] < 1e-5


GOAL = adapter(np.random.default_rng(9), 8)


def learn(model, node):
    """Keep the first directions, and step halfway to the goal as far as the rank allows."""
    model, rank = named(model), 16 if node > 5 else 4
    for a in [key for key in GOAL if "_A" in key]:
        b = a.replace("_A", "_B")
        left, sizes, right = np.linalg.svd(
            (model[b][:, :rank] @ model[a][:rank] + GOAL[b] @ GOAL[a]) / 2
        )
        model[a], model[b] = right[:rank], left[:, :rank] * sizes[:rank]
    return turned(model, np.random.default_rng(node))


@central
def test_what_only_a_high_rank_can_hold_does_not_fade(api):
    def nudge(model, node):
        model, rng = named(model), np.random.default_rng(node)
        kept = {k: v[:4] if "_A" in k else v[:, :4] if "_B" in k else v for k, v in model.items()}
        model = model if node > 5 else kept
        return {key: (v + 1e-4 * rng.normal(size=v.shape)).astype("f4") for key, v in model.items()}

    start = geometric_median([GOAL], lora=True, lora_rank=16).median | {"head": START["head"]}
    got = api.run(start, nudge, nodes=7, rounds=5, lora=True)
    assert formed(named(got.model)) == pytest.approx(formed(start), abs=0.01)


@central
@pytest.mark.parametrize("options", [{}, {"spectral_filter": True}, {"num_malicious_nodes": 1}])
def test_a_run_learns_beside_an_attacker(api, options):
    def train(model, node):
        return own(model, node) if node == 1 else learn(model, 6 + node)

    got = api.run(START, train, nodes=7, rounds=12, lora=True, **options)
    assert formed(named(got.model))[3:] == pytest.approx(formed(GOAL), abs=0.02)


def test_the_validation_loss_gets_the_servers_layout():
    seen = []

    def loss(arrays):
        seen.append([tuple(array.shape) for array in arrays.values()])
        return 1.0

    PLAIN[0].run(START, own, nodes=7, lora=True, spectral_filter=True, validation_loss=loss)
    assert seen and all(shapes == [a.shape for a in START.values()] for shapes in seen)


@central
@pytest.mark.parametrize(
    "spoil",
    [
        lambda a, b: (a, b[:, :1]),
        lambda a, b: (a[:0], b[:, :0]),
        lambda a, b: (a[0], b),
        lambda a, b: (a * np.nan, b),
        lambda a, b: (a.astype("f8") * 1e300, b),
        lambda a, b: (a.astype("c8"), b),
        lambda a, b: (np.zeros((1025, 20), "f4"), np.zeros((24, 1025), "f4")),
    ],
)
def test_a_bad_adapter_is_dropped(api, spoil):
    def train(model, node):
        sent = own(model, node)
        a, b, *_ = sent
        return sent | dict(zip((a, b), spoil(sent[a], sent[b]), strict=True)) if node == 2 else sent

    got = api.run(START, train, nodes=7, rounds=2, lora=True)
    assert got.train["geomedian-dropped"] == 1 and abs(formed(named(got.model))).max() < 10


@central
def test_a_model_that_stands_still_is_named(api, caplog):
    start = adapter(np.random.default_rng(1), 4)
    got = api.run(start, lambda model, node: model, lora=True)
    np.testing.assert_equal(got.arrays, list(start.values()))
    assert notices(caplog, "stands-still", WARNING)


def test_without_the_option_other_bases_and_ranks_are_named(caplog):
    PLAIN[0].run(GOAL, lambda model, node: turned(GOAL, np.random.default_rng(node)))
    assert len(notices(caplog, "lora-bases", WARNING)) == 1
    PLAIN[0].run(GOAL, lambda model, node: adapter(np.random.default_rng(9), 8 - (node == 1)))
    assert notices(caplog, "reply-dropped", WARNING, naming="lora=True")


@pytest.mark.parametrize("options", [{"deltas": True}, {"max_staleness": 1}, {"inner": "FedAdam"}])
def test_what_cannot_work_with_it_is_refused(options):
    with pytest.raises(ValueError, match="lora cannot be combined with"):
        ROBUST[0].build(START, lora=True, **options)


def test_a_rank_that_the_users_scale_does_not_know_is_dropped():
    scales = dict.fromkeys([2, 3, 4, 5, 16], 1.0)
    got = PLAIN[0].run(START, own, lora=True, lora_scale=scales.__getitem__)
    assert "lora_scale fails" in got.strategy.reports[3].dropped[1]
