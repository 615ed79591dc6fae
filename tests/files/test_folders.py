import json
import os

import pytest
import safetensors.torch
import torch
from safetensors import safe_open

from tests.support.checkpoints import INDEX, load_folder, save_folder
from tests.support.command import invoke
from tests.support.memory import peak_memory

SHARD = "model-00001-of-00002.safetensors"


def state(k):
    return {"w": torch.full((2, 3), k).bfloat16(), "n": torch.tensor(k), "b": torch.ones(3).half()}


@pytest.fixture
def clients(tmp_path):
    return [save_folder(tmp_path / f"c{k}", state(k)) for k in range(3)]


def test_shards_in_and_out(tmp_path, clients):
    output = tmp_path / "merged-1.5"
    (clients[0] / "config.json").write_text("hostile")
    (clients[0] / "more.json").write_text("hostile")
    for _ in range(2):
        result = invoke("median", clients[0], clients[1] / INDEX, clients[2], "--output", output)
        assert (result.exit_code, result.stderr) == (0, "")
    torch.testing.assert_close(load_folder(output), state(1))
    assert sorted(os.listdir(output)) == sorted(os.listdir(clients[1]))
    assert (output / "config.json").read_text() == '{"layers": 2}'
    assert safe_open(output / SHARD, "pt").metadata() == {"format": "pt"}
    index = json.loads((clients[1] / INDEX).read_text()) | {"metadata": {"total_size": 26}}
    assert json.loads((output / INDEX).read_text()) == index
    assert "given twice" in invoke("median", *clients, clients[0] / INDEX).stderr


def test_torch_shards_come_out_as_safetensors(tmp_path):
    for k in range(3):
        (folder := tmp_path / f"c{k}").mkdir()
        torch.save(state(k), folder / "pytorch_model-00001-of-00001.bin")
        homes = dict.fromkeys(state(k), "pytorch_model-00001-of-00001.bin")
        (folder / "pytorch_model.bin.index.json").write_text(json.dumps({"weight_map": homes}))
    invoke("median", *tmp_path.glob("c?"), "--output", tmp_path / "out")
    torch.testing.assert_close(load_folder(tmp_path / "out"), state(1))
    assert (tmp_path / "out" / INDEX).exists()


@pytest.mark.parametrize(
    "name", [f"../c1/{SHARD}", f"ROOT/c1/{SHARD}", "link.safetensors", "..", 3]
)
def test_an_index_cannot_leave_its_folder(tmp_path, clients, name):
    (clients[0] / "link.safetensors").symlink_to(clients[1] / SHARD)
    text = (clients[0] / INDEX).read_text().replace(f'"{SHARD}"', json.dumps(name))
    (clients[0] / INDEX).write_text(text.replace("ROOT", str(tmp_path)))
    result = invoke("median", *clients)
    assert result.exit_code == 2 and "c0" in result.stderr and "the folder" in result.stderr
    assert (
        len(json.loads(invoke("median", *clients, "--skip-bad", "--json").stdout)["clients"]) == 2
    )


def test_the_links_of_a_download_cache_are_followed(tmp_path, clients):
    (tmp_path / "blobs").mkdir()
    (tmp_path / "snapshots").mkdir()
    snapshot = clients[0].rename(tmp_path / "snapshots/abc")
    for k, file in enumerate(list(snapshot.iterdir())):
        file.rename(tmp_path / f"blobs/{k}")
        file.symlink_to(f"../../blobs/{k}")
    assert invoke("median", snapshot, *clients[1:]).exit_code == 0


def test_an_output_folder_loses_nothing(tmp_path, clients, monkeypatch):
    output = save_folder(tmp_path / "out", state(9))
    (output / "notes.md").write_text("mine")
    assert (
        "'notes.md', which would be lost" in invoke("median", *clients, "--output", output).stderr
    )
    (output / "notes.md").unlink()
    before, rename = sorted(tmp_path.rglob("*")), os.rename

    def failing(source, target):
        if source.suffix == ".part":
            raise OSError("No space left on device")
        rename(source, target)

    monkeypatch.setattr("os.rename", failing)
    assert "No space" in invoke("median", *clients, "--output", output).stderr
    assert sorted(tmp_path.rglob("*")) == before
    torch.testing.assert_close(load_folder(output), state(9))


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize(
    "output", ["start", "soft", f"start/{SHARD}", "hard.safetensors", "c1", "."]
)
def test_no_input_is_written_over(tmp_path, clients, output, as_index):
    origin = save_folder(tmp_path / "start", state(9))
    (tmp_path / "soft").symlink_to(origin)
    (tmp_path / "hard.safetensors").hardlink_to(origin / SHARD)
    given = origin / INDEX if as_index else origin
    result = invoke("median", *clients, "--origin", given, "--output", tmp_path / output)
    assert result.exit_code == 2 and "input" in result.stderr
    torch.testing.assert_close(load_folder(origin), state(9))


def test_metadata_is_that_of_most(tmp_path):
    for k in range(3):
        metadata = {"format": "pt" if k else "evil", "client": str(k)}
        safetensors.torch.save_file(state(k), tmp_path / f"{k}.safetensors", metadata)
    output = tmp_path / "out.safetensors"
    result = invoke("median", *sorted(tmp_path.iterdir()), "--output", output)
    assert safe_open(output, "pt").metadata() == {"format": "pt"}
    assert "omits the metadata 'client'" in result.stderr


@pytest.mark.parametrize("threads", [1, 3])
def test_memory_stays_below_one_array(tmp_path, threads):
    """Each thread holds about 7 MB, and the array has 25 MB."""

    def merge():
        assert invoke("median", *tmp_path.glob("c?"), "--output", tmp_path / "out").exit_code == 0

    size = 12 << 20
    for k in range(3):
        save_folder(tmp_path / f"c{k}", {"w": torch.full((size,), k, dtype=torch.bfloat16)}, 1)
    assert peak_memory(merge, threads) < threads * 8e6 < 2 * size
    assert (load_folder(tmp_path / "out")["w"] == 1).all()


def test_a_cache_whose_blobs_are_shared_is_read_by_the_repositorys_name(tmp_path, clients):
    repository, commit = tmp_path / "models--org--name", "a" * 40
    for name in ("blobs", "refs", "snapshots", "../blobs/ab"):
        (repository / name).mkdir(parents=True)
    (repository / "refs/main").write_text(commit)
    snapshot = clients[0].rename(repository / "snapshots" / commit)
    for k, file in enumerate(list(snapshot.iterdir())):
        file.rename(tmp_path / f"blobs/ab/{k}")
        (repository / f"blobs/{k}").symlink_to(f"../../blobs/ab/{k}")
        file.symlink_to(f"../../blobs/{k}")
    assert invoke("median", repository, *clients[1:]).exit_code == 0


def test_a_config_is_settled_by_field_and_a_loss_is_named(tmp_path, clients):
    for k, client in enumerate(clients):
        config = {"layers": 2, "width": 99 if k == 0 else 8.0 if k == 1 else 8, "seed": k}
        (client / "config.json").write_text(json.dumps(config))
        (client / "vocab.txt").write_text(str(k))
    notes = invoke("median", *clients, "--output", tmp_path / "out").stderr
    assert json.loads((tmp_path / "out/config.json").read_text()) == {"layers": 2, "width": 8}
    assert "omits 'seed'" in notes and "omits the files 'vocab.txt'" in notes
    notes = invoke("median", *clients, "--output", tmp_path / "out.safetensors").stderr
    assert "omits 'config.json'" in notes


def test_a_long_merge_shows_progress(tmp_path, clients, monkeypatch):
    monkeypatch.setattr("fl_geomedian.merge.checkpoints._PROGRESS_INTERVAL", 0)
    assert "Merging: 90%" in invoke("median", *clients, "--output", tmp_path / "out").stderr


def test_no_minority_names_the_file_of_weights(tmp_path):
    (odd := tmp_path / "odd").mkdir()
    safetensors.torch.save_file(state(0), odd / "zz.safetensors")
    others = [save_folder(tmp_path / f"c{k}", state(k), shards=k) for k in (1, 2)]
    invoke("median", odd, *others, "--output", tmp_path / "out")
    assert [file.name for file in tmp_path.glob("out/*.safetensors*")] == ["model.safetensors"]
