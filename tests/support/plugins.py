"""A user's own task, model and strategies, for "module:name"."""

import os

import numpy as np
import torch
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.experiments import Task


def blobs():
    labels = np.arange(400) % 2
    inputs = np.random.default_rng(0).normal(3 * labels[:, None] - 1.5, 1, (400, 4))
    return Task(torch.tensor(inputs[:300]), labels[:300], inputs[300:], labels[300:])


def line(shape, classes):
    return torch.nn.Linear(*shape, classes)


class Idle(FedAvg):
    def aggregate_train(self, server_round, replies):
        return None, None


class Rude(FedAvg):
    def aggregate_train(self, server_round, replies):
        raise KeyError("=cmd|<script>alert(1)</script> $x^$")


class Fatal(FedAvg):
    def aggregate_train(self, server_round, replies):
        os._exit(3)
