"""Five sites train a PyTorch model on digits by `peer train` alone. Two of them open no port.

One sends hostile models, and one is killed and started again. With --namespaces, each is a host
of its own, 50 ms from the others, and the two stand behind a firewall. That needs root.

Run: python examples/five_sites/run.py [--namespaces] [--no-faults] [--rounds N]
"""

import argparse
import hashlib
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from hosts import address_of, hosts
from trainer import make_model

from fl_geomedian.experiments.tasks.data import digits

SITES, HOSTILE, KILLED, CLOSED = range(5), 0, 4, (3, 4)
PEER = [Path(sys.executable).with_name("fl-geomedian"), "peer"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--namespaces", action="store_true")
parser.add_argument("--no-faults", action="store_true")
parser.add_argument("--rounds", default="10")
parser.add_argument("--method", default="pds")
parser.add_argument("--base-port", default="9300")
options, task = parser.parse_args(), digits()

with ExitStack() as stack:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    torch.manual_seed(0)
    torch.save(make_model().state_dict(), folder / "first.pt")
    init = ["init", "net", "--peers", "5", "--topology", "complete", "--tolerate", "1"]
    init += ["--first-model", "first.pt", "--fallback", "relay", "--base-port", options.base_port]
    for site in SITES:
        own = slice(site, None, len(SITES))
        np.savez(
            folder / f"{site}.npz", inputs=task.train_inputs[own], labels=task.train_labels[own]
        )
        if site in CLOSED:
            init += ["--no-inbound", f"peer-{site}"]
        elif options.namespaces:
            init += ["--address", f"peer-{site}={address_of(site)}:9300"]
    subprocess.run([*PEER, *init], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    on = stack.enter_context(hosts(5, CLOSED, 0.05)) if options.namespaces else [[]] * 5

    def start(site):
        words = ["train", f"net/peer-{site}", "--input", "first.pt", "--output", f"{site}.pt"]
        words += ["--rounds", options.rounds, "--method", options.method, "--deadline", "240"]
        words += ["--", sys.executable, Path(__file__).resolve().with_name("trainer.py")]
        words += [f"{site}.npz", "{model}", "{trained}", "{round}"]
        words += ["hostile"] if site == HOSTILE and not options.no_faults else []
        process = subprocess.Popen([*on[site], *PEER, *words], cwd=folder, stdout=subprocess.PIPE)
        stack.callback(process.wait)
        stack.callback(process.terminate)
        return process

    running = [start(site) for site in SITES]
    if not options.no_faults:
        running[KILLED].stdout.readline()  # its first round
        running[KILLED].kill()
        running[KILLED].wait()
        running[KILLED] = start(KILLED)
    for site, process in enumerate(running):
        process.communicate()
        if process.returncode:
            sys.exit(f"peer-{site} ended with status {process.returncode}")
    for site in SITES:
        (model := make_model().eval()).load_state_dict(state := torch.load(folder / f"{site}.pt"))
        right = model(torch.tensor(task.test_inputs)).argmax(dim=1).numpy() == task.test_labels
        bits = hashlib.sha256(b"".join(value.numpy().tobytes() for value in state.values()))
        print(f"peer-{site} accuracy {right.mean():.1%}, model {bits.hexdigest()[:12]}")
