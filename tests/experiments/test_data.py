import gzip

import numpy as np
import pytest

from fl_geomedian.experiments.tasks.data import load_task
from fl_geomedian.experiments.tasks.splits import SPLITS

LABELS = np.arange(2000) % 10


def write_idx(folder):
    images = np.random.default_rng(0).integers(256, size=(30, 6, 6), dtype="u1")
    for part in ("train", "t10k"):
        for name, array in [("images-idx3", images), ("labels-idx1", LABELS[:30].astype("u1"))]:
            data = (
                bytes([0, 0, 8, array.ndim])
                + np.array(array.shape, ">u4").tobytes()
                + array.tobytes()
            )
            zipped = part == "train"
            path = folder / f"{part}-{name}-ubyte{'.gz' * zipped}"
            path.write_bytes(gzip.compress(data) if zipped else data)
    return images


@pytest.mark.parametrize("name", ["mnist", "fashion-mnist"])
def test_idx_files_gzipped_or_not(tmp_path, name):
    images, task = write_idx(tmp_path), load_task(name, str(tmp_path))
    expected = (images[:, None] - images.mean()) / images.std()
    assert task.train_inputs == pytest.approx(expected, abs=1e-5) == task.test_inputs
    assert task.test_labels.tolist() == LABELS[:30].tolist()


def test_a_missing_or_damaged_data_set_says_so(tmp_path):
    with pytest.raises(ValueError, match="Install Debian's dataset-fashion-mnist"):
        load_task("fashion-mnist", str(tmp_path))
    write_idx(tmp_path)
    (tmp_path / "t10k-images-idx3-ubyte").write_bytes(b"\0\0\x08\x03" + b"\xff" * 12)
    with pytest.raises(ValueError, match="t10k-images-idx3-ubyte is damaged"):
        load_task("mnist", str(tmp_path))


def test_flower_datasets_on_local_files(tmp_path, monkeypatch):
    for name, value in {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path / "cache")}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "own").mkdir()
    for split, rows in {"train": "0,4,0\n4,0,1\n", "test": "2,6,1\n"}.items():
        (tmp_path / "own" / f"{split}.csv").write_text("x,y,label\n" + rows)
    task = load_task(f"flwr-datasets/{tmp_path / 'own'}")
    assert (task.train_inputs.tolist(), task.test_inputs.tolist()) == ([[-1, 1], [1, -1]], [[0, 2]])
    assert task.train_labels.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("name", "alpha", "least", "most"),
    [
        ("iid", 1, 10, 10),
        ("by-label", 1, 1, 2),
        ("dirichlet", 0.01, 1, 3),
        ("dirichlet", 100, 10, 10),
    ],
)
def test_splits_deal_each_example_once_with_the_skew_asked_for(name, alpha, least, most):
    parts = SPLITS[name](LABELS, 20, alpha, np.random.default_rng(0))
    assert sorted(np.concatenate(parts)) == list(range(2000)) and all(map(len, parts))
    assert least <= np.mean([len(set(LABELS[part])) for part in parts]) <= most
