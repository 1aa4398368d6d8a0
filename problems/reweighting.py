"""A weight for each training sample, so that a `torch.nn.Module` learns despite wrong labels."""

import torch
from torch.nn.functional import softplus

import bichea_torch as bt

SAMPLES, FEATURES = 60, 5

draw = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
features = torch.randn(2, SAMPLES, FEATURES, **draw)
labels = features.sum(-1).sign()
TRAINING, VALIDATION = 0, 1
flipped = torch.arange(SAMPLES) % 4 == 0
labels[TRAINING, flipped] *= -1

classifier = bt.Weights(torch.nn.Linear(FEATURES, 1))


def losses(parameters, half):
    scores = classifier.call(parameters, features[half])[..., 0]
    return softplus(-labels[half].to(scores) * scores)


def training_loss(weights, parameters):
    return (weights * losses(parameters, TRAINING)).mean(-1) + 0.01 * parameters.square().sum(-1)


problem = bt.Problem(
    leader=bt.Level(lambda _, own: losses(own, VALIDATION).mean(-1), [(0, 1)] * SAMPLES),
    follower=bt.Level(training_loss, classifier.bounds(10)),
)
