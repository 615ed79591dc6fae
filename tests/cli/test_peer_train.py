"""`peer train`, with trainers that work, fail, hang or write the wrong thing."""

import contextlib
import json
import re
import signal
import subprocess
import sys

import networkx as nx
import numpy as np
import psutil
import pytest
import torch

from fl_geomedian.files.checkpoints import open_checkpoint, save_checkpoint
from tests.support.checkpoints import save_folder
from tests.support.command import invoke
from tests.support.peers import network
from tests.support.processes import BIN, ROOT, free_ports, started, wait_until

ADD_ONE = """import os, sys, time, numpy as np
given, trained, number, fault = sys.argv[1:]
values = np.load(given) + 1
if number == "2" and fault:
    open("pid", "w").write(str(os.getpid()))
    exec(fault)
np.save(trained, values)
"""


def words(config, folder, name, rounds, fault="", *options):
    (folder / "a trainer.py").write_text(ADD_ONE)
    np.save(folder / "first.npy", np.zeros(3))
    files = "--input", folder / "first.npy", "--output", folder / f"{name}; x.npy"
    trainer = sys.executable, folder / "a trainer.py", "{model}", "{trained}", "{round}", fault
    return "peer", "train", config, *files, "--rounds", rounds, "--json", *options, "--", *trainer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("sys.exit(3)", "ended with status 3"),
        ("sys.exit(0)", "wrote nothing"),
        ("values = values[:2]", "shape (2,)"),
        ("values[0] = np.inf", "NaN or infinity"),
        ("open(trained, 'w').write('?'); sys.exit()", "cannot be read"),
        ("time.sleep(600)", "could wait no longer"),
    ],
)
def test_a_trainers_fault_costs_its_site_one_vote(tmp_path, fault, message):
    configs = network(tmp_path, nx.path_graph(3), tolerate=0, no_inbound=["peer-0", "peer-2"])
    options = "--method", "relay", "--deadline", 12 if "sleep" in fault else 120
    with contextlib.ExitStack() as stack:
        sites = []
        for k, config in enumerate(configs):
            command = [
                BIN / "fl-geomedian",
                *words(config, tmp_path, k, 3, fault * (k == 2), *options),
            ]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            sites.append(stack.enter_context(started(command, cwd=tmp_path, **pipes)))
        said = [site.communicate(timeout=120) for site in sites]
    assert [site.returncode for site in sites] == [0] * 3, said
    assert json.loads(said[0][0].splitlines()[1])["missing"] == ["peer-2"]
    assert message in said[2][1] and "no vote in 1 of" in said[2][1]
    assert [np.load(tmp_path / f"{k}; x.npy").tolist() for k in range(3)] == [[3] * 3] * 3
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_the_trainer_and_the_same_command_resumes(tmp_path, number):
    (config,), pid = network(tmp_path, nx.empty_graph(1)), tmp_path / "pid"
    command = [BIN / "fl-geomedian", *words(config, tmp_path, "out", 3, "time.sleep(600)")]
    with started(
        command, cwd=tmp_path, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL)
    ) as site:
        wait_until(lambda: pid.exists() and pid.read_text())
        site.send_signal(number)
        assert site.wait(30)
    assert not psutil.pid_exists(int(pid.read_text()))
    assert np.load(tmp_path / "out; x.npy") == pytest.approx(1)
    done = invoke(*words(config, tmp_path, "out", 3))
    assert [json.loads(line)["round"] for line in done.stdout.splitlines()] == [2, 3]
    assert np.load(tmp_path / "out; x.npy") == pytest.approx(3)
    assert "Nothing is left" in invoke(*words(config, tmp_path, "out", 3)).stderr
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["first.npz", "first.safetensors", "first.pt", "first"])
def test_the_trainer_gets_the_inputs_format_with_its_masks(tmp_path, name):
    mask, first = torch.full((2, 2), -torch.inf).triu(1), tmp_path / name
    state = {"w": torch.tensor([1.5, 2]).bfloat16(), "mask": mask, "n": torch.tensor(7)}
    (save_checkpoint if first.suffix else save_folder)(first, state)
    options = "--peers", 1, "--first-model", first, "--base-port", free_ports(1)[0]
    assert invoke("peer", "init", tmp_path / "net", *options).exit_code == 0
    files = "--input", first, "--output", (out := tmp_path / name.replace("first", "out"))
    trainer = "cp", "-r", "{model}", "{trained}"
    done = invoke("peer", "train", tmp_path / "net/peer-0", *files, "--rounds", 2, "--", *trainer)
    assert done.exit_code == 0 and "Round 2 of 2" in done.stdout, done.output
    np.testing.assert_equal(open_checkpoint(out).load(), open_checkpoint(first).load())


@pytest.mark.parametrize(
    ("trainer", "message"),
    [(["cp", "{model}"], "must contain"), (["cp {model} {trained}"], "separate words")],
)
def test_a_command_that_cannot_work_is_refused_at_once(tmp_path, trainer, message):
    done = invoke(*words(tmp_path / "none", tmp_path, "out", 1)[:-6], *trainer)
    assert done.exit_code == 2 and message in done.stderr


@pytest.mark.slow
@pytest.mark.long
def test_five_sites_train_through_a_liar_and_a_kill():
    options = "--rounds", "3", "--base-port", str(free_ports(5)[0])
    command = [sys.executable, ROOT / "examples/five_sites/run.py", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert re.search(r"accuracy 9\d\.\d%, (model \w+)\n(.* \1\n){4}", done.stdout), done.stderr
