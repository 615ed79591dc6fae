"""`peer train` with what real trainers need and do: wrappers, code, other keys, and failures."""

import contextlib
import signal
import subprocess
import sys

import networkx as nx
import numpy as np
import psutil
import pytest
import torch

from fl_geomedian.files.checkpoints import open_checkpoint
from fl_geomedian.files.stored import Stored
from fl_geomedian.network.trained_keys import match_keys
from fl_geomedian.network.trainer import TrainerCommand, TrainerFailed
from tests.support.checkpoints import save_folder
from tests.support.command import invoke
from tests.support.peers import network
from tests.support.processes import BIN, started, wait_until


def train_alone(folder, first, program, *options):
    (config,) = network(folder, nx.empty_graph(1))
    output = folder / f"out{first.suffix if first.is_file() else ''}"
    files = "--input", first, "--output", output, "--rounds", 2
    trainer = sys.executable, "-c", f"import sys\ngiven, trained = sys.argv[1:]\n{program}"
    done = invoke("peer", "train", config, *files, *options, "--", *trainer, "{model}", "{trained}")
    return done, output


def shell_site(config, folder, name, script, *options):
    np.save(folder / "first.npy", np.zeros(3))
    np.save(folder / "ones.npy", np.ones(3))
    files = "--input", "first.npy", "--output", f"{name}.npy", "--rounds", 1
    command = [BIN / "fl-geomedian", "peer", "train", config, *files, *options]
    trainer = "sh", "-c", script, "{model}", "{trained}"
    return started([*command, "--", *trainer], cwd=folder, stderr=subprocess.PIPE, text=True)


def three_sites(folder, scripts, *options):
    configs = network(folder, nx.complete_graph(3))
    with contextlib.ExitStack() as stack:
        sites = [
            stack.enter_context(shell_site(config, folder, k, scripts[k], *options))
            for k, config in enumerate(configs)
        ]
        logs = [site.communicate(timeout=200)[1] for site in sites]
    return [site.returncode for site in sites], logs


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.long
@pytest.mark.parametrize("method", ["pds", "relay"])
def test_a_trainer_that_fails_at_once_does_not_start_the_clock(tmp_path, method):
    slow = "sleep 32; cp ones.npy $1"
    options = "--method", method, "--deadline", 30, "--timeout", 10
    statuses, logs = three_sites(tmp_path, ["exit 1", slow, slow], *options)
    assert statuses == [0, 0, 0], logs
    for k in range(3):
        assert np.load(tmp_path / f"{k}.npy") == pytest.approx(1)


@pytest.mark.slow
def test_sites_whose_trainers_all_fail_stop_with_that_failure(tmp_path):
    statuses, logs = three_sites(tmp_path, ["exit 7"] * 3, "--method", "relay")
    assert statuses == [1, 1, 1], logs
    for log in logs:
        assert "the trainer ended with status 7" in log.splitlines()[-1] and "finite" not in log


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGKILL])
def test_a_killed_site_leaves_no_trainer(tmp_path, number):
    (config,) = network(tmp_path, nx.empty_graph(1))
    script = "(sleep 100 & echo $! > orphan); echo $$ $(cat orphan) > new; mv new pids; sleep 100"
    with shell_site(config, tmp_path, "out", script) as site:
        wait_until((tmp_path / "pids").exists)
        pids = [int(pid) for pid in (tmp_path / "pids").read_text().split()]
        assert len(pids) == 2 and all(map(is_running, pids))
        site.send_signal(number)
        wait_until(lambda: not any(map(is_running, pids)))


def test_a_trainer_that_succeeds_leaves_no_helper_behind(tmp_path):
    script = "sleep 100 & echo $! > $1"
    trainer = TrainerCommand(["sh", "-c", script, "{model}", "{trained}"], None, to_stderr=False)
    trainer.run({"model": "", "trained": tmp_path / "pid"}, lambda: "", tmp_path)
    assert not is_running(int((tmp_path / "pid").read_text()))


@pytest.mark.slow
def test_the_trainer_gets_the_wrapper_around_the_state_dict(tmp_path):
    net = torch.nn.Linear(2, 1)
    optimiser = torch.optim.Adam(net.parameters())
    net(torch.ones(2)).backward()
    optimiser.step()
    wrapper = {"model": net.state_dict(), "optimiser": optimiser.state_dict(), "epoch": 3}
    torch.save(wrapper, tmp_path / "first.pt")
    program = """import torch
state = torch.load(given)
assert state["epoch"] == 3 and state["optimiser"]["state"][0]["exp_avg"].any()
state["model"]["bias"] += 1
torch.save(state, trained)"""
    done, output = train_alone(tmp_path, tmp_path / "first.pt", program, "--key", "model")
    assert done.exit_code == 0, done.output
    assert open_checkpoint(output).load()["bias"] == pytest.approx(net.bias.item() + 2)


def test_the_trainer_gets_the_sites_code_but_no_stale_weights(tmp_path):
    first = tmp_path / "first"
    save_folder(first, {"w": torch.zeros(3)})
    (first / "layers").mkdir()
    for name in ("modeling_own.py", "layers/block.py", "pytorch_model.bin", "tf_model.h5"):
        (first / name).write_text("")
    program = """import os, shutil
assert not {"pytorch_model.bin", "tf_model.h5"} & set(os.listdir(given))
open(given + "/modeling_own.py"), open(given + "/layers/block.py")
shutil.copytree(given, trained)
open(trained + "/modeling_own.py", "w").write("changed")"""
    done, output = train_alone(tmp_path, first, program)
    assert done.exit_code == 0, done.output
    assert (output / "modeling_own.py").read_text() == ""


def arrays(**seeds):
    values = {key: np.random.default_rng(seed).normal(size=4) for key, seed in seeds.items()}
    return {key.replace("__", "."): Stored.of(value, key) for key, value in values.items()}


def test_renamed_dropped_and_tied_keys_are_matched():
    first = arrays(bert__emb=0, bert__norm__gamma=1, bert__norm__beta=2, decoder=0, pooler=3)
    trained = arrays(emb=4, norm__weight=5, norm__bias=6, copy=4)
    assert match_keys(first, trained) == {
        "bert.emb": "emb",
        "bert.norm.gamma": "norm.weight",
        "bert.norm.beta": "norm.bias",
        "decoder": "emb",
    }


@pytest.mark.parametrize(
    ("trained", "message"),
    [(arrays(a=3, b=4, c=5, head=6), "adds a head"), (arrays(a=3), "lacks most")],
)
def test_training_is_never_thrown_away_in_silence(trained, message):
    with pytest.raises(TrainerFailed, match=message):
        match_keys(arrays(a=0, b=1, c=2), trained)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "loader", "key"),
    [
        ("sentence-transformers/all-MiniLM-L6-v2", "AutoModel", "embeddings.LayerNorm.bias"),
        ("distilbert/distilgpt2", "AutoModelForCausalLM", "transformer.ln_f.bias"),
        ("distilbert/distilbert-base-uncased", "AutoModel", "distilbert.embeddings.LayerNorm.bias"),
    ],
)
def test_transformers_trains_a_published_folder(tmp_path, name, loader, key):
    pytest.importorskip("transformers")
    hub = pytest.importorskip("huggingface_hub")
    try:
        first = tmp_path / hub.snapshot_download(name, allow_patterns=["*.json", "*.safetensors"])
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")
    program = f"""import transformers
model = transformers.{loader}.from_pretrained(given)
for parameter in model.parameters():
    parameter.data += 1
model.save_pretrained(trained)"""
    done, output = train_alone(tmp_path, first, program)
    assert done.exit_code == 0 and "no vote" not in done.output, done.output
    before, after = (open_checkpoint(path).arrays for path in (first, output))
    assert before.keys() == after.keys()
    assert after[key].array() == pytest.approx(before[key].array() + 2, abs=1e-4)
