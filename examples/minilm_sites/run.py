"""Five sites of unequal size fine-tune all-MiniLM-L6-v2, as it downloads, by `peer train` alone.

They sort short fortune cookies by subject. The site eve poisons its updates from round 3, and the
trainer of cy fails in round 2. This needs transformers, and Debian's package fortunes.

Run: python examples/minilm_sites/run.py OUT [--method relay]
"""

import argparse
import copy
import hashlib
import json
import subprocess
import sys
from contextlib import ExitStack
from itertools import combinations
from pathlib import Path

import numpy as np
import torch
import trainer
from huggingface_hub import snapshot_download

from fl_geomedian.experiments.tasks.fortunes import SUBJECTS, read_texts, split_for_testing

FRACTIONS = {"ann": 0.4, "bo": 0.22, "cy": 0.14, "di": 0.08, "eve": 0.16}
FAULTS = {"eve": {"poisons_from": 3}, "cy": {"fails_in": 2}}
PEER = [Path(sys.executable).with_name("fl-geomedian"), "peer"]


def split_data(folder):
    """Return each site's data, and the test texts."""
    texts = [pair for pair in read_texts(folder) if len(pair[0]) <= 100]
    train, test = split_for_testing(len(texts))
    ends = (np.cumsum(list(FRACTIONS.values()))[:-1] * len(train)).astype(int)
    sites = {
        name: {"texts": [texts[row] for row in rows], "subjects": SUBJECTS} | FAULTS.get(name, {})
        for name, rows in zip(FRACTIONS, np.split(train, ends), strict=True)
    }
    return sites, [texts[row] for row in test]


def train_as_peers(first, sites, options):
    out = options.out
    (out / "edges.txt").write_text("".join(f"{a} {b}\n" for a, b in combinations(sites, 2)))
    init = ["init", "net", "--topology", "edges.txt", "--tolerate", "1", "--first-model", first]
    init += [f"--size={name}={len(data['texts'])}" for name, data in sites.items()]
    subprocess.run([*PEER, *init, "--base-port", options.base_port], cwd=out, check=True)
    with ExitStack() as stack:
        running = {}
        for name, data in sites.items():
            (out / f"{name}.json").write_text(json.dumps(data))
            words = ["train", f"net/{name}", "--input", first, "--output", name]
            words += ["--rounds", str(options.rounds), "--deadline", "1200"]
            words += ["--defence", "filter", "--method", options.method]
            words += ["--", sys.executable, Path(trainer.__file__).resolve(), f"{name}.json"]
            words += ["{model}", "{trained}", "{round}"]
            log = stack.enter_context((out / f"{name}.log").open("w"))
            process = subprocess.Popen([*PEER, *words], cwd=out, stdout=log, stderr=log)
            running[name] = stack.enter_context(process)
            stack.callback(process.terminate)
        for name, process in running.items():
            if process.wait():
                sys.exit(f"{name} ended with status {process.returncode}: see {out / name}.log")


def train_by_fedavg(model, tokenizer, sites, rounds):
    total = sum(len(data["texts"]) for data in sites)
    for number in range(1, rounds + 1):
        mean = {key: torch.zeros_like(value) for key, value in model.state_dict().items()}
        for data in sites:
            local = copy.deepcopy(model)
            trainer.train(local, tokenizer, data, number)
            for key, value in local.state_dict().items():
                mean[key] += len(data["texts"]) / total * value
        model.load_state_dict(mean)


@torch.no_grad()
def accuracy(model, tokenizer, test):
    texts, labels = zip(*test, strict=True)
    predicted = trainer.scores(model, tokenizer, texts, SUBJECTS).argmax(dim=1)
    return f"{np.mean(predicted.numpy() == labels):.1%} of {len(test)} texts"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="A new folder for the sites, logs and report.")
    parser.add_argument("--method", default="pds")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--base-port", default="9300")
    parser.add_argument("--fortunes", default="/usr/share/games/fortunes")
    options = parser.parse_args()
    sites, test = split_data(options.fortunes)
    options.out.mkdir(parents=True)
    first = snapshot_download("sentence-transformers/all-MiniLM-L6-v2")

    train_as_peers(first, sites, options)
    for name, data in sites.items():
        digest = hashlib.sha256((options.out / name / "model.safetensors").read_bytes())
        print(f"{name}: {len(data['texts'])} texts, model {digest.hexdigest()[:12]}")
    for words in (["status"], ["verify"], ["report", "--out", "report"]):
        subprocess.run([*PEER, *words, "net/ann"], cwd=options.out, check=True)

    print("The peers:", accuracy(*trainer.load(options.out / "ann"), test))
    model, tokenizer = trainer.load(first)
    print("Before training:", accuracy(model, tokenizer, test))
    honest = [data for data in sites.values() if "poisons_from" not in data]
    train_by_fedavg(model, tokenizer, honest, options.rounds)
    print("FedAvg of the honest sites, with no fault:", accuracy(model, tokenizer, test))


if __name__ == "__main__":
    main()
