"""Fine-tuning of a pretrained text encoder: its last feed-forward block, and a new head.

The head reads the first token. The rest of the encoder is frozen, and the block acts on each token
separately, so the block's input for that token is computed once and serves as the example.
"""

import copy
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import nn

from fl_geomedian.checks.types import Array
from fl_geomedian.experiments.tasks.fortunes import read_texts, split_for_testing

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_MOST_CHARACTERS = 100
_TEXTS_AT_ONCE = 64


@lru_cache(maxsize=1)
def _pretrained() -> tuple[Any, Any]:
    """Return the tokenizer and the encoder, from Hugging Face's hub or its local cache."""
    try:
        import transformers
    except ImportError as error:
        raise ValueError(f"{ENCODER} needs transformers: pip install transformers") from error
    library: Any = transformers
    tokenizer = library.AutoTokenizer.from_pretrained(ENCODER)
    with torch.random.fork_rng([]):  # A run must not depend on whether this call was cached.
        return tokenizer, library.AutoModel.from_pretrained(ENCODER).eval()


def encode_fortunes(folder: str) -> list[Array]:
    """Return the short fortunes as inputs to the last block, in the order of `Task`'s fields."""
    tokenizer, encoder = _pretrained()
    short = [(text, label) for text, label in read_texts(folder) if len(text) <= _MOST_CHARACTERS]
    short.sort(key=lambda pair: len(pair[0]))  # Texts of similar length need little padding.
    first_tokens: list[Array] = []
    hook = encoder.encoder.layer[-1].intermediate.register_forward_pre_hook(
        lambda _module, inputs: first_tokens.append(inputs[0][:, 0].numpy().copy())
    )
    with hook, torch.no_grad():
        for start in range(0, len(short), _TEXTS_AT_ONCE):
            texts = [text for text, _ in short[start : start + _TEXTS_AT_ONCE]]
            encoder(**tokenizer(texts, padding=True, return_tensors="pt"))
    inputs, labels = np.concatenate(first_tokens), np.array([label for _, label in short])
    train, test = split_for_testing(len(labels))
    return [inputs[train], labels[train], inputs[test], labels[test]]


class LastBlock(nn.Module):
    """The encoder's last feed-forward block with its pretrained weights, and a linear head."""

    def __init__(self, shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        encoder = _pretrained()[1]
        if shape != (encoder.config.hidden_size,):
            raise ValueError("the model minilm needs the data set fortunes-minilm")
        self.intermediate = copy.deepcopy(encoder.encoder.layer[-1].intermediate)
        self.output = copy.deepcopy(encoder.encoder.layer[-1].output)
        self.head = nn.Linear(shape[0], classes)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        scores: torch.Tensor = self.head(self.output(self.intermediate(inputs), inputs))
        return scores
