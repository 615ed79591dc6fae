import numpy as np
import pytest
import torch

from fl_geomedian import geometric_median
from fl_geomedian.checks.arrays import BFLOAT16
from fl_geomedian.defences.settings import Settings
from fl_geomedian.files.stored import Checkpoint, Stored, rounded
from fl_geomedian.merge import ranges, streamed


def stream(states, origin=None, **options):
    def stored(state):
        return {key: Stored.of(value, key) for key, value in state.items()}

    models = [stored(state) for state in states]
    result, masks = streamed.merge_arrays(
        models, models[0], Settings(**options), origin and stored(origin)
    )
    return Checkpoint(result.median).load(), result, masks


def hostile_rows(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(rng.integers(5, 9), 60)) + 100 * rng.normal(size=60)
    far = 10.0 ** rng.choice([0, 3, 30, 200, 307]) * rng.normal(size=60)
    match seed % 6:
        case 0:
            rows[-2:] = far
        case 1:
            rows[-2:] = far, -far
        case 2:
            rows[1:-1], rows[-1] = rows[0], far
        case 3:  # on a line, but with no tie among neighbours, which rounding would break
            rows[:] = rows[0] + np.outer(2.0 ** rng.permutation(len(rows)), np.ones(60))
        case 4:
            rows[-1, 40], rows[-2, 3] = np.nan, far[0]
        case 5:
            rows[-2:] = rows[:-2].mean(axis=0)
    return rows


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize("options", [{}, {"per_layer": True}, {"num_malicious_nodes": 2}])
@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_median_in_memory(monkeypatch, seed, options):
    monkeypatch.setattr(ranges, "_BLOCK_SIZE", 1)
    monkeypatch.setattr("fl_geomedian.files.jobs._LONGEST", 40)
    rows = hostile_rows(seed)
    states = [{"a": row[:50].reshape(5, 10).T, "b": row[50:], "n": np.array(3)} for row in rows]
    origin = {key: value + 1 for key, value in states[0].items()}
    expected = geometric_median(states, origin=origin, tol=1e-10, **options)
    median, result, _ = stream(states, origin, tol=1e-10, **options)
    assert result.converged and result.excluded == expected.excluded
    for key, value in expected.median.items():
        assert median[key] == pytest.approx(value, abs=1e-6, rel=0)


def test_a_mask_is_honest_and_any_other_infinity_is_not():
    states = [{"w": np.array([k]), "mask": np.array([-np.inf, k, 0])} for k in np.arange(9.0)]
    states[0]["mask"][0] = 5
    states[5]["mask"][0] = np.inf
    states[6]["mask"][2] = -np.inf
    states[7]["mask"][1] = np.nan
    states[8]["w"][0] = np.inf
    median, result, masks = stream(states)
    assert (masks, result.excluded) == (["mask"], (5, 6, 7, 8))
    assert (median["w"], median["mask"].tolist()) == (2, [-np.inf, 2, 0])
    assert result.distances[:5] == pytest.approx([2, 1, 0, 1, 2])


def test_complex_numbers_are_points_of_the_plane():
    corners = np.exp(2j * np.pi * np.arange(3) / 3) + (1 + 2j)
    median = stream([{"z": np.array(corner, "c8")} for corner in corners])[0]["z"]
    assert (median.dtype, median) == ("c8", pytest.approx(1 + 2j, abs=1e-5))


def test_bfloat16_is_rounded_as_by_torch():
    values = np.append(np.random.default_rng(0).normal(size=999), [1 + 2**-8, -np.inf, 0])
    expected = torch.tensor(values).float().bfloat16().view(torch.int16).numpy()
    assert np.array_equal(rounded(values, BFLOAT16).view(np.int16), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("seed", range(6))
def test_the_kernels_are_as_exact_as_the_decomposition(monkeypatch, seed, dtype):
    rng = np.random.default_rng(seed)
    rows = (rng.normal(size=1500) + 0.01 * rng.normal(size=(7, 1500))) * 10.0 ** -(seed % 3 * 3)
    far = min(1e30, torch.finfo(dtype).max / 8) * rng.normal(size=1500)
    rows[0], rows[1] = far, [rows[1], far, -far, rows[2], rows[1], rows[1]][seed]
    rows[1, 700] = [rows[1, 700], np.inf, np.nan][max(seed - 3, 0)]
    states = [{"w": torch.tensor(row).to(dtype)} for row in rows]
    expected, slowly, _ = stream(states, tol=1e-10)
    monkeypatch.setattr("fl_geomedian.backends.choice.LARGE", 1)
    median, quickly, _ = stream(states, tol=1e-10)
    assert quickly.excluded == slowly.excluded == ((1,) if seed > 3 else ())
    assert quickly.distances == pytest.approx(slowly.distances, rel=1e-8)
    assert np.mean(median["w"] == expected["w"]) > 0.99
    assert median["w"] == pytest.approx(expected["w"], rel=torch.finfo(dtype).eps, abs=1e-7)
