"""One weight for each of 1,000 training samples, of which a third have corrupted targets.

The leader weights the samples to minimize the validation error; the follower fits a ridge
regression to the weighted samples. Corrupted samples end up with low weights.
"""

import torch

import bichea_torch as bt

SAMPLES, VALIDATION, FEATURES = 1000, 300, 40

random = torch.Generator().manual_seed(0)
draw = {"generator": random, "dtype": torch.float64}
features = torch.randn(SAMPLES + VALIDATION, FEATURES, **draw)
truth = torch.randn(FEATURES, **draw)
target = features @ truth + 0.3 * torch.randn(SAMPLES + VALIDATION, **draw)
corrupted = torch.arange(SAMPLES) % 3 == 0
target[:SAMPLES][corrupted] *= -1


def squared_errors(model, rows):
    return (model @ features[rows].to(model).T - target[rows].to(model)).square()


def validation_loss(weights, model):
    # The small second term keeps a sample unless dropping it pays.
    dropped = (1 - weights).square().mean(-1)
    return squared_errors(model, slice(SAMPLES, None)).mean(-1) + 0.1 * dropped


def training_loss(weights, model):
    fit = (weights * squared_errors(model, slice(SAMPLES))).mean(-1)
    return fit + 1e-3 * model.square().sum(-1)


problem = bt.Problem(
    leader=bt.Level(validation_loss, bounds=[(0, 1)] * SAMPLES),
    follower=bt.Level(training_loss, bounds=[(-10, 10)] * FEATURES),
)
