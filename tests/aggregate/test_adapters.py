"""`lora=True` against the median of products that are formed in full."""

import numpy as np
import pytest
import torch

from fl_geomedian import geometric_median
from tests.support.adapters import adapter, formed, turned
from tests.support.memory import peak_memory

A, B = "q.lora_A.weight", "q.lora_B.weight"


def clients(seed, apart):
    """Seven that differ by `apart` of their size, in ranks 4 to 16, and two hostile ones."""
    rng = np.random.default_rng(seed)
    common, models = adapter(rng, 3, dtype="f8"), []
    for rank in rng.integers(4, 17, 7):
        own = adapter(rng, rank - 3, apart, dtype="f8")
        joined = {k: np.concatenate([common[k], own[k]], axis=int("_B" in k)) for k in common}
        models.append(turned(joined, rng) | {"head": 1 + apart * rng.normal(size=5)})
    for size in (1e25, 10.0 ** rng.integers(0, 25)):
        models.insert(0, adapter(rng, rng.integers(1, 17), size) | {"head": np.ones(5)})
    return [{key: values.astype("f8") for key, values in model.items()} for model in models]


@pytest.mark.parametrize("options", [{}, {"num_malicious_nodes": 2}, {"spectral_filter": True}])
@pytest.mark.parametrize("apart", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_median_of_the_products(seed, apart, options):
    models, weights = clients(seed, apart), 1 + np.arange(9) % 2
    scale = [lambda rank: 1, lambda rank: 16 / rank][apart == 1]
    products = [formed(model, scale) for model in models]
    expected = geometric_median(products, weights, tol=1e-10, **options)
    options = options | {"lora": True, "lora_scale": scale}
    found = geometric_median(models, weights, lora_rank=20, **options)
    spread = np.median(expected.distances)
    assert np.linalg.norm(formed(found.median, scale) - expected.median) < 1e-5 * spread
    assert found.converged and found.cut < 1e-9
    assert found.distances == pytest.approx(expected.distances, rel=1e-4)
    cut = geometric_median(models, weights, lora_rank=4, **options)
    assert np.linalg.norm(formed(cut.median, scale) - formed(found.median, scale)) == (
        pytest.approx(cut.cut, rel=1e-6)
    )


def test_huge_factors_that_cancel_gain_nothing():
    rng = np.random.default_rng(0)
    models = [turned(adapter(np.random.default_rng(1), 4), rng) for _ in range(5)]
    honest, huge = formed(models[0]), adapter(rng, 1, 1e30)
    models[0][A] = np.vstack([models[0][A], huge[A], -huge[A]])
    models[0][B] = np.hstack([models[0][B], huge[B], huge[B]])
    assert formed(geometric_median(models, lora=True).median) == pytest.approx(honest, abs=1e-5)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("key", [A, B])
def test_an_adapter_that_is_not_finite_is_left_out(key, value):
    models = clients(0, 1)
    models[0][key][0, 0] = value
    with pytest.warns(RuntimeWarning, match="non-finite"):
        found = geometric_median(models, lora=True, lora_rank=8)
    rest = geometric_median(models[1:], lora=True, lora_rank=8)
    assert found.excluded == (0,)
    assert formed(found.median) == pytest.approx(formed(rest.median), abs=1e-5)


def test_the_result_can_go_on_training():
    rng = np.random.default_rng(0)
    models = [{k: torch.tensor(v) for k, v in adapter(rng, r, 0).items()} for r in (2, 2, 3)]
    assert geometric_median(models, lora=True).median[A].shape == (2, 20)
    median = geometric_median(models, lora=True, lora_rank=12).median
    assert median[A].dtype == torch.float32 and not median[B].any()
    squares = (median[A] @ median[A].T).numpy()
    assert squares == pytest.approx(squares[0, 0] * np.eye(12), abs=1e-6)
    assert 0.7 < squares[0, 0] < 1.3


def test_directions_come_strongest_first_and_each_layer_may_have_its_own_median():
    models = clients(1, 1)
    median = geometric_median(models, lora=True, per_layer=True, lora_rank=20).median
    assert (np.diff(np.linalg.norm(median[B], axis=0)) <= 1e-12).all()
    expected = geometric_median([model[B] @ model[A] for model in models]).median
    assert median[B] @ median[A] == pytest.approx(expected, abs=1e-5)


def test_lists_of_layers_are_paired_by_their_shapes():
    models = clients(2, 1)
    listed = geometric_median([list(model.values()) for model in models], lora=True).median
    np.testing.assert_allclose(listed[0], geometric_median(models, lora=True).median[A])


def test_memory_stays_near_the_adapters_own():
    rng, layers = np.random.default_rng(0), {f"l{k}": (1024, 1024) for k in range(8)}
    models = [adapter(rng, rank, layers=layers) for rank in (4, 8, 8, 12, 16)]
    peak = peak_memory(lambda: geometric_median(models, lora=True), threads=2)
    assert peak < 4 * sum(values.nbytes for model in models for values in model.values())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({A: np.zeros((3, 20))}, "do not fit"),
        ({A: np.zeros((4, 21))}, "of another layer"),
        ({A: np.zeros((1025, 20)), B: np.zeros((24, 1025))}, "the limit is 1024"),
    ],
)
def test_a_wrong_shape_is_named(change, words):
    models = [adapter(np.random.default_rng(k), 4) for k in range(3)]
    with pytest.raises(ValueError, match=f"in point 2.*{words}"):
        geometric_median([*models[:2], models[2] | change], lora=True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (["w"], "finds no factors"),
        ([A], "is missing"),
        ([A, B, "q.lora_E"], "not supported"),
        ([A, B, "q.lora_B.bias"], "not supported"),
        (["q.lora_down.weight", "q.lora_up.weight"], "not supported"),
    ],
)
def test_other_kinds_are_refused_by_name(keys, words):
    with pytest.raises(ValueError, match=words):
        geometric_median([dict.fromkeys(keys, np.eye(2))] * 3, lora=True)


def test_without_the_option_a_wrong_median_is_named():
    rng = np.random.default_rng(0)
    first = adapter(rng, 4)
    geometric_median([{k: v * (1 + n / 50) for k, v in first.items()} for n in range(5)])
    with pytest.warns(RuntimeWarning, match="different bases.*lora=True"):
        geometric_median(turned(first, rng) for _ in range(5))
    with pytest.raises(ValueError, match="different ranks need lora=True"):
        geometric_median([first, first, adapter(rng, 5)])


@pytest.mark.parametrize("size", [0, 1e-320, 7e-164, 2e-163, 1e-161, 1e-150, 1e-139, 1e139])
def test_no_size_of_one_adapter_blurs_the_others(size):
    rng, layers = np.random.default_rng(0), {f"l{k}": (32, 32) for k in range(48)}
    base = adapter(rng, 4, layers=layers, dtype="f8")
    models = [{k: v + 0.01 * rng.normal(size=v.shape) for k, v in base.items()} for _ in range(4)]
    models.append({key: v * size if "_B" in key else v for key, v in base.items()})
    expected = geometric_median([formed(model) for model in models]).median
    found = geometric_median(models, lora=True, lora_rank=20).median
    assert formed(found) == pytest.approx(expected, abs=1e-6)
