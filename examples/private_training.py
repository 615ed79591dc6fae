"""DP-SGD on the clients with Opacus, and the filter on the server, while some clients are hostile.

It needs the extra `experiments`, the package opacus, and Fashion-MNIST as in docs/experiments.md.
Run: python examples/private_training.py [--rounds N] [--dataset NAME]
"""

import argparse
import logging
import warnings

import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from opacus import GradSampleModule
from opacus.accountants import RDPAccountant
from opacus.accountants.utils import get_noise_multiplier
from opacus.optimizers import DPOptimizer
from torch import nn

from fl_geomedian.experiments import AttackGrid, LocalGrid
from fl_geomedian.experiments.tasks.data import load_task
from fl_geomedian.flower import GeoMedian

CLIENTS, HOSTILE, STEPS, BATCH = 10, 2, 5, 128
EPSILON, DELTA, CLIP = 4.0, 1e-5, 1.0

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=30)
parser.add_argument("--dataset", default="fashion-mnist")
options = parser.parse_args()
task = load_task(options.dataset)
inputs, labels = torch.tensor(task.train_inputs).flatten(1), torch.tensor(task.train_labels)
held = len(labels) // CLIENTS  # examples at each client. This number is taken to be public
rate = min(BATCH / held, 1.0)
noise = get_noise_multiplier(
    target_epsilon=EPSILON,
    target_delta=DELTA,
    sample_rate=rate,
    steps=options.rounds * STEPS,
    accountant="rdp",
)


def client_app(accountants):
    app = ClientApp()

    @app.train()
    def train(message, context):
        model, k = nn.Linear(inputs.shape[1], task.classes), context.node_id - 1
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
        private = GradSampleModule(model)
        optimiser = DPOptimizer(
            torch.optim.SGD(private.parameters(), lr=1.0),
            noise_multiplier=noise,
            max_grad_norm=CLIP,
            expected_batch_size=round(rate * held),
        )
        # The client counts its own steps. The server is not trusted to keep the budget.
        optimiser.attach_step_hook(accountants[k].get_optimizer_hook_fn(rate))
        for _ in range(STEPS):
            rows = k * held + torch.nonzero(torch.rand(held) < rate)[:, 0]  # Poisson sampling
            optimiser.zero_grad()
            nn.functional.cross_entropy(private(inputs[rows]), labels[rows]).backward()
            optimiser.step()
        metrics = MetricRecord({"num-examples": held})  # and no loss, which no noise would cover
        content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
        return Message(content, reply_to=message)

    return app


def run(strategy, hostile):
    torch.manual_seed(0)  # for an example only: real noise must come from a secret source
    accountants = [RDPAccountant() for _ in range(CLIENTS)]
    grid = AttackGrid(LocalGrid(client_app(accountants), CLIENTS), "sign-flip", byzantine=hostile)
    model = nn.Linear(inputs.shape[1], task.classes)
    result = strategy.start(grid, ArrayRecord(model.state_dict()), options.rounds)
    model.load_state_dict(result.arrays.to_torch_state_dict())
    guesses = model(torch.tensor(task.test_inputs).flatten(1)).argmax(dim=1).numpy()
    return (guesses == task.test_labels).mean(), max(a.get_epsilon(DELTA) for a in accountants)


logging.getLogger("flwr").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", "Full backward hook")  # the inputs need no gradient
warnings.filterwarnings("ignore", "Optimal order is the largest")  # while the noise is sought
for name, strategy, hostile in [
    ("FedAvg, no attack", FedAvg(fraction_evaluate=0.0), 0),
    (f"FedAvg, {HOSTILE} of {CLIENTS} hostile", FedAvg(fraction_evaluate=0.0), HOSTILE),
    (
        "the filter, the same attack",
        GeoMedian(fraction_evaluate=0.0, defence="filter"),
        HOSTILE,
    ),
]:
    accuracy, epsilon = run(strategy, hostile)
    print(f"{name:28} accuracy {accuracy:.1%}, ε = {epsilon:.2f} at δ = {DELTA:g}", flush=True)
