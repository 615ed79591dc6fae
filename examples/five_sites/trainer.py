"""One site's trainer for `peer train`. It knows nothing of the other sites.

Run: python trainer.py DATA MODEL TRAINED ROUND [hostile]
"""

import sys

import numpy as np
import torch
from torch import nn


def make_model():
    return nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Flatten(), nn.Linear(288, 10)
    )


if __name__ == "__main__":
    data, given, trained, number, *hostile = sys.argv[1:]
    torch.set_num_threads(1)
    torch.manual_seed(int(number))
    inputs, labels = (torch.tensor(np.load(data)[name]) for name in ("inputs", "labels"))
    model, start = make_model(), torch.load(given)
    model.load_state_dict(start)
    for batch in torch.randint(len(labels), (60, 32)):
        model.zero_grad()
        nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
        for parameter in model.parameters():
            parameter.data -= 0.1 * parameter.grad
    state = model.state_dict()
    if hostile:
        state = {key: start[key] - 100 * (state[key] - start[key]) for key in state}
    torch.save(state, trained)
