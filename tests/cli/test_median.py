import json
import pathlib
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch

from fl_geomedian import geometric_median
from fl_geomedian.files.checkpoints import open_checkpoint
from tests.support.command import invoke

ROWS = np.random.default_rng(0).normal(size=(5, 30)).astype("f4")
SAVERS = {
    ".npz": lambda state, path: np.savez(path, **{k: v.numpy() for k, v in state.items()}),
    ".safetensors": safetensors.torch.save_file,
    ".pt": torch.save,
}


def save_states(folder, suffix, dtype=torch.float32):
    paths = [folder / f"client{k}{suffix}" for k in range(5)]
    for k, path in enumerate(paths):
        SAVERS[suffix]({"w": torch.tensor(ROWS[k]).to(dtype), "n": torch.tensor(k)}, path)
    return paths


@pytest.mark.parametrize("source", SAVERS)
@pytest.mark.parametrize("target", SAVERS)
def test_checkpoints_between_all_formats(tmp_path, source, target):
    output, expected = tmp_path / f"out{target}", geometric_median(ROWS)
    result = invoke("median", *save_states(tmp_path, source), "--output", output, "--json")
    clients = json.loads(result.stdout)["clients"]
    assert [c["distance"] for c in clients] == pytest.approx(expected.distances)
    assert [c["share"] for c in clients] == pytest.approx(expected.coefficients)
    state = {key: torch.as_tensor(value) for key, value in open_checkpoint(output).load().items()}
    assert (state["n"].dtype, state.pop("n").shape) == (torch.int64, ())
    assert state.popitem()[1].numpy() == pytest.approx(expected.median)


def test_one_client_can_neither_turn_a_variance_negative_nor_vote_twice(tmp_path):
    paths = [tmp_path / f"{k}.npz" for k in range(5)]
    for k, path in enumerate(paths):
        np.savez(path, **{"w": ROWS[k], "bn.running_var": np.array([0.01 - 100 * (k == 0)])})
    invoke("median", *paths, "--output", tmp_path / "out.npz")
    assert np.load(tmp_path / "out.npz")["bn.running_var"] == [0.01]
    assert "given twice" in invoke("median", *paths, paths[0]).stderr


def test_bfloat16_survives(tmp_path):
    output = tmp_path / "out.safetensors"
    invoke("median", *save_states(tmp_path, ".safetensors", torch.bfloat16), "--output", output)
    assert safetensors.torch.load_file(output)["w"].dtype == torch.bfloat16


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def forge(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("w.npy", "w") as member:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(member, header)


@pytest.mark.parametrize(
    ("suffix", "spoil", "words"),
    [
        (".pt", lambda p: torch.save({"w": Trap(p.with_name("ran"))}, p), "more than tensors"),
        (".pt", lambda p: torch.save({"model": {}}, p), "--key"),
        (".npz", lambda p: np.savez(p, w=np.array([Trap(p.with_name("ran"))])), "dtype object"),
        (".npz", forge, "too short for its shape"),
        (".safetensors", lambda p: p.write_bytes(b"\xff" * 40), "cannot be read"),
    ],
)
def test_a_bad_file_is_named_and_the_old_output_stays(tmp_path, suffix, spoil, words):
    paths, output = save_states(tmp_path, suffix), tmp_path / "out.npz"
    spoil(paths[0])
    output.write_text("old")
    result = invoke("median", *paths, "--output", output)
    assert (result.exit_code, output.read_text()) == (2, "old")
    assert "client0" in result.stderr and words in result.stderr
    assert len(json.loads(invoke("median", *paths, "--skip-bad", "--json").stdout)["clients"]) == 4
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_leaves_the_old_output_and_no_litter(tmp_path, monkeypatch):
    paths = [tmp_path / f"{k}.npy" for k in range(4)]
    for path, row in zip(paths, ROWS, strict=False):
        np.save(path, row)
    assert "one of the inputs" in invoke("median", *paths, "--output", paths[3]).stderr

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert "No space" in invoke("median", *paths[:3], "--output", paths[3]).stderr
    assert np.array_equal(np.load(paths[3]), ROWS[3])
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("odd.npz", lambda p: np.savez(p, w=ROWS[0], n=np.float32(7))),
        ("odd.npz", lambda p: np.savez(p, w=ROWS[0] * 1j, n=7)),
        ("odd.npz", lambda p: np.savez(p, w=ROWS[0].astype(str), n=7)),
        ("odd.npy", lambda p: np.save(p, ROWS[0])),
        ("odd.pt", lambda p: torch.save({"w": torch.ones(30).to_sparse(), "n": 7}, p)),
        ("odd.pt", lambda p: torch.save({"w": torch.ones(30, device="meta"), "n": 7}, p)),
        ("odd.pt", lambda p: torch.save({"w": torch.ones(30), "n": torch.ones(()).bfloat16()}, p)),
        ("odd.pt", lambda p: torch.save("text", p)),
        ("odd.ckpt", lambda p: p.write_bytes(b"")),
        ("odd.txt", lambda p: p.write_text("1,2")),
        ("odd.md", lambda p: p.write_text("notes")),
        ("odd", pathlib.Path.mkdir),
        ("odd.npz", lambda p: None),
        ("odd.npz", lambda p: p.symlink_to(p)),
    ],
)
def test_any_odd_file_can_be_skipped(tmp_path, name, spoil):
    spoil(tmp_path / name)
    words = (
        "median",
        tmp_path / name,
        *save_states(tmp_path, ".npz"),
        "--output",
        tmp_path / "o.npz",
    )
    assert invoke(*words).exit_code == 2
    result = invoke(*words, "--skip-bad")
    assert result.exit_code == 0 and result.stderr.startswith(f"Left out: {tmp_path / name}")
    assert np.load(tmp_path / "o.npz")["w"] == pytest.approx(geometric_median(ROWS).median)


@pytest.mark.parametrize("suffix", SAVERS)
def test_masks_complex_and_empty_arrays_in_all_formats(tmp_path, suffix):
    def state(k):
        fixed = {"mask": torch.tensor([0, -torch.inf]), "on": torch.tensor([True])}
        return fixed | {"z": torch.tensor([k * 1j, 1]), "none": torch.zeros(0, 2)}

    for k in range(3):
        SAVERS[suffix](state(k), tmp_path / f"{k}{suffix}")
    result = invoke("median", *tmp_path.iterdir(), "--output", tmp_path / f"out{suffix}")
    assert "infinity in 'mask'" in result.stderr
    written = open_checkpoint(tmp_path / f"out{suffix}").load()
    torch.testing.assert_close({k: torch.tensor(v) for k, v in written.items()}, state(1))
