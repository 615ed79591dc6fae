"""Each reader refuses what is too large or too deep with one line, and survives any bytes."""

import io
import json
import zipfile

import numpy as np
import pytest
import safetensors.numpy
import torch

from fl_geomedian.files.archive import read_archive, write_archive
from fl_geomedian.files.graph_files import read_graph
from fl_geomedian.files.table import read_table
from fl_geomedian.files.text import MIB, read_json, read_toml
from tests.support import fuzz_readers
from tests.support.command import invoke

GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}<graph>{}</graph></graphml>'
INIT, CHECK = ["peer", "init", "net", "--topology"], ["peer", "check"]
REFUSED = {
    "deep.toml": (CHECK, "x = " + "[" * 5000 + "]" * 5000, "100 levels"),
    "hidden.toml": (CHECK, 'x = ["""\n""", ' + "{a=" * 5000, "100 levels"),
    "dotted.toml": (CHECK, '"a,".' * 20_000 + "b = 1", "100 parts"),
    "digits.toml": (CHECK, "x = " + "1" * 5000, "not valid TOML"),
    "deep.graphml": (INIT, GRAPHML.format("", '<node id="n"><graph>' * 2000), "100 levels"),
    "bomb.graphml": (INIT, '<!DOCTYPE a [<!ENTITY b "c">]>' + GRAPHML, "entity"),
    "spaces.txt": (INIT, "a" + " " * 40_000 + "b\nb c\n", "1000 characters"),
    "ragged.csv": (["median"], "1,2\n" * 20_000 + "1" + "," * 20_000 + "2\n", "20001 columns"),
    "digits.csv": (["median"], "1,2\n3,4\n5," + "1" * 100_000 + "x\n", "not a number"),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_refused(result, words):
    assert result.exit_code == 2 and words in result.stderr, result.output
    assert len(result.stderr.splitlines()) == 1 and len(result.stderr) < 500


@pytest.mark.parametrize("name", REFUSED)
def test_past_a_limit_comes_one_line(tmp_path, name):
    command, text, words = REFUSED[name]
    (tmp_path / name).write_text(text)
    assert_refused(invoke(*command, name), words)


@pytest.mark.parametrize(
    ("command", "name"),
    [(CHECK, "a.toml"), (INIT, "a.txt"), (INIT, "a.xml"), (["median"], "a.csv")],
)
def test_a_huge_file_is_not_read(command, name):
    with open(name, "wb") as stream:
        stream.truncate(257 * MIB)
    assert_refused(invoke(*command, name), "too large")


def test_a_deep_cell_is_named(tmp_path):
    (tmp_path / "sweep/cells").mkdir(parents=True)
    (tmp_path / "sweep/cells/a.json").write_text("[" * 100_000)
    assert_refused(invoke("report", "sweep"), "a.json")


def test_what_users_bring_is_below_the_limits(tmp_path):
    (path := tmp_path / "a.graphml").write_text(
        GRAPHML.format('<key id="d" attr.type="vector_float"/>', '<edge source="a" target="b"/>')
    )
    assert list(read_graph(path).edges) == [("a", "b")]
    path.write_text(("1.5," * 5000 + "\n") * 3 + "2," * 5000 + "," * 20_000)
    assert read_table(path).points.shape == (4, 5000)
    path.write_text(f'a = "{"[." * 500}"  # {"{." * 500}\nb = [{"0.5, " * 500}]')
    assert len(read_toml(path, 1)["b"]) == 500
    path.write_text(json.dumps({'\\"[' * 500: [[1]] * 500}))
    assert len(read_json(path)) == 1


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_an_npz_that_numpy_did_not_write_is_not_unpacked(method):
    np.save(array := io.BytesIO(), np.zeros(4))
    with zipfile.ZipFile("a.npz", "w", method) as archive:
        archive.writestr("w.npy", array.getvalue() + bytes(MIB))
    assert_refused(invoke("median", "a.npz"), "never writes")


def test_a_small_file_cannot_claim_a_huge_array():
    torch.save({"w": torch.ones(1).expand(1 << 40)}, "a.pt")
    assert_refused(invoke("median", "a.pt"), "views that expand")
    header = {"descr": "<f4", "fortran_order": False, "shape": (1 << 40,)}
    with zipfile.ZipFile("a.npz", "w") as archive, archive.open("w.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    assert_refused(invoke("median", "a.npz"), "too short")


def test_a_saved_run_cannot_name_one_array_twice(tmp_path):
    write_archive(path := tmp_path / "run", "run", 1, [np.ones(9)])
    with zipfile.ZipFile(path) as archive:
        array = archive.read("0.npy")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("0.npy", array)
        index = {"kind": "run", "format": 1, "content": [{"array": "0.npy"}] * 2}
        archive.writestr("index.json", json.dumps(index))
    with pytest.raises(ValueError, match="not a whole run"):
        read_archive(path, "run", 1)


@pytest.mark.parametrize(
    ("key", "config"),
    [("q.weight.absmax", {}), ("scales", {"quantization_config": {"quant_method": "new"}})],
)
def test_packed_weights_are_refused(tmp_path, key, config):
    arrays = {"q.weight": np.ones(8, "u1"), key: np.ones(1, "f4")}
    safetensors.numpy.save_file(arrays, "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert_refused(invoke("median", "."), "quantised")


def test_an_old_torch_file_that_looks_like_a_zip():
    data = torch.tensor(list(b"PK\x05\x06" + bytes(60)), dtype=torch.uint8)
    torch.save({"w": torch.ones(2), "z": data}, "a.pt", _use_new_zipfile_serialization=False)
    assert invoke("median", "a.pt").exit_code == 0


@pytest.mark.parametrize("name", fuzz_readers.READERS)
def test_a_share_of_the_fuzzing(name, tmp_path):
    outcomes = [fuzz_readers.trial(name, seed, tmp_path) for seed in range(150)]
    assert set(outcomes) == {"read", "refused"}
