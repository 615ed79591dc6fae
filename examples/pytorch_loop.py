"""Train on digits in a plain PyTorch loop, with eight sites of which one attacks from round 6."""

import copy

import torch
from sklearn.datasets import load_digits
from torch import nn

from fl_geomedian import Aggregator

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
test, *shards = torch.randperm(len(labels)).chunk(9)
sites = {f"site-{number}": shard for number, shard in enumerate(shards)}
model = nn.Sequential(nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10))


def train(shard, malicious):
    """Train a copy of the global model for one epoch. An attacker teaches it wrong labels."""
    local = copy.deepcopy(model).train()
    optimiser = torch.optim.SGD(local.parameters(), lr=0.1)
    for batch in shard.chunk(8):
        targets = 9 - labels[batch] if malicious else labels[batch]
        optimiser.zero_grad()
        nn.functional.cross_entropy(local(images[batch]), targets).backward()
        optimiser.step()
    return local.state_dict()


aggregator = Aggregator(defence="filter")
for number in range(1, 16):
    attacker = "site-7" if number >= 6 else None
    updates = {site: train(shard, site == attacker) for site, shard in sites.items()}
    result = aggregator.aggregate(model.state_dict(), updates)
    model.load_state_dict(result.model)
    accuracy = (model.eval()(images[test]).argmax(1) == labels[test]).float().mean()
    print(f"Round {number}: accuracy {accuracy:.1%}, suspects {list(result.report.suspects)}")

print("The report is in", aggregator.write_report("out/pytorch_loop"))
