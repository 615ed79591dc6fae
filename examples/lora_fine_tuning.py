"""Fine-tune a pretrained encoder with peft across ten clients of ranks 4 to 16, two hostile.

The task is to tell a fortune cookie's subject. It needs the extra `experiments`, the packages peft
and transformers, and Debian's fortunes. The model is downloaded from Hugging Face.
Run: python examples/lora_fine_tuning.py [--rounds N] [--seed N] [--model NAME] [--data-dir DIR]
"""

import argparse
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import peft
import torch
import transformers
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from fl_geomedian import geometric_median
from fl_geomedian.experiments import LocalGrid
from fl_geomedian.experiments.tasks.fortunes import SUBJECTS
from fl_geomedian.flower import GeoMedian

RANKS, HOSTILE, STEPS, BATCH, TOKENS = [4, 16, 4, 4, 8, 8, 8, 12, 16, 16], 2, 4, 16, 32
TOP = max(RANKS)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=8)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--data-dir", type=Path, default="/usr/share/games/fortunes")
options = parser.parse_args()
logging.getLogger("flwr").setLevel(logging.ERROR)
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()

cookies = {
    text.strip(): label
    for label, subject in enumerate(SUBJECTS)
    for text in (options.data_dir / subject).read_text(errors="replace").split("\n%\n")
}
tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
tokens = tokenizer(
    [*cookies], max_length=TOKENS, truncation=True, padding=True, return_tensors="pt"
)
labels = torch.tensor([*cookies.values()])
torch.manual_seed(options.seed)
order = torch.randperm(len(labels))
test, shares = order[: len(order) // 5], order[len(order) // 5 :].chunk(len(RANKS))


def base_model():
    kind = transformers.AutoModelForSequenceClassification
    return kind.from_pretrained(options.model, num_labels=len(SUBJECTS))


def with_adapter(rank):
    # alpha grows with the rank, so all have the scale s = 2, and can swap factors as they are.
    settings = {"r": rank, "lora_alpha": 2 * rank, "target_modules": ["query", "value"]}
    return peft.get_peft_model(base_model(), peft.LoraConfig(task_type="SEQ_CLS", **settings))


def adapter_of(model):
    return {key: v.detach().clone() for key, v in peft.get_peft_model_state_dict(model).items()}


def first_directions(adapter, rank):
    """What a client of lower rank takes of the server's adapter."""
    part = {k: v[:rank] for k, v in adapter.items() if "lora_A" in k}
    return adapter | part | {k: v[:, :rank] for k, v in adapter.items() if "lora_B" in k}


models = {rank: with_adapter(rank) for rank in sorted({*RANKS})}
first, sent = adapter_of(models[TOP]), {}


def logits(model, rows):
    return model(**{name: values[rows] for name, values in tokens.items()}).logits


@torch.no_grad()
def predictions(model):
    return torch.cat([logits(model.eval(), rows).argmax(dim=1) for rows in test.split(128)])


def client_app(hostile, padded):
    app = ClientApp()

    @app.train()
    def train(message, context):
        k, given = context.node_id - 1, message.content["arrays"].to_torch_state_dict()
        model, start = models[RANKS[k]].train(), first_directions(given, RANKS[k])
        peft.set_peft_model_state_dict(model, dict(start))
        optimiser = torch.optim.Adam([v for v in model.parameters() if v.requires_grad], 5e-3)
        for _ in range(STEPS):
            rows = shares[k][torch.randperm(len(shares[k]))[:BATCH]]
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(logits(model, rows), labels[rows]).backward()
            optimiser.step()
        sent[k] = adapter = adapter_of(model)
        if k < hostile:  # it steps backward, five times as far
            sent[k] = adapter = {
                key: start[key] - 5 * (v - start[key]) for key, v in adapter.items()
            }
        if padded:  # a median of factors needs one rank, so the server's other directions fill up
            for key, values in first_directions(given, RANKS[k]).items():
                values.copy_(adapter[key])
            adapter = given
        metrics = MetricRecord({"num-examples": len(shares[k])})
        content = RecordDict({"arrays": ArrayRecord(adapter), "metrics": metrics})
        return Message(content, reply_to=message)

    return app


class MeanOfProducts(FedAvg):
    """FlexLoRA (Bai et al. 2024): the SVD of the mean product."""

    def aggregate_train(self, server_round, replies):
        adapters = [reply.content["arrays"].to_torch_state_dict() for reply in replies]
        mean = {
            k: sum(one[k] for one in adapters) / len(adapters) for k in first if "lora" not in k
        }
        for a in [key for key in first if "lora_A" in key]:
            b = a.replace("lora_A", "lora_B")
            product = sum(one[b] @ one[a] for one in adapters) / len(adapters)
            left, sizes, right = torch.linalg.svd(product.nan_to_num())
            length = first[a].norm() / TOP**0.5
            mean[a], mean[b] = right[:TOP] * length, left[:, :TOP] * sizes[:TOP] / length
        return ArrayRecord(mean), None


def run(name, strategy, hostile, padded=False):
    torch.manual_seed(options.seed)
    grid = LocalGrid(client_app(hostile, padded), len(RANKS))
    result = strategy.start(grid, ArrayRecord(first), options.rounds)
    peft.set_peft_model_state_dict(models[TOP], result.arrays.to_torch_state_dict())
    accuracy = (predictions(models[TOP]) == labels[test]).float().mean()
    print(f"{name:20} {hostile} hostile: accuracy {accuracy:.1%}", flush=True)


filtered = {"defence": "filter", "fraction_evaluate": 0.0}
run("median of products", GeoMedian(lora=True, lora_scale=2, **filtered), 0)
run("mean of products", MeanOfProducts(fraction_evaluate=0.0), HOSTILE)
run("median of factors", GeoMedian(**filtered), HOSTILE, padded=True)
run("median of products", GeoMedian(lora=True, lora_scale=2, **filtered), HOSTILE)

# The last round's adapters once more, as folders that the command merges.
with tempfile.TemporaryDirectory() as root:
    for k, adapter in sent.items():
        peft.set_peft_model_state_dict(models[RANKS[k]], dict(adapter))
        models[RANKS[k]].save_pretrained(Path(root, f"client-{k}"))
    command = [Path(sys.executable).with_name("fl-geomedian"), "median", *Path(root).iterdir()]
    command += ["--lora", "--lora-rank", str(TOP), "--output", Path(root, "merged")]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    loaded = predictions(peft.PeftModel.from_pretrained(base_model(), Path(root, "merged")))
in_memory = geometric_median(sent.values(), lora=True, lora_scale=2, lora_rank=TOP).median
peft.set_peft_model_state_dict(models[TOP], in_memory)
same, right = (
    (loaded == other).float().mean() for other in (predictions(models[TOP]), labels[test])
)
print(f"The merged folder has accuracy {right:.1%}, with {same:.1%} of the same predictions")
