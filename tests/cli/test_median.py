import json
import pathlib
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch

from fl_geomedian import geometric_median
from fl_geomedian.updates.checkpoints import open_checkpoint
from fl_geomedian.updates.table import read_table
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
        (".npz", forge, "(10000000000000,), but in most files (30,)"),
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


VALUES = [[1.5, -2], [1234.25, 0.125], [3, 4.5]]
CLEAN = "1.5,-2\n1234.25,0.125\n3,4.5\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        "Updates, round 3\n\nx,y\n" + CLEAN + ",\n",
        "sep=;\nx;y\n1,5;-2\n1.234,25;0,125\n3;4,5",
        "Résultats;;\nnom;x;y\nZoé;1,5;-2\n;;\nb;1234,25;0,125\nc;3;4,5\n",
        'a,"1,5",-2\nb,"1234,25","0,125"\nc,3,"4,5"\n',
        '1.5,-2,a,\n"1,234.25",0.125,b,\n3,4.5,c,\n',
        ",0,1\n0,1.5,-2\n1,1234.25,0.125\n2,3,4.5\n",
        "client,x,y\n17,1.5,-2\n4,1234.25,0.125\n9,3,4.5\n",
        "client,0,1\na,1.5,-2\nb,1234.25,0.125\nc,3,4.5\n",
    ],
)
def test_csv_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_table(tmp_path / "t.csv").points.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,234;2\n5,678;3\n", "line 1: is '1,234' a fraction or thousands"),
        ("x;y\n1,5;2,5\n3.5;4,5\n", "line 3: '3.5'"),
        ("1,2\n3,\n5,6\n", "line 2: column 2 is empty"),
        ("1,2\n3,4,9\n5,6\n", "column 3 is empty"),
        ("1,2O\n3,4\n5,6\n", "line 1: '2O'"),
        ("1,2%\n3,4%\n", "line 1: '2%'"),
        ("0,1,2\n1.5,2,3\n4.5,5,6\n", "line 1: is this a header"),
        ("a,1\nb,2\nTotal,3\n", "line 3: 'Total' looks like a summary"),
        ("a,b\n1,2\nx,3\ny,4\n", "line 3: 'x'"),
        ("1,2,NA\n3,4,NA\n", "line 1: 'NA'"),
        ("x,y\n", "no row of numbers"),
    ],
)
def test_an_unclear_csv_names_the_line(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    result = invoke("median", tmp_path / "t.csv")
    assert result.exit_code == 2
    assert words in result.stderr


def test_names_stay_text_on_screen_and_in_the_output(tmp_path):
    (tmp_path / "t.csv").write_text("name,=x(),y\n[red]a\x1b,1,1\nb,2,2\nc,9,9\nd,nan,0\n")
    result = invoke("median", tmp_path / "t.csv", "--output", tmp_path / "out.csv")
    assert r"[red]a\x1b" in result.stdout and "left out" in result.stdout
    assert (tmp_path / "out.csv").read_text() == "'=x(),y\n2.0,2.0\n"
