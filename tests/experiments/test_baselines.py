import numpy as np
import pytest

from fl_geomedian.experiments.baselines.rules import Caf, CentredClipping, Flame
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.run import run
from fl_geomedian.experiments.tasks.training import ClientTrainer

UPDATES = 1 + np.random.default_rng(0).normal(size=(12, 30))
SMALL = {"clients": 7, "byzantine": 1, "rounds": 3, "split": "iid"}


def weights(aggregator, **settings):
    result = run(RunConfig(aggregator=aggregator, **SMALL | settings))
    assert result.status == "ok", result.note
    return np.concatenate([values.ravel() for values in result.model.values()])


def test_caf_agrees_with_its_definition_on_full_vectors():
    kept, least = np.ones(12), np.inf
    while kept.sum() > 12 - 2 * 3:
        mean = np.average(UPDATES, 0, kept)
        values, axes = np.linalg.eigh(np.cov(UPDATES.T, aweights=kept, ddof=0))
        if values[-1] < least:
            least, expected = values[-1], mean
        scores = ((UPDATES - mean) @ axes[:, -1]) ** 2
        kept = kept * (1 - scores / scores[kept > 0].max())
    assert Caf()(UPDATES, 3) == pytest.approx(expected)


def test_centred_clipping_steps_from_its_last_result():
    rule, updates = CentredClipping(radius=1), np.array([[0.5, 0], [0, 9], [1, 0]])
    assert rule(updates) == pytest.approx([0.5, 1 / 3])
    assert rule(np.array([[0.5, 99]])) == pytest.approx([0.5, 4 / 3])


def test_flame_admits_the_main_cluster_and_clips_it():
    updates = np.array([[1, 0], [2, 0], [4, 0], [0, 9], [0, 2]], float)
    assert Flame(noise=0)(updates, np.zeros(2)) == pytest.approx([5 / 3, 0])


@pytest.mark.parametrize("name", ["caf", "centred-clipping", "flame", "nnm+fedmedian"])
@pytest.mark.parametrize("attack", ["huge", "nan", "malformed"])
def test_rivals_are_not_felled_by_crude_replies(name, attack):
    assert abs(weights(name, attack=attack, rounds=1)).max() < 1


def test_steps_and_optimisers_act_on_others_as_they_do_on_the_median():
    peers = weights("arc+nnm+peer-geomedian+fedavgm", attack="sign-flip")
    assert peers == pytest.approx(
        weights("arc+nnm+geomedian+fedavgm", attack="sign-flip"), abs=1e-4
    )


def test_an_optimiser_after_a_rival_leaves_batch_norm_whole():
    model = run(RunConfig(aggregator="multikrum+fedadam", model="cnn", **SMALL)).model
    assert (model["1.num_batches_tracked"].dtype, model["1.running_var"].min() > 0) == ("i8", True)


@pytest.mark.parametrize("name", ["filter+krum", "nnm", "krum+caf", "krum+fedavgm+fedadam"])
def test_a_senseless_chain_is_refused(name):
    with pytest.raises(ValueError, match=r"filter|aggregator|optimiser"):
        weights(name)


@pytest.mark.parametrize("model", ["mlp", "logistic"])
@pytest.mark.parametrize("attack", ["label-flip", "backdoor"])
def test_batched_clients_give_the_same_replies(model, attack):
    trainer = ClientTrainer(RunConfig(model=model, attack=attack, **SMALL))
    assert trainer.can_batch(0)
    for k, batched in zip([3, 0], trainer.train_batch(trainer.initial, [3, 0], 2), strict=True):
        single = trainer.train(trainer.initial, k, 2)
        assert dict(batched["metrics"]) == pytest.approx(dict(single["metrics"]), rel=1e-5)
        for key, array in single["arrays"].items():
            assert batched["arrays"][key].numpy() == pytest.approx(array.numpy(), abs=1e-5)
