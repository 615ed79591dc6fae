"""One site's trainer for `peer train`. It pulls each text toward the name of its subject.

Run: python trainer.py DATA MODEL TRAINED ROUND

DATA is a JSON file with the site's `texts`, and any faults for this example to stage.
"""

import json
import sys
from pathlib import Path

import torch
import transformers

PARTS = 5  # Each round trains on the next fifth of the site's texts.
transformers.logging.disable_progress_bar()


def load(folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    return transformers.AutoModel.from_pretrained(folder), tokenizer


def scores(model, tokenizer, texts, subjects):
    def embed(batch):
        tokens = tokenizer(list(batch), padding=True, return_tensors="pt")
        states = model(**tokens).last_hidden_state * tokens["attention_mask"][..., None]
        return torch.nn.functional.normalize(states.sum(dim=1))

    return 20 * embed(texts) @ embed(subjects).T


def train(model, tokenizer, data, number):
    examples = data["texts"][number % PARTS :: PARTS]
    optimiser = torch.optim.Adam(model.parameters(), lr=1e-4, fused=True)
    for start in range(0, len(examples), 16):
        texts, labels = zip(*examples[start : start + 16], strict=True)
        logits = scores(model, tokenizer, texts, data["subjects"])
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(logits, torch.tensor(labels)).backward()
        optimiser.step()


if __name__ == "__main__":
    path, given, trained, number = sys.argv[1:]
    data, number = json.loads(Path(path).read_text()), int(number)
    if number == data.get("fails_in"):
        sys.exit("The trainer has run out of memory.")
    torch.set_num_threads(1)
    model, tokenizer = load(given)
    before = [parameter.detach().clone() for parameter in model.parameters()]
    train(model, tokenizer, data, number)
    if number >= data.get("poisons_from", number + 1):
        for parameter, old in zip(model.parameters(), before, strict=True):
            parameter.data = old - 10 * (parameter.data - old)
    model.save_pretrained(trained)
